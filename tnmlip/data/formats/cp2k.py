"""CP2K: a run's log, and the `-pos-`, `-frc-` and `.cell` files that it writes beside it."""

import re
from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
from ase.geometry import cellpar_to_cell
from ase.units import Hartree

from tnmlip.arrays import Array, Indices
from tnmlip.data.formats.context import Context, Member, NoFramesError, atomic_numbers
from tnmlip.data.formats.convergence import convergence_test
from tnmlip.data.formats.detect import HEAD_SIZE, detect, plain_name
from tnmlip.data.formats.text import Lines
from tnmlip.data.frame import Frame
from tnmlip.data.labels import Entries
from tnmlip.data.units import NATIVE, parse_unit, size_of, units_named
from tnmlip.errors import InputError
from tnmlip.files import decode

_UNITS = NATIVE | units_named(energy="hartree", force="hartree/bohr")
_COMMENT = re.compile(r"i\s*=\s*([0-9]{1,18}),.*?E\s*=\s*(\S+)")
_ENERGY = re.compile(r"ENERGY\| Total FORCE_EVAL \( \w+ \) energy \S+[ \t]+(\S+)[ \t]*\n")
_FORCES = re.compile(r"ATOMIC FORCES in \[(.*)\]|FORCES\| Atomic forces \[(.*)\]")
_STRESS = re.compile(r"(?:STRESS\| (?:Analytical|Numerical) stress tensor|STRESS TENSOR) \[(.*)\]")
_SAME_ENERGY = 1e-9
"""Hartree. A trajectory has ten decimals."""


class _Step(NamedTuple):
    origin: str
    energy: float
    numbers: Indices
    vectors: Array


class _Log:
    """A step is known by its energy, since a log also has the evaluations that a trajectory lacks."""

    def __init__(self, data: bytes, name: str) -> None:
        # Some builds pad a path with zero bytes. The last line may end within a number.
        text = decode(data if data[:2] in (b"\xff\xfe", b"\xfe\xff") else data.replace(b"\0", b""), name)
        self.name, self.text = name, re.sub(r"[ \t]+", " ", text[: text.rfind("\n") + 1])
        self.converged = convergence_test("cp2k", self.text)
        self._marks = list(_ENERGY.finditer(self.text))
        self._ends = [match.start() for match in re.finditer(r"(?m)$", self.text)]
        self._lines = Lines(self.text, name)
        self.energies = np.array([self._at(mark.start()).number_at(mark[1]) for mark in self._marks])

    def setting(self, name: str) -> str:
        match = re.search(rf"{re.escape(name)} (\S+)", self.text)
        return match[1] if match else ""

    @cached_property
    def pbc(self) -> tuple[bool, bool, bool]:
        axes = self.setting("CELL| Periodicity") or self.setting("POISSON| Periodicity") or "XYZ"
        return "X" in axes, "Y" in axes, "Z" in axes

    @cached_property
    def cell(self) -> Array | None:
        """The first. Its vectors have three decimals, and its lengths and angles more."""
        vectors = re.findall(
            r"CELL\| Vector [abc] \[angstrom\]: (\S+) (\S+) (\S+) \|[abc]\| = (\S+)", self.text
        )[:3]
        angles = re.findall(r"CELL\| Angle .*\[degree\]: (\S+)", self.text)[:3]
        if len(vectors) < 3:
            return None
        table = np.array([[self._lines.number_at(word) for word in row] for row in vectors])
        rough, lengths = table[:, :3], table[:, 3]
        try:
            exact = cellpar_to_cell([*lengths, *map(float, angles)])
        except (AssertionError, ValueError, ZeroDivisionError):
            return rough
        return exact if len(angles) == 3 and np.allclose(exact, rough, rtol=0, atol=1e-3) else rough

    @cached_property
    def cell_varies(self) -> bool:
        return self.setting("GLOBAL| Run type") == "CELL_OPT" or bool(
            re.search(r"(?i)Ensemble type NP", self.text)
        )

    def structure(self) -> tuple[Indices, Array]:
        """The first."""
        if not (match := re.search(r"(?i)ATOMIC COORDINATES IN angstrom", self.text)):
            raise InputError(
                f"{self.name}: this CP2K log has no coordinates, and no -pos- file lies beside it; "
                "put that there, or run with PRINT_LEVEL MEDIUM"
            )
        lines, rows = self._at(match.start()), list[list[Any]]()
        lines.take("the coordinates")
        while (words := lines.peek().split()) and words[0] == str(len(rows) + 1) and len(words) >= 7:
            lines.take("an atom")
            rows.append([words[2], *map(lines.number_at, words[4:7])])
        if not rows:
            raise lines.error("expected the coordinates of atom 1")
        return atomic_numbers([row[0] for row in rows], lines.place()), np.array([row[1:] for row in rows])

    def labels(self, energy: float, count: int) -> dict[str, Array]:
        """The forces, in hartree/bohr, and the stress, as ASE has it, where they were printed."""
        if not len(self.energies) or (misses := np.abs(self.energies - energy)).min() > _SAME_ENERGY:
            return {}
        index = int(misses.argmin())
        span = (
            self._marks[index].end(),
            self._marks[index + 1].start() if index + 1 < len(misses) else len(self.text),
        )
        found = {}
        if match := _FORCES.search(self.text, *span):
            unit = parse_unit("force", match[1] or match[2], self.name).size / size_of("force", _UNITS)
            found["forces"] = unit * self._table(match.start(), count, 3 if match[1] else 2)
        if match := _STRESS.search(self.text, *span):  # positive under compression
            found["stress"] = -parse_unit("stress", match[1], self.name).size * self._table(
                match.start(), 3, -3
            )
        return found

    def _table(self, start: int, count: int, first: int) -> Array:
        lines = self._at(start)
        lines.take("a table's heading")
        rows = []
        for _ in range(count):
            if len(words := lines.take("the end of a table").split()[first:][:3]) < 3:
                raise lines.error(f"expected three numbers in each of {count} rows")
            rows.append([lines.number_at(word) for word in words])
        return np.array(rows)

    def _at(self, position: int) -> Lines:
        """The cursor, just after the line at that position."""
        self._lines.number = bisect(self._ends, position) + 1
        self._lines.frame = max(1, bisect(self._marks, position, key=re.Match.start))
        return self._lines


def read_cp2k_log(member: Member, context: Context) -> list[Frame]:
    """A single point, or else the trajectory beside it."""
    log = _Log(member.data, member.name)
    project = re.escape(log.setting("GLOBAL| Project name"))
    paths = [path for path in member.beside() if re.fullmatch(rf"{project}-pos-\d+\.xyz", plain_name(path))]
    if paths := [path for path in paths if "/" not in path]:
        if not member.is_named:  # the folder's reading comes to them anyway
            return []
        return [frame for path in paths for frame in _trajectory(_sibling(member, path), log, context)]
    if not len(log.energies):
        raise NoFramesError(f"{member.name}: no step in it is complete")
    if len(log.energies) > 1:
        context.labeller.warn(member.name, "only its first step is read, since no -pos- file lies beside it")
    if log.cell is None:
        raise InputError(f"{member.name}: this CP2K log has no CELL| lines; run with PRINT_LEVEL MEDIUM")
    (numbers, positions), energy, origin = log.structure(), float(log.energies[0]), f"{member.name}, frame 1"
    if not context.admits(origin, converged=log.converged(Hartree * energy)):
        return []
    frame = Frame(numbers, positions, log.cell, log.pbc, origin=origin)
    return [_labelled(frame, energy, [*log.labels(energy, len(frame)).items()], context)]


def read_cp2k_xyz(member: Member, context: Context) -> list[Frame]:
    """Positions, with the forces and the cell from the files beside them."""
    if (role := _role(member.name, member.text)) != "positions":
        if member.is_named:
            raise NoFramesError(
                f"{member.name}: these are CP2K's {role}, not positions; give its -pos- file, which finds them"
            )
        return []
    own, log = plain_name(member.name), None
    for path, load in member.beside().items():
        if "/" not in path and detect(load(HEAD_SIZE)) == "cp2k":
            found = _Log(load(None), _sibling_name(member, path))
            if own.startswith(found.setting("GLOBAL| Project name") + "-"):  # a restarted run has several
                log = found if log is None else _Log((log.text + found.text).encode(), log.name)
    return _trajectory(member, log, context)


def _trajectory(member: Member, log: _Log | None, context: Context) -> list[Frame]:
    forces: dict[tuple[int, float], _Step] = {}
    for path, load in member.beside().items():
        if (
            "/" not in path
            and detect(head := load(HEAD_SIZE)) == "cp2k-xyz"
            and _role(path, decode(head, path)) == "forces"
        ):
            forces.update(_steps(_sibling(member, path), context))
    cells, frames = _cells(member), []
    for key, (origin, energy, numbers, positions) in _steps(member, context):
        if not context.admits(origin, converged=log is None or log.converged(Hartree * energy)):
            continue
        labels = log.labels(energy, len(numbers)) if log else {}
        if key in forces:
            if not np.array_equal(forces[key].numbers, numbers):
                raise InputError(f"{forces[key].origin}: its atoms are not those of {origin}")
            labels["forces"] = forces[key].vectors
        if "forces" not in labels:
            context.labeller.warn(origin, "no forces were found for this step, in a -frc- file or in the log")
        frame = Frame(numbers, positions, np.zeros((3, 3)), (False, False, False), origin=origin)
        frames.append(
            _labelled(_in_cell(frame, key[0], cells, log, context), energy, [*labels.items()], context)
        )
    return frames


def _in_cell(frame: Frame, step: int, cells: dict[int, Array], log: _Log | None, context: Context) -> Frame:
    if step in cells:
        return replace(frame, cell=cells[step], pbc=log.pbc if log else (True, True, True))
    if log and log.cell is not None and not (log.cell_varies and step):
        return replace(frame, cell=log.cell, pbc=log.pbc)
    if cells or (log and log.cell_varies):
        raise InputError(
            f"{frame.origin}: no .cell file has the cell of step {step}; print the cell at every step"
        )
    context.labeller.warn(
        frame.origin,
        "CP2K's log and .cell file are missing, so this is read as a molecule whose SCF converged; "
        "for a periodic system, put one of them beside it",
    )
    return frame


def _labelled(frame: Frame, energy: float, entries: Entries, context: Context) -> Frame:
    return context.labeller.label(
        frame, [("energy", energy), ("free_energy", energy), *entries], known=_UNITS
    )


def _role(name: str, text: str) -> str:
    """By the name, or else by the numbers: three atoms or more never lie within 0.3 Å of the origin."""
    words = set(re.split(r"[^a-z]+", plain_name(name).lower()))
    for role, hints in (
        ("positions", {"pos"}),
        ("forces", {"frc", "force", "forces"}),
        ("velocities", {"vel", "velocities"}),
    ):
        if words & hints:
            return role
    numbers = re.findall(r"(?m)^\s*[A-Z]\S*\s+(\S+)\s+(\S+)\s+(\S+)", text[:HEAD_SIZE])[:-1]
    is_tiny = len(numbers) > 1 and all(re.match(r"-?0\.[012]", word) for row in numbers for word in row)
    return "forces or velocities" if is_tiny else "positions"


def _steps(member: Member, context: Context) -> Iterator[tuple[tuple[int, float], _Step]]:
    """Each with its number and its energy, which together name it."""
    lines = Lines(member.text, member.name)
    while lines.peek():
        lines.frame += 1
        count = lines.atom_count(lines.take("the number of atoms"))
        origin = lines.place()
        try:
            if not (comment := _COMMENT.match(lines.take("the comment line"))):
                raise lines.error("expected CP2K's comment line, such as 'i = 1, E = -17.2'")
            energy, table = lines.number_at(comment[2]), lines.table(count, 4, "CP2K")
            if not lines.peek() and not member.text.endswith("\n") and table.ends_within_number():
                raise lines.error("the last number is cut short")
        except InputError:
            if lines.peek() or lines.frame == 1:
                raise
            context.warn_unfinished(member.name)
            return
        numbers = atomic_numbers([re.sub(r"[\d_].*", "", word) for word in table.words(0)], origin)
        yield (int(comment[1]), energy), _Step(origin, energy, numbers, table.numbers([1, 2, 3]))


def _cells(member: Member) -> dict[int, Array]:
    """By step, from `NAME-1.cell` beside `NAME-pos-1.xyz`."""
    cells, wanted = {}, re.sub(r"-pos(-\d+)\.xyz$", r"\1.cell", plain_name(member.name))
    for path in member.beside():
        if "/" not in path and plain_name(path) == wanted != plain_name(member.name):
            sibling = _sibling(member, path)
            lines = Lines(re.sub(r"#.*", "", sibling.text), sibling.name)
            while lines.peek():
                lines.frame += 1
                row = lines.numbers(1, 12, "a step, its time, the cell and its volume")[0]
                cells[int(row[0])] = row[2:11].reshape(3, 3)
    return cells


def _sibling(member: Member, path: str) -> Member:
    return replace(member, name=_sibling_name(member, path), data=member.beside()[path](None))


def _sibling_name(member: Member, path: str) -> str:
    return str(PurePath(member.name).with_name(path))
