"""VASP's `OUTCAR`: its DFT steps that have forces, without those of a force field that it trains on the way."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.checks import check_atom_count
from tnmlip.data.formats.context import Context, Member, NoFramesError, atomic_numbers
from tnmlip.data.formats.ml_ab import VASP_UNITS
from tnmlip.data.formats.text import Lines
from tnmlip.data.frame import Frame
from tnmlip.data.labels import VASP_ORDER, symmetric_tensor

_EVENT = re.compile(
    r"""(?P<run>vasp\.\d)
    | POTCAR:\s++(?:\S++\s++)??(?P<symbol>[A-Z][a-z]?)(?![A-Za-z])
    | ions\s+per\s+type\s*=(?P<counts>.*)
    | NELM\s*=\s*(?P<limit>[0-9]{1,9})\s*;
    | -++\s*Iteration\s*[\d*]++\s*\(\s*(?P<iteration>[0-9]{1,9})\s*\)
    | (?P<failed>-++\s*aborting\s+loop\s+EDIFF\s+was\s+not\s+reached)
    | (?P<cell>direct\s+lattice\s+vectors)
    | (?P<model>ML\s+(?:FORCE\s+on\s+cell|FREE\s+ENERGIE))
    | (?P<dft>FORCE\s+on\s+cell)
    | in\s+kB(?P<stress>.*)
    | (?P<table>POSITION\s.*TOTAL-FORCE.*)
    | (?P<energy>FREE\s+ENERGIE\s+OF\s+THE\s+ION-ELECTRON)
    """,
    re.VERBOSE,
)
_ENERGIES = re.compile(r"(?s).*TOTEN\s*=\s*(\S+)\s+eV\n.*energy\(sigma->0\)\s*=\s*(\S+)$")
_FUSED = re.compile(r"(?<=\d)(?=-)")  # wide numbers leave no space between columns


@dataclass
class _Step:
    iterations: int = 0
    has_failed: bool = False
    is_model: bool = False
    stress: Array | None = None
    table: Array | None = None


@dataclass
class _Run:
    symbols: list[str] = field(default_factory=list)
    numbers: Indices | None = None
    limit: float = np.inf
    cell: Array | None = None


def read_outcar(member: Member, context: Context) -> Iterator[Frame]:
    """Runs that were joined into one file are read one after another."""
    text = member.text
    is_finished = bool(re.search(r"General\s+timing\s+and\s+accounting", text[-20_000:]))
    if not is_finished:
        context.warn_unfinished(member.name)
        text = text[: text.rfind("\n") + 1]  # the last line may end within a number
    lines, run, step, has_frames = Lines(text, member.name), _Run(), _Step(), False
    lines.frame = 1
    while lines.peek():
        if not (event := _EVENT.match(lines.take("a line"))):
            continue
        try:
            if event.lastgroup == "run":
                run, step = _Run(), _Step()
            elif event.lastgroup != "energy":
                _note(event, run, step, lines, context)
            else:
                if frame := _finish(run, step, lines, context):
                    has_frames = True
                    yield frame
                step = _Step()
                lines.frame += 1
        except ValueError:
            if is_finished or lines.peek():
                raise
    if not has_frames and lines.frame == 1:
        cause = "all its steps are a force field's" if "(ML)" in text else "no DFT step in it is complete"
        raise NoFramesError(f"{member.name}: {cause}")


def _note(event: re.Match[str], run: _Run, step: _Step, lines: Lines, context: Context) -> None:
    kind = str(event.lastgroup)
    found = event[kind]
    if kind == "symbol":
        run.symbols.append(found)
    elif kind == "counts":
        if re.search(r"\d{5}", found):  # columns of four run together from 1000 atoms on
            found = re.sub(r"(?=(?:.{4})+$)", " ", found)
        counts = [lines.atom_count(word) for word in found.split()]
        check_atom_count(sum(counts), lines.place())
        if len(run.symbols) < len(counts):
            raise lines.error(f"there are {len(counts)} types of ion, but {len(run.symbols)} POTCAR lines")
        run.numbers = np.repeat(atomic_numbers(run.symbols[: len(counts)], lines.place()), counts)
    elif kind == "limit":
        run.limit = int(found)
    elif kind == "iteration":
        step.iterations, step.is_model, step.stress, step.table = int(found), False, None, None
    elif kind == "failed":
        step.has_failed = True
    elif kind == "cell":
        run.cell = np.array([_row(lines, lines.take("the cell"), 3)[:3] for _ in range(3)])
    elif kind in ("model", "dft"):
        step.is_model = kind == "model"
    elif kind == "stress" and not step.is_model:
        if "**" in found:
            context.labeller.warn(lines.place(), "the stress overflowed its columns, and is left out")
        else:
            step.stress = symmetric_tensor(np.array(_row(lines, found, 6)[:6]), VASP_ORDER)
    elif kind == "table" and "(ML)" not in found:
        if run.numbers is None:
            raise lines.error("the header has no 'ions per type'; give the whole OUTCAR")
        first = 3 * (
            1 + found[: found.index("TOTAL-FORCE")].upper().count("FORCE")
        )  # other forces may precede
        lines.take("the forces")
        rows = [_row(lines, lines.take("the last atom's force"), first + 3) for _ in run.numbers]
        step.table = np.array([row[:3] + row[first : first + 3] for row in rows])


def _finish(run: _Run, step: _Step, lines: Lines, context: Context) -> Frame | None:
    origin = lines.place()
    if not (energies := _ENERGIES.match("\n".join(lines.take("the energy")[:200] for _ in range(3)))):
        raise lines.error("expected the free energy, TOTEN, and the energy at sigma->0")
    if step.table is None:
        context.labeller.warn(origin, "the step is left out, since it has no forces, as with NWRITE = 0")
        return None
    if run.cell is None or run.numbers is None or len(run.numbers) != len(step.table):
        raise lines.error("no lattice vectors or ions come before this step; give the whole OUTCAR")
    # VASP may say that EDIFF is reached when it has only run out of iterations.
    if not context.admits(origin, converged=not step.has_failed and step.iterations < run.limit):
        return None
    frame = Frame(run.numbers, step.table[:, :3].copy(), run.cell, (True, True, True), origin=origin)
    free, extrapolated = map(lines.number_at, energies.groups())
    entries = [
        ("energy", extrapolated),
        ("free_energy", free),
        ("forces", step.table[:, 3:]),
        ("stress", step.stress),
    ]
    return context.labeller.label(frame, entries, known=VASP_UNITS, is_raw=True)


def _row(lines: Lines, text: str, least: int) -> list[float]:
    words = _FUSED.sub(" ", text).split()[:least]
    if len(words) < least:
        raise lines.error(f"expected {least} numbers, but found {text[:60]!r}")
    return [lines.number_at(word) for word in words]
