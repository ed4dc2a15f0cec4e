"""The output of Gaussian.

Gaussian turns a molecule into its "standard orientation" to calculate. As a rule it turns the forces back into
the orientation of the input, and says so. Forces are used only with positions in the same orientation.
"""

import re
from dataclasses import dataclass

import numpy as np
from ase.units import Bohr, Hartree

from tnmlip.arrays import Array, Indices
from tnmlip.data.formats.steps import Output, Step, events

_EVENTS = events(
    start=r"Entering Link 1 ?=|Entering Gaussian System",
    end=r"Normal termination",
    job=r"Link1: Proceeding",
    typed=r"Charge ?= ?-?\d+ Multiplicity",
    input=r"(?:Input|Z-Matrix) orientation:",
    standard=r"Standard orientation:",
    failed=r">+ Convergence criterion not met",
    scf=r"SCF Done: \S+ ?=|Energy= ?(?=\S+ NIter=)",
    correlated="|".join(
        (
            r"E[234]\S* ?= ?\S+ (?:E[UR]O?MP[23]|UMP4\(\w+\)|E\(\S+\)) ?=",
            r"DEMP5 ?= ?\S+ MP5 ?=",
            r"(?:DE\(C\w+\) ?= ?\S+|Wavefunction amplitudes converged\.) E\(C(?:orr|ORR|I)\) ?=",
            r"(?:CCSD|QCISD)\(T\)= (?=\S+$)",
            r"ITN= ?\d+ MaxIt= ?\d+ E=",
            r"ONIOM: extrapolated energy ?=",
            r"Counterpoise:? corrected energy ?=",
        )
    ),
    excited=r"Total Energy, E\(\S+\) ?=",
    displaced=r"NDeriv=|Numerically differentiating",
    turned=r"Forces in standard orientation",
    restored=r"\*+ Axes restored",
    forces=r"Center Atomic Forces \(Hartrees/Bohr\)",
)
_LATTICE_VECTOR = -2
"""In the place of an atomic number. Dummy atoms have −1, and ghost atoms 0."""
_TYPED = re.compile(r"[A-Za-z\d]\S*?(?:[\s,]+-?\d)?((?:[\s,]+-?\d+\.\d*){3})(?:[\s,]+[HML]\b.*)?[\s,]*")


@dataclass
class _Job:
    """`typed` has the positions of the input, and the others are of the step being read.

    `standard` has the positions in the standard orientation, for as long as Gaussian works in that.
    """

    typed: Array | None = None
    has_input: bool = False
    standard: Array | None = None
    has_failed: bool = False
    excited: str | None = None


def parse_gaussian(output: Output) -> None:
    """A step's energy is the last that is printed for it, which is that of the highest level of theory."""
    job = _Job()
    for kind, rest in output.scan(_EVENTS):
        if kind in ("start", "job"):
            job = _Job()
            output.next_step()
        elif kind == "typed":
            job.typed = _typed_positions(output)
        elif kind in ("input", "standard"):
            _read_structure(kind, job, output)
        elif kind == "failed":
            job.has_failed = True
        elif kind == "displaced":  # numerical derivatives move the atoms without printing them
            if output.step.energy is not None:
                output.next_step()
        elif kind in ("scf", "correlated"):
            if output.step.forces is not None:
                output.next_step()
            output.set_energy(rest, Hartree)
            if kind == "scf":
                output.step.has_failed, job.has_failed = job.has_failed, False
        elif kind == "excited":
            job.excited = rest
        elif kind == "turned" and job.has_input:  # they are printed again once they are turned back
            output.rows(r"Center\s", 1)
        elif kind == "restored":
            job.standard = None
        elif kind == "forces" and not output.step.is_whole and _orient(job, output.step):
            _read_forces(job, output)
    if job.has_failed:
        output.step.has_failed = True


def _typed_positions(output: Output) -> Array | None:
    """If the input is Cartesian."""
    rows = []
    while match := _TYPED.fullmatch(output.lines.peek()):
        output.lines.take("an atom")
        rows.append(match[1].replace(",", " "))
    return output.vectors(rows) if rows else None


def _read_structure(kind: str, job: _Job, output: Output) -> None:
    numbers, vectors = _table(output)
    real, lattice = numbers > 0, vectors[numbers == _LATTICE_VECTOR][:3]
    if kind == "input" or not job.has_input or job.standard is not None or output.step.energy is not None:
        cell = np.vstack([lattice, np.zeros((3 - len(lattice), 3))])
        output.next_step(numbers=numbers[real], positions=vectors[real], cell=cell)
        job.has_input, job.excited = kind == "input", None
    job.standard = vectors[real] if kind == "standard" and not len(lattice) else None


def _orient(job: _Job, step: Step) -> bool:
    """Give the step the positions that are oriented as its forces. False if those were not printed."""
    if step.positions is None or (job.has_input and job.standard is None):
        return True
    if job.standard is not None:
        step.positions = job.standard
    elif job.typed is not None and _are_congruent(job.typed, step.positions) and not step.cell.any():
        step.positions = job.typed
    else:
        step.is_whole = True
        step.remark = (
            "the forces are left out, since Gaussian did not print the positions in their orientation; "
            "run it with Geom=PrintInputOrient"
        )
    return not step.is_whole


def _read_forces(job: _Job, output: Output) -> None:
    numbers, vectors = _table(output)
    step = output.step
    if step.numbers is not None and not np.array_equal(numbers[numbers > 0], step.numbers):
        raise output.lines.error("the forces are not on the atoms of the structure before them")
    step.forces, step.is_whole = Hartree / Bohr * vectors[numbers > 0], True
    if job.excited is not None:  # then the forces are those of the excited state
        output.set_energy(job.excited, Hartree)


def _table(output: Output) -> tuple[Indices, Array]:
    """Atomic numbers and vectors. The forces on lattice vectors have no serial number."""
    rows = [re.sub(r"(?<=\d)-", " -", row).split() for row in output.rows(r"-?\d+\s+\S+\s+\S")]
    numbers = [output.row(row[row[0] != str(_LATTICE_VECTOR)], 1)[0] for row in rows]
    vectors = output.vectors([" ".join(row[-3:]) for row in rows])
    return np.clip(np.nan_to_num(numbers), -2, 999).astype(int), vectors


def _are_congruent(first: Array, second: Array) -> bool:
    """Whether turning and shifting one set of positions gives the other, to the digits that are printed."""
    if first.shape != second.shape or not np.isfinite([first, second]).all():
        return False
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    left, _, right = np.linalg.svd(first.T @ second)
    return bool(np.abs(first @ left @ right - second).max() < 5e-5)
