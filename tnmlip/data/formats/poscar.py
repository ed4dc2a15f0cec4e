"""VASP's `POSCAR`, `CONTCAR` and `XDATCAR`."""

import re
from collections.abc import Iterator

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.formats.context import Context, Member, atomic_numbers
from tnmlip.data.formats.detect import plain_name
from tnmlip.data.formats.text import Lines, refuse_cut
from tnmlip.data.frame import Frame
from tnmlip.data.species import NUMBERS
from tnmlip.data.units import NATIVE
from tnmlip.errors import InputError
from tnmlip.files import decode

_STEP = re.compile(r"(?i)(?:direct|cartesian)\s+configuration")
_NUMBER = re.compile(r"[-+.\d]")
_JOINT = re.compile(r", |(?<=\d)(?=-\d+\.)")
"""Between two numbers: a comma, or nothing where the second fills its column."""


def read_poscar(member: Member, context: Context, *, is_run: bool = False) -> Iterator[Frame]:
    """The structure, or each step of an `XDATCAR`, which repeats its header where the cell changes."""
    lines, mode = Lines(member.text, member.name), ""
    while True:
        lines.frame += 1
        if lines.frame == 1 or (mode and not _STEP.match(lines.peek())):
            title = "" if _lacks_title(lines) else lines.take("the title")
            scale, cell = _lattice(lines)
            symbols, counts = _species(lines)
        if not _NUMBER.match(lines.peek()):
            if (mode := lines.take("the positions")).lower().startswith("s"):  # selective dynamics
                mode = lines.take("the positions")
        elif not is_run:  # an old XDATCAR has blank lines there
            mode = lines.peek()
        if _NUMBER.match(mode):
            raise lines.error("expected Direct or Cartesian before the positions; add that line")
        origin = lines.place()
        values, notes = _vectors(lines, sum(counts), "a position")
        if not lines.peek():
            refuse_cut(member.text, member.name)
        symbols = symbols or _unlisted_species(member, title, notes, counts)
        positions = values * scale if mode.lower().startswith(("c", "k")) else values @ cell
        numbers: Indices = atomic_numbers(symbols, origin).repeat(counts)
        frame = Frame(numbers, positions, cell, (True, True, True), origin=origin)
        yield context.labeller.label(frame, [], known=NATIVE)
        if not ((is_run or _STEP.match(mode)) and lines.peek()):
            return


def _lacks_title(lines: Lines) -> bool:
    """Whether the title is blank: then the first line is the scale, and three vectors and no fourth follow it."""
    widths = [len(re.findall(r"(?<!\S)[-+.\d]", re.split("[!#]", lines.peek(skip))[0])) for skip in (0, 1, 4)]
    return (
        widths[0] in (1, 3)
        and widths[1] == 3
        and (widths[2] != 3 or lines.peek(4).replace(" ", "").isdecimal())
    )


def _words(line: str) -> list[str]:
    return re.split("[!#]", line)[0].split()


def _vectors(lines: Lines, count: int, what: str) -> tuple[Array, list[str]]:
    """The first three numbers of that many lines, and the last word of each."""
    rows, notes = [], []
    for _ in range(count):
        line = lines.take(what)
        if len(words := _words(_JOINT.sub(" ", line))) < 3:
            raise lines.error(f"expected the three numbers of {what}, but found {line[:60]!r}")
        rows.append([lines.number_at(word) for word in words[:3]])
        notes.append(line.split()[-1])
    return np.array(rows), notes


def _lattice(lines: Lines) -> tuple[Array, Array]:
    """The factor on Cartesian coordinates, and the cell. A negative scale is the volume."""
    words = _words(lines.take("the scale")) or [""]
    count = 3 if len(words) > 2 and all(map(_NUMBER.match, words[:3])) else 1
    scale = np.array([lines.number_at(word) for word in words[:count]])
    cell = _vectors(lines, 3, "a lattice vector")[0]
    if scale[0] < 0:
        scale = np.cbrt(-scale[:1] / abs(np.linalg.det(cell)))
    return scale, scale * cell


def _species(lines: Lines) -> tuple[list[str], list[int]]:
    """VASP breaks both lists after twenty entries, and may name a potential, as in Na_pv/6a2f546d."""
    symbols: list[str] = []
    while not _NUMBER.match(lines.peek()):
        symbols += [re.split(r"[^A-Za-z]", word)[0] or word for word in _words(lines.take("the counts"))]
    counts: list[int] = []
    while not counts or lines.peek().replace(" ", "").isdecimal():
        words = _words(re.split(r"\s[A-Za-z]", lines.take("the counts"))[0])
        counts += [0 if word == "0" else lines.atom_count(word) for word in words]
    if symbols and len(symbols) != len(counts):
        raise lines.error(f"{len(counts)} counts follow {len(symbols)} elements; give a count for each")
    lines.atom_count(str(sum(counts)))
    return symbols, counts


def _unlisted_species(member: Member, title: str, notes: list[str], counts: list[int]) -> list[str]:
    """Of VASP 4's form: from symbols behind the positions, the `POTCAR` beside it, or a title that fits the counts."""
    behind = [notes[end - 1] for end in np.cumsum(counts)]
    if NUMBERS.keys() >= set(behind) and notes == np.repeat(behind, counts).tolist():
        return behind
    for path, load in member.beside().items():
        if "/" not in path and plain_name(path) == "POTCAR":
            listed = re.findall(r"TITEL\s*=\s*\S+\s+([A-Z][a-z]?)", decode(load(None), path))
            if len(listed) == len(counts):
                return listed
    formulas = [word for word in re.findall(r"[A-Za-z0-9]+", title) if _fitting(word, None)]
    if len(formulas) == len(counts) and NUMBERS.keys() >= set(formulas):
        return formulas
    if len(found := {_fitting(each, counts) for each in [*formulas, "".join(formulas)]} - {()}) == 1:
        return list(found.pop())
    raise InputError(
        f"{member.name}: it names no elements, and its title {title[:40]!r} does not fit the counts "
        f"{' '.join(map(str, counts))}; add a line of their symbols above the counts, or put its POTCAR beside it"
    )


def _fitting(word: str, counts: list[int] | None) -> tuple[str, ...]:
    """The symbols of a formula whose amounts go as the counts; none if it is no such formula."""
    parts = re.findall(r"([A-Z][a-z]?)(\d{0,9})", word)
    symbols, amounts = tuple(part[0] for part in parts), [int(part[1] or 1) for part in parts]
    if "".join(map("".join, parts)) != word or not NUMBERS.keys() >= set(symbols):
        return ()
    fits = counts is None or [each * sum(counts) for each in amounts] == [
        each * sum(amounts) for each in counts
    ]
    return symbols if fits else ()
