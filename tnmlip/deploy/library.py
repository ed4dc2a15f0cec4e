"""Compiles a model into a shared library with the C interface of `source/tnmlip_model.h`."""

import json
import os
import platform
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tnmlip import limits
from tnmlip.adapter import EnginePotential, Potential
from tnmlip.arrays import Arrays
from tnmlip.deploy.toolchain import SOURCE, find_compiler, run_compiler
from tnmlip.engine.codegen.compiler import object_file
from tnmlip.engine.frozen import FrozenGrades, GradeMatrices
from tnmlip.errors import InputError
from tnmlip.terms import CHARGES, Dispersion, local_part
from tnmlip.terms.dispersion import CUTOFFS

SUFFIX = ".so"
_LEVELS = {
    "x86-64-v2": ("sse3", "ssse3", "sse4.1", "sse4.2", "popcnt"),
    "x86-64-v3": ("avx", "avx2", "fma", "bmi", "bmi2"),
    "x86-64-v4": ("avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"),
}
"""The instructions that each level of x86 adds."""


class Target(NamedTuple):
    """A CPU by LLVM's name, and the instructions that a library for it checks for."""

    name: str
    instructions: tuple[str, ...]

    @property
    def width(self) -> int:
        return 8 if "avx512f" in self.instructions else 4


class Bars(NamedTuple):
    """The members of a committee, and then the other fields of `tnmlip_bars`."""

    members: list[Arrays]
    watch: int
    floor: float
    multiple: float
    far: float
    far_share: float


def find_target(cpu: str, compiler: list[str]) -> Target:
    """On x86, the highest level that a CPU has. The kernels gain nothing from instructions outside the levels."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        if cpu not in ("native", "generic"):
            raise InputError(
                f"--cpu {cpu}: on {platform.machine()} one library serves every CPU; leave --cpu out"
            )
        return Target("generic", ())
    macros = run_compiler(
        [*compiler, f"-march={cpu}", "-dM", "-E", "-x", "c", os.devnull],
        f"--cpu {cpu}: the compiler does not know it ({{}}); use native, x86-64 or one of {', '.join(_LEVELS)}",
    )
    target = Target("x86-64", ())
    for level, added in _LEVELS.items():
        if not all(f"__{name.upper().replace('.', '_')}__" in macros for name in added):
            break
        target = Target(level, added + target.instructions)
    return target


def compile_library(
    potential: Potential,
    arrays: Arrays,
    description: str,
    cpu: str,
    place: str,
    grades: GradeMatrices | None = None,
    bars: Bars | None = None,
    *,
    single: bool = False,
) -> bytes:
    """The library's content. `place` is its name, for messages. Grades are in double precision in any case."""
    potential, terms = local_part(potential)
    if not isinstance(potential, EnginePotential):
        raise InputError(
            f"{place}: only a potential on tnmlip's engine can be compiled, and {potential.name} has its own code; "
            "run it with tnmlip.lammps.Simulation"
        )
    compiler = find_compiler("CC", f"{place}: a compiled model")
    target = find_target(cpu, compiler)
    model, checked = potential.frozen(arrays, target.width, single=single), potential.checked_distance
    sizes = {
        "SPECIES": json.dumps(potential.species)[1:-1],
        "CUTOFF": float(potential.description.cutoff).hex(),
        "LEAST_DISTANCE": max(limits.MIN_DISTANCE, checked if checked < potential.cutoff else 0.0).hex(),
        "DESCRIPTION": json.dumps(description),
        "CPU": json.dumps(target.name),
        "NEEDED_INSTRUCTIONS": " ".join(f'NEED("{name}")' for name in target.instructions),
        "WIDTH": model.simd.width,
        "REAL": "float" if single else "double",
        "VALUE_COUNT": model.value_count,
        "ROOM_ROWS": model.room_rows,
    }
    members = [potential.flatten(each) for each in bars.members] if bars else []
    sizes |= {"BARS": ", ".join(map(str, [len(members), *bars[1:]]))} if bars else {}
    sizes |= {"TERMS": _terms_in_c(terms, arrays)} if terms else {}
    modules = [*model.modules("tnmlip_kernel", "tnmlip_tables", members)]
    if grades:
        graded = FrozenGrades(potential.frozen(arrays, target.width), grades)
        sizes |= {"GRADE_VALUE_COUNT": graded.value_count, "GRADE_ROOM_ROWS": graded.room_rows}
        modules += graded.modules("tnmlip_grade_kernel", "tnmlip_grade_tables")
    with tempfile.TemporaryDirectory() as name:
        folder, objects = Path(name), []
        (folder / "sizes.h").write_text("".join(f"#define {key} {value}\n" for key, value in sizes.items()))
        for number, assembly in enumerate(modules):
            objects.append(folder / f"part{number}.o")
            objects[-1].write_bytes(object_file(assembly, target.name))
        flags: list[str | Path] = [
            "-shared",
            "-fPIC",
            "-O2",
            "-fvisibility=hidden",
            f"-I{folder}",
            "-o",
            folder / "model.so",
        ]
        run_compiler(
            [*compiler, *flags, SOURCE / "model.c", *objects, "-lm"], f"{place}: linking failed: {{}}"
        )
        return (folder / "model.so").read_bytes()


def _terms_in_c(terms: Mapping[str, Any], arrays: Arrays) -> str:
    """The fields of `tnmlip_terms`."""
    fields = [
        "NULL",
        "0",
        json.dumps(terms[Dispersion.name].functional) if Dispersion.name in terms else "NULL",
    ]
    if term := terms.get(CHARGES):
        charges = ", ".join(map(repr, term.by_species(arrays.get(CHARGES)).tolist()))
        fields[:2] = f"(const double[]){{{charges}}}", repr(term.ewald)
    return ", ".join(fields)


def lammps_lines(file_name: str, potential: Potential, arrays: Arrays, *, grades: bool = False) -> list[str]:
    """The LAMMPS commands that use a library."""
    elements, terms = " ".join(potential.species), local_part(potential)[1]
    lines = ["plugin load ./tnmlipplugin.so", "pair_style tnmlip", f"pair_coeff * * {file_name} {elements}"]
    if term := terms.get(Dispersion.name):
        lines[1:] = (
            "pair_style hybrid/overlay tnmlip dispersion/d3 bj {} {:g} {:g}".format(
                term.functional, *CUTOFFS
            ),
            f"pair_coeff * * tnmlip {file_name} {elements}",
            f"pair_coeff * * dispersion/d3 {elements}",
        )
    if term := terms.get(CHARGES):
        values = enumerate(term.by_species(arrays.get(CHARGES)), 1)
        lines += [
            "# This needs `atom_style charge`. Each atom gives up the mean charge, so that the cell is neutral.",
            *(f"set type {number} charge {each:.9f}" for number, each in values),
            "variable tnmlip_charge atom q-$(charge(all)/atoms)",
            "set group all charge v_tnmlip_charge",
            "kspace_style pppm 3e-5",
            f"kspace_modify gewald {term.ewald:.9f}",
        ]
    return (
        lines
        + ["fix grade all pair 10 tnmlip grade 1  # f_grade is each atom's grade, every tenth step"] * grades
    )
