import numpy as np
import pytest

from tnmlip.engine.codegen import compiler
from tnmlip.engine.codegen.code import Code, Simd
from tnmlip.engine.codegen.memory import Bundle, Vectors


class Numbers(Bundle):
    values: Vectors


def cubed(values):
    code, values = Code(1, Simd(4)), np.array(values, dtype=float)
    numbers = Numbers(code.arguments[0])
    numbers.values[0] = numbers.values[0] ** 3
    compiler.Kernel(code.finish(), 1)(Numbers.pack(values=values))
    return values.tolist()


def test_a_kernel_is_compiled_once(tmp_path, monkeypatch):
    monkeypatch.setenv("TNMLIP_CACHE", str(tmp_path))
    cubed([0, 0, 0, 0])
    monkeypatch.setattr(compiler, "_machine_code", lambda assembly: pytest.fail("compiled again"))
    assert cubed([1, 2, 3, 4]) == [1, 8, 27, 64]


def test_a_damaged_entry_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("TNMLIP_CACHE", str(tmp_path))
    cubed([0, 0, 0, 0])
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(whole[:100])
    assert cubed([1, 2, 3, 4]) == [1, 8, 27, 64]
    assert entry.read_bytes() == whole


def test_no_writable_folder_is_needed(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TNMLIP_CACHE", str(tmp_path / "file" / "cache"))
    assert cubed([1, 2, 3, 4]) == [1, 8, 27, 64]
