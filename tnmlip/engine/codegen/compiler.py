"""Compiles a kernel for this CPU, and keeps the machine code in the user's cache folder."""

import ctypes
import hashlib
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from tnmlip.engine.codegen.code import ENTRY_POINT
from tnmlip.engine.codegen.memory import Packed
from tnmlip.errors import InputError
from tnmlip.files import cache_folder, write_atomic

logger = logging.getLogger(__name__)
_llvm_lock = threading.Lock()
_DIGEST_SIZE = 32


@cache
def _host() -> tuple[str, str, str]:
    """The target triple, the CPU's name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # not every platform lists them
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def native_width() -> int:
    """The number of doubles in a vector that suits this CPU."""
    return 8 if "+avx512f" in _host()[2] else 4


class Kernel:
    """Machine code. A call takes packed bundles, and releases the GIL."""

    def __init__(self, assembly: str, argument_count: int) -> None:
        with _llvm_lock:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(_cached_machine_code(assembly)))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(ENTRY_POINT)
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * argument_count)
        self._function: Callable[..., None] = signature(self.address)

    def __call__(self, *bundles: Packed) -> None:
        self._function(*[bundle.address for bundle in bundles])


def _target_machine() -> Any:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def object_file(assembly: str, cpu: str) -> bytes:
    """Position-independent code for a shared library, for a CPU that LLVM knows by that name."""
    with _llvm_lock:
        target = llvm.Target.from_triple(_host()[0])
        return _machine_code(
            assembly, target.create_target_machine(cpu=cpu, opt=2, reloc="pic", codemodel="small")
        )


def _machine_code(assembly: str, machine: Any = None) -> bytes:
    machine = machine or _target_machine()
    module = llvm.parse_assembly(assembly)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The code is already vectorised and unrolled, so it only needs tidying.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))
    return machine.emit_object(module)


def _cached_machine_code(assembly: str) -> bytes:
    """The key covers the whole program and the CPU, so an entry cannot go stale. A damaged one is rebuilt."""
    folder = cache_folder()
    if folder is None:
        return _machine_code(assembly)
    key = hashlib.sha256(repr((assembly, _host(), llvmlite.__version__)).encode()).hexdigest()
    path = folder / f"kernel-{key[:32]}.bin"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_SIZE:]).digest() == stored[:_DIGEST_SIZE]:
            return stored[_DIGEST_SIZE:]
    logger.debug("compiling %s", path.name)
    machine_code = _machine_code(assembly)
    with suppress(InputError):  # a full or read-only cache only costs time
        write_atomic(path, hashlib.sha256(machine_code).digest() + machine_code)
    return machine_code
