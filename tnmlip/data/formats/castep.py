"""CASTEP: its `.castep` output, and the `.md` and `.geom` trajectories that it writes beside it."""

import re
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from tnmlip.arrays import Array, Indices
from tnmlip.data.formats.context import Context, Member, labelled_numbers
from tnmlip.data.formats.detect import plain_name
from tnmlip.data.formats.steps import Output, events, read_output
from tnmlip.data.frame import Frame
from tnmlip.data.units import parse_unit

_FAILURE = r"\*Warning\* max\. SCF cycles performed"
_EVENTS = events(
    start=r"\|.*CASTEP version",
    end=r"Finalisation time|Total time ?=",
    cell=r"Real Lattice ?\(",
    positions=r"x Element Atom Fractional coordinates",
    mixture=r"x Mixture Fractional",
    cutoff=r"Calculating total energy with cut-off",
    moved=r"Starting \w+ iteration",
    failed=_FAILURE,
    energy=r"(?:Final|Current total) energy(?:, E)? ?=",
    free=r"(?:(?:Final|Current) free energy|Dispersion corrected final (?:free )?energy)[^=]*=",
    cold=r"NB (?:dispersion corrected )?est\. 0K energy[^=]*=",
    force=r"\*+ (?:Unconstrained |Constrained )?(?:Symmetrised )?Forces \*",
    stress=r"\*+ (?:Symmetrised )?Stress Tensor \*",
)
_CONSTRAINED = "(cons'd)"


@dataclass
class _Run:
    """The structure printed last, which `is_new` until an energy has been printed for it."""

    cell: Array | None = None
    numbers: Indices | None = None
    fractions: Array | None = None
    is_new: bool = False
    has_failed: bool = False


def parse_castep(output: Output) -> None:
    """The last energy of a step is the most complete: it has the smearing's entropy, and any dispersion."""
    run = _Run()
    for kind, rest in output.scan(_EVENTS):
        step = output.step
        if kind == "start":
            run = _Run()
        elif kind == "cell":
            unit = _unit("length", rest.partition(")")[0], output)
            run.cell, run.is_new = unit * output.vectors(output.rows(r"[-\d]", 3)), True
        elif kind == "positions":
            rows = [row[1:] for row in output.rows(r"x\s+[A-Z]\S*\s+\d")]
            run.numbers = labelled_numbers([row.split()[0] for row in rows], output.lines.place())
            run.fractions, run.is_new = output.vectors(rows, 2), True
        elif kind == "mixture":
            raise output.lines.error("some sites hold a mixture of elements; give an ordered structure")
        elif (
            kind == "cutoff"
        ):  # the basis set correction repeats a structure, and its last cutoff is the run's
            step.energy, step.has_failed, run.is_new = None, False, True
        elif kind == "moved":
            output.next_step()
            run.is_new = False
        elif kind == "failed":
            run.has_failed = True
        elif kind == "energy":
            output.next_step(has_failed=run.has_failed, **_structure(run) if run.is_new else {})
            run.is_new = run.has_failed = False
            output.set_energy(*_with_unit(rest, output))
        elif kind == "free":
            output.set_energy(*_with_unit(rest, output))
        elif kind == "cold":
            number, unit = _with_unit(rest, output)
            step.cold_energy = unit * output.row(number, 1)[0]
        elif kind in ("force", "stress") and step.positions is not None:
            if run.is_new:
                _return_to(run, output)
            _read_table(kind, output)


def _structure(run: _Run) -> dict[str, Any]:
    if run.cell is None or run.fractions is None:
        return {}
    return {"numbers": run.numbers, "positions": run.fractions @ run.cell, "cell": run.cell}


def _return_to(run: _Run, output: Output) -> None:
    """A relaxation ends by printing its best structure again, with the forces but without the energy."""
    known, run.is_new = _structure(run), False
    same = [
        step
        for step in output.steps
        if step.energy is not None
        and step.positions is not None
        and np.shape(step.positions) == np.shape(known.get("positions", ()))
        and np.allclose([*step.positions, *step.cell], [*known["positions"], *known["cell"]], 0, 1e-5)
    ]
    if not same:
        output.next_step(**known)
    elif same[-1] is not output.step:
        output.next_step(**vars(replace(same[-1], is_whole=False)))


def _read_table(kind: str, output: Output) -> None:
    step = output.step
    heading = output.rows(r"\*\s+Cartesian\s+components\s*\(", 1)[0]
    unit = _unit(kind, re.split(r"[()]", heading)[1], output)
    if kind == "stress":
        step.stress = unit * output.vectors(output.rows(r"\*\s+[xyz]\s+[^xyz\s]", 3), 2)
        step.is_whole = step.forces is not None
        return
    rows = output.rows(r"\*\s+[A-Z]\S*\s+\d", len(np.asarray(step.numbers)))
    fixed = np.array([_CONSTRAINED in row for row in rows])
    if step.forces is None or not fixed.any():  # a table without constraints is the better one
        step.forces = unit * output.vectors([row.replace(_CONSTRAINED, " ") for row in rows], 3)
        step.fixed = fixed


def _with_unit(text: str, output: Output) -> tuple[str, float]:
    """An energy's number, and the size of the unit that follows it, with or without a space."""
    name = re.sub(r"^[-+\d.\s*]*(?:E[-+]\d+|NaN)?", "", text)
    return text.removesuffix(name), _unit("energy", name, output)


def _unit(quantity: str, text: str, output: Output) -> float:
    return parse_unit(quantity, text, output.lines.place()).size


def read_castep_trajectory(member: Member, context: Context) -> list[Frame]:
    """It does not tell of failed SCFs, but the `.castep` file beside it does."""
    log = PurePath(plain_name(member.name)).stem + ".castep"
    for path, load in member.beside().items():
        if "/" not in path and plain_name(path) == log and re.search(_FAILURE.encode(), load(None)):
            context.labeller.warn(
                member.name, f"{path} tells of an SCF that did not converge; name that file to leave it out"
            )
    return read_output(_parse_trajectory, member, context)


def _parse_trajectory(output: Output) -> None:
    """Each line ends in a tag, and is in atomic units. The stress is left out: it may have a kinetic part."""
    lines = output.lines
    while lines.peek():
        if not (line := lines.take("a step")).endswith("<-- E"):
            continue
        output.next_step()
        output.set_energy(line, Hartree)
        rows = {tag: list[str]() for tag in "hRF"}
        while "<--" in lines.peek() and not lines.peek().endswith("<-- E"):
            line, _, tag = lines.take("a row").partition("<--")
            rows.get(tag.strip(), []).append(line)
        if not len(rows["F"]) == len(rows["R"]) > 0 or len(rows["h"]) != 3:
            lines.take("the forces")
            raise lines.error("a step needs three rows of the cell, and a position and a force for each atom")
        step = output.step
        step.cell, step.positions = Bohr * output.vectors(rows["h"]), Bohr * output.vectors(rows["R"], 2)
        step.forces = Hartree / Bohr * output.vectors(rows["F"], 2)
        step.numbers = labelled_numbers([row.split()[0] for row in rows["R"]], step.origin)
        output.is_finished = step.is_whole = True
