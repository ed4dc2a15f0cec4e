"""VASP's `OUTCAR`: its DFT steps that have forces, without those of a force field that it trains on the way."""

import re
from dataclasses import dataclass, field

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.checks import check_atom_count
from tnmlip.data.formats.context import NoFramesError, atomic_numbers
from tnmlip.data.formats.steps import Output, events
from tnmlip.data.formats.vasprun import FIXED_DENSITY, KILOBAR, judge_scf
from tnmlip.data.values import VASP_ORDER, symmetric_tensor

_EVENTS = events(
    start=r"vasp\.\d",
    end=r"General timing and accounting",
    potcar=r"POTCAR:",
    counts=r"ions per type ?=",
    limit=r"NELM ?= ?(?=\d{1,9} ?;)",
    density=r"ICHARG ?= ?(?=\d{1,2} charge)",
    iteration=r"-+ ?Iteration ?[\d*]+ ?\( ?(?=\d{1,9} ?\))",
    failed=r"-+ ?aborting loop EDIFF was not reached",
    cell=r"direct lattice vectors",
    model=r"ML (?:FORCE on cell|FREE ENERGIE)",
    dft=r"FORCE on cell",
    stress=r"in kB",
    forces=r"POSITION (?=.*TOTAL-FORCE)",
    energy=r"FREE ENERGIE OF THE ION-ELECTRON",
)


@dataclass
class _Run:
    symbols: list[str] = field(default_factory=list)
    numbers: Indices | None = None
    limit: float = np.inf
    has_fixed_density: bool = False
    cell: Array | None = None
    iterations: int = 0
    has_failed: bool = False
    is_model: bool = False


def parse_outcar(output: Output) -> None:
    """A step begins with its first iteration. Versions before 5.3 may print its energy before its forces."""
    run = _Run()
    for kind, rest in output.scan(_EVENTS):
        step = output.step
        if kind == "start":
            run = _Run()
        elif kind in ("potcar", "counts", "limit", "density"):
            _read_header(kind, rest, run, output)
        elif kind == "iteration":
            if step.energy is not None or step.forces is not None:
                output.next_step()
            run.iterations, run.has_failed, run.is_model = _integer(rest), False, False
        elif kind == "failed":
            run.has_failed = True
        elif kind == "cell":
            run.cell = output.vectors(output.rows(r"\S", 3))
        elif kind in ("model", "dft"):
            run.is_model = kind == "model"
        elif kind == "stress" and not run.is_model and not step.is_whole:
            step.stress = -KILOBAR * symmetric_tensor(np.array(output.row(rest, 6)), VASP_ORDER)
        elif kind == "forces" and "(ML)" not in rest and not step.is_whole:
            _read_forces(rest, run, output)
        elif kind == "energy" and not step.is_whole:
            _read_energies(run, output)
    if run.is_model and all(step.energy is None for step in output.steps):
        raise NoFramesError(f"{output.lines.place()}: all its steps are a force field's")


def _read_header(kind: str, rest: str, run: _Run, output: Output) -> None:
    lines = output.lines
    if kind == "potcar":
        run.symbols += re.findall(r"^\s++(?:\S++\s++)??([A-Z][a-z]?)(?![A-Za-z])", rest)
    elif kind == "counts":
        if re.search(r"\d{5}", rest):  # columns of four run together from 1000 atoms on
            rest = re.sub(r"(?=(?:.{4})+$)", " ", rest)
        counts = [lines.atom_count(word) for word in rest.split()]
        check_atom_count(sum(counts), lines.place())
        if len(run.symbols) < len(counts):
            raise lines.error(f"there are {len(counts)} types of ion, but {len(run.symbols)} POTCAR lines")
        run.numbers = np.repeat(atomic_numbers(run.symbols[: len(counts)], lines.place()), counts)
    elif kind == "limit":
        run.limit = _integer(rest)
    else:
        run.has_fixed_density = _integer(rest) >= FIXED_DENSITY


def _read_forces(heading: str, run: _Run, output: Output) -> None:
    if run.numbers is None or run.cell is None:
        raise output.lines.error("no lattice vectors or ions come before this step; give the whole OUTCAR")
    first = 3 * (1 + heading.partition("TOTAL-FORCE")[0].upper().count("FORCE"))  # other forces may precede
    rows = output.rows(r"-?[\d.*]|NaN", len(run.numbers))
    table = np.array([output.row(row, first + 3) for row in rows])
    step = output.step
    step.numbers, step.positions, step.forces = run.numbers, table[:, :3].copy(), table[:, first:]
    step.cell, step.fault = run.cell, None


def _read_energies(run: _Run, output: Output) -> None:
    """With a van der Waals correction, the values without it may follow on the same lines."""
    step, origin = output.step, output.lines.place()
    output.set_energy(output.rows(r"free\s+energy\s+TOTEN\s*=", 1)[0].partition("=")[2])
    cold = output.rows(r"energy.*energy\(sigma->0\)\s*=", 1)[0].partition("(sigma->0)")[2]
    step.cold_energy, step.origin = output.row(cold.partition("=")[2], 1)[0], origin
    step.is_whole = step.forces is not None
    if step.forces is None:
        step.fault = "it has no forces, as with NWRITE = 0"
    judge_scf(step, run.has_failed or run.iterations >= run.limit, has_fixed_density=run.has_fixed_density)


def _integer(text: str) -> int:
    return int(re.split(r"\D", text)[0])
