"""The output of Quantum ESPRESSO's `pw.x`."""

import re
from dataclasses import dataclass, field

import numpy as np
from ase.units import create_units

from tnmlip.arrays import Array, Indices
from tnmlip.data.formats.context import labelled_numbers
from tnmlip.data.formats.steps import Output, events
from tnmlip.data.species import NUMBERS

_CONSTANTS = create_units("2006")  # ASE's choice for this program, so that both give the same energies
_RYDBERG, _BOHR = _CONSTANTS["Ry"], _CONSTANTS["Bohr"]
_EVENTS = events(
    start=r"Program PWSCF",
    end=r"JOB DONE|PWSCF ?:.*CPU",
    count=r"number of atoms/cell ?=",
    threshold=r"(?:scf )?convergence threshold ?=",
    alat=r"celldm\(1\) ?=",
    axes=r"crystal axes:",
    species=r"atomic species valence",
    sites=r"site n\. atom positions \((?:alat|a_0) units\)",
    cell=r"CELL_PARAMETERS(?=.*(?:alat|bohr|angstrom))",
    positions=r"ATOMIC_POSITIONS ?\(",
    scf=r"Self-consistent Calculation|iteration #|EXX: now go back",
    energy=r"!* ?total energy ?=",
    accuracy=r"estimated scf accuracy ?<",
    converged=r"convergence has been achieved",
    failed=r"convergence NOT achieved",
    stopped=r"Calculation stopped in scf loop",
    forces=r"Forces acting on atoms",
    stress=r"total stress ?\(",
)


@dataclass
class _Run:
    """What holds from step to step, and the state of the SCF under way."""

    count: int = 0
    alat: float = np.nan
    cell: Array | None = None
    elements: dict[str, str] = field(default_factory=dict)
    threshold: float = np.inf
    accuracy: float = 0.0
    energy: str = "nan"


def parse_espresso(output: Output) -> None:
    """A step's energy is the last before its forces, since a hybrid functional runs several SCFs for one step."""
    run = _Run()
    for kind, rest in output.scan(_EVENTS):
        if kind == "start":
            run = _Run()
        elif kind in ("count", "threshold", "alat", "axes", "species"):
            _read_header(kind, rest, run, output)
        elif kind in ("sites", "cell", "positions"):
            if run.cell is not None:  # before that, it is an echo of the input
                _read_structure(kind, rest, run, output)
        elif kind == "forces":
            rows = output.rows(r"atom\s+\d+\s+type", run.count)
            output.step.forces = output.vectors([row.partition("=")[2] for row in rows]) * _RYDBERG / _BOHR
        elif kind == "stress":  # positive under compression
            output.step.stress = -output.vectors(output.rows(r"\S", 3)) * _RYDBERG / _BOHR**3
            output.step.is_whole = output.step.forces is not None
        else:
            _follow_scf(kind, rest, run, output)


def _read_header(kind: str, rest: str, run: _Run, output: Output) -> None:
    if kind == "count":
        run.count = output.lines.atom_count(rest.strip())
    elif kind == "threshold":
        run.threshold = max(output.row(rest, 1)[0], 1e-8)  # the accuracy may have only eight decimals
    elif kind == "alat":
        run.alat = _BOHR * output.row(rest, 1)[0]
    elif kind == "axes":
        run.cell = run.alat * _in_brackets(output.rows(r"a\(\d\)", 3), output)
    else:  # a label is free text, but the pseudopotential names the element
        while match := re.match(r"(\S+)\s+[\d.]+\s+[\d.*]+\s+(\w*)\s*\(", output.lines.peek()):
            output.lines.take("a species")
            if match[2].capitalize() in NUMBERS:
                run.elements[match[1]] = match[2]


def _read_structure(kind: str, rest: str, run: _Run, output: Output) -> None:
    given = re.search(r"alat\s*=([^)]+)", rest)
    alat = _BOHR * output.row(given[1], 1)[0] if given else run.alat
    unit = _BOHR if "bohr" in rest else 1.0 if "angstrom" in rest else alat
    output.next_step()
    if kind == "cell":
        run.cell = unit * output.vectors(output.rows(r"\S", 3))
        return
    if kind == "sites":
        rows = output.rows(r"\d+\s+\S+\s+tau\(", run.count)
        labels, positions = [row.split()[1] for row in rows], alat * _in_brackets(rows, output)
    else:
        rows = output.rows(r"[A-Za-z]", run.count)
        labels, positions = [row.split()[0] for row in rows], output.vectors(rows, 1)
        positions = positions @ np.asarray(run.cell) if "crystal" in rest else unit * positions
    step = output.step
    step.numbers, step.positions, step.cell = _numbers(labels, run, output), positions, np.asarray(run.cell)


def _follow_scf(kind: str, rest: str, run: _Run, output: Output) -> None:
    if kind == "scf":
        if output.step.forces is not None:  # another program moved the atoms, as through a socket
            output.next_step()
        output.step.energy, output.step.has_failed = None, False
    elif kind == "energy":
        run.energy, run.accuracy = rest, 0.0
        if output.step.energy is not None:  # exact exchange is added once the SCF has converged
            output.set_energy(rest, _RYDBERG)
    elif kind == "accuracy":
        run.accuracy = output.row(rest, 1)[0]
    elif kind in ("converged", "failed", "stopped"):
        output.set_energy(run.energy, _RYDBERG)
        # With `scf_must_converge = .false.` it claims success, and only the accuracy shows otherwise.
        output.step.has_failed = kind != "converged" or not run.accuracy <= run.threshold


def _in_brackets(rows: list[str], output: Output) -> Array:
    return output.vectors([row.rpartition("(")[2].replace(")", " ") for row in rows])


def _numbers(labels: list[str], run: _Run, output: Output) -> Indices:
    return labelled_numbers([run.elements.get(label, label) for label in labels], output.lines.place())
