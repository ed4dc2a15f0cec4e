"""CP2K's log: the energy of each evaluation, and whatever else was printed for it."""

from bisect import bisect
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from ase.geometry import cellpar_to_cell
from ase.units import Hartree

from tnmlip.arrays import Array
from tnmlip.data.formats.context import Member, atomic_numbers
from tnmlip.data.formats.steps import Output, Step, events
from tnmlip.data.formats.text import CutShortError
from tnmlip.data.units import parse_unit

_EVENTS = events(
    start=r"CP2K\| version string",
    end=r".{0,40}?PROGRAM ENDED AT",
    project=r"GLOBAL\| Project name",
    ensemble=r"MD\w*\| Ensemble [Tt]ype",
    run=r"GLOBAL\| Run type",
    periodicity=r"CELL\| Periodicity",
    poisson=r"POISSON\| Periodicity",
    cell=r"CELL\| Vector a \[angstrom\]:",
    lengths=r"MD\| Cell lengths (?=\[)|CELL LNTHS(?=\[)",
    angles=r"MD\| Cell angles \[deg\]|CELL ANGLS\[deg\] ?=",
    positions=r"(?i:.{0,20}?ATOMIC COORDINATES IN angstrom)",
    failed=r".{0,80}?SCF run NOT converged",
    energy=r"ENERGY\| Total FORCE_EVAL \( ?\w+ ?\) energy \S+",
    forces=r"ATOMIC FORCES in \[|FORCES\| Atomic forces \[",
    stress=r"(?:STRESS\| (?:Analytical|Numerical) stress tensor|STRESS TENSOR) \[",
)
_SAME_ENERGY = 1e-9 * Hartree
"""A trajectory has ten decimals."""


@dataclass
class Log:
    """Of one run, or of a run and its restarts.

    Attributes:
        steps: Only the first of a run has positions. A cell that is not known is zero.
        mode: The type of run, or the ensemble of molecular dynamics.
        cell: The first.
    """

    steps: list[Step] = field(default_factory=list)
    project: str = ""
    mode: str = ""
    axes: dict[str, str] = field(default_factory=dict)
    cell: Array | None = None
    is_finished: bool = False

    @property
    def cell_varies(self) -> bool:
        return self.mode.startswith(("CELL_OPT", "NP", "MSST"))

    @property
    def pbc(self) -> tuple[bool, bool, bool]:
        axes = self.axes.get("periodicity") or self.axes.get("poisson") or "XYZ"
        return "X" in axes, "Y" in axes, "Z" in axes

    def steps_at(self, energies: list[float]) -> list[Step | None]:
        """A step is known by its energy, since a log also has the evaluations that a trajectory lacks."""
        known = sorted((step for step in self.steps if np.isfinite(_energy(step))), key=_energy)
        following = (bisect(known, energy - _SAME_ENERGY, key=_energy) for energy in energies)
        return [
            known[index] if index < len(known) and _energy(known[index]) <= energy + _SAME_ENERGY else None
            for index, energy in zip(following, energies, strict=True)
        ]


def _energy(step: Step) -> float:
    return np.nan if step.energy is None else step.energy


def read_log(member: Member) -> Log:
    """The last step of an unfinished log is whole if it has all that the one before it has."""
    log, output = Log(), Output(member)
    with suppress(CutShortError):
        _parse(output, log)
    log.steps = [step for step in output.steps if step.energy is not None]
    log.is_finished = output.is_finished
    if log.steps:
        *_, before, last = None, *log.steps
        has_labels = _labels(last) >= (_labels(before) if before else {"forces", "stress"})
        last.is_whole |= has_labels and (bool(last.cell.any()) or not log.cell_varies)
    return log


def _labels(step: Step) -> set[str]:
    return {name for name in ("forces", "stress") if getattr(step, name) is not None}


def _parse(output: Output, log: Log) -> None:
    """Molecular dynamics prints a changed cell after its step, and a cell optimisation before it."""
    upcoming, cell, lengths = Step(), None, np.zeros(3)
    for kind, rest in output.scan(_EVENTS):
        step = output.step
        if kind == "project":
            log.project = rest.strip()
        elif kind in ("run", "ensemble"):
            log.mode = rest.strip()
        elif kind in ("periodicity", "poisson"):
            log.axes.setdefault(kind, rest.strip())
        elif kind == "cell":
            upcoming.cell = cell = _cell(rest, output)
            log.cell = cell if log.cell is None else log.cell
        elif kind == "positions":
            rows = output.rows(r"\d+\s+\d+\s+\S+(?:\s+\S+){4}")
            upcoming.numbers = atomic_numbers([row.split()[2] for row in rows], output.lines.place())
            upcoming.positions = output.vectors(rows, 4)
        elif kind == "failed":
            upcoming.has_failed = True
        elif kind == "energy":
            output.next_step(**vars(upcoming))
            output.set_energy(rest, Hartree)
            upcoming = Step()
        elif kind == "forces":
            rows = output.rows(r"(?:FORCES\|\s+)?\d+\s")
            unit = parse_unit("force", rest.partition("]")[0], output.lines.place()).size
            step.forces = unit * output.vectors(rows, 2 if rows[0].startswith("FORCES") else 3)
        elif kind == "stress":  # positive under compression
            rows = [
                row.removeprefix("STRESS|") for row in output.rows(r"(?i)(?:STRESS\|\s+)?[xyz]\s+[^xyz\s]", 3)
            ]
            unit = parse_unit("stress", rest.partition("]")[0], output.lines.place()).size
            step.stress = -unit * output.vectors(rows, 1)
        elif kind == "lengths" and cell is not None and not step.cell.any():
            name, _, numbers = rest[1:].replace("=", " ").partition("]")
            lengths = parse_unit("length", name, output.lines.place()).size * np.array(output.row(numbers, 3))
            if not log.mode.endswith("_F"):  # only a flexible cell changes its angles
                step.cell = cell = cell * (lengths / np.linalg.norm(cell, axis=1))[:, None]
        elif kind == "angles" and cell is not None and log.mode.endswith("_F"):
            step.cell = cell = _stretched(cell, [*lengths, *output.row(rest, 3)])


def _cell(first: str, output: Output) -> Array:
    """Its vectors have three decimals, and its lengths and angles more."""
    rows = [first, *(row.partition(":")[2] for row in output.rows(r"CELL\|\s+Vector", 2))]
    rough = output.vectors(rows)
    if "Angle" not in output.lines.peek():
        return rough
    angles = [output.row(row.partition(":")[2], 1)[0] for row in output.rows(r"CELL\|\s+Angle", 3)]
    parameters = [*(output.row(row.partition("=")[2], 1)[0] for row in rows), *angles]
    exact = _upright(parameters)
    return exact if np.allclose(exact, rough, rtol=0, atol=1e-3) else _stretched(rough, parameters)


def _upright(parameters: list[float]) -> Array:
    """The cell with a along x, and b in the xy plane."""
    try:
        return cellpar_to_cell(parameters)
    except (AssertionError, ValueError, ZeroDivisionError):
        return np.full((3, 3), np.nan)


def _stretched(cell: Array, parameters: list[float]) -> Array:
    """The cell of these lengths and angles that `cell` becomes without turning, as in one step of a barostat."""
    try:
        _, stretches, axes = np.linalg.svd(np.linalg.solve(cell, _upright(parameters)).T)
    except np.linalg.LinAlgError:
        return np.full((3, 3), np.nan)
    return cell @ axes.T @ np.diag(stretches) @ axes
