"""`ML_AB`: the DFT steps that VASP gathers while it trains a force field."""

import re
from collections.abc import Iterator

import numpy as np

from tnmlip.data.formats.context import Context, Member, atomic_numbers
from tnmlip.data.formats.text import Lines, refuse_cut
from tnmlip.data.frame import Frame
from tnmlip.data.units import NATIVE, units_named
from tnmlip.data.values import VASP_ORDER, symmetric_tensor
from tnmlip.errors import InputError

_UNITS = NATIVE | units_named(stress="-kbar")


def read_ml_ab(member: Member, context: Context) -> Iterator[Frame]:
    """Its energies are free energies."""
    lines = Lines(re.sub(r"(?m)^[ \t]*+[-=*]{10,}+[ \t]*+$", "", member.text), member.name)
    refuse_cut(member.text, member.name)
    announced = 0
    while lines.peek():
        title = _words(lines.take("a title"))
        if title == "the number of configurations":
            announced += _count(lines)
        elif title.startswith("configuration num"):
            lines.frame += 1
            yield _configuration(lines, context)
    if lines.frame != announced:
        raise InputError(
            f"{member.name}: its header announces {announced} configurations, but it has {lines.frame}; "
            "copy it again, or correct the header"
        )


def _configuration(lines: Lines, context: Context) -> Frame:
    origin = lines.place()
    _expect(lines, "System name")
    system = None if _words(lines.peek()).startswith("the number of atom") else lines.take("the name")
    _expect(lines, "The number of atom types")
    kinds = _count(lines)
    _expect(lines, "The number of atoms")
    count = lines.atom_count(lines.take("the number of atoms"))
    _expect(lines, "Atom types and atom numbers")
    table = lines.table(kinds, 2, "the format")
    counts = [lines.atom_count(word) for word in table.words(1)]
    if sum(counts) != count:
        raise lines.error(f"the types have {sum(counts)} atoms, but the frame has {count}")
    symbols = [re.sub(r"[\d_].*", "", word) for word in table.words(0)]  # an element may be split: O1, O2
    if _words(lines.peek()) == "ctifor":
        lines.take("CTIFOR")
        lines.take("its value")
    values = {}
    for title, rows, width in (
        ("Primitive lattice vectors", 3, 3),
        ("Atomic positions", count, 3),
        ("Total energy", 1, 1),
        ("Forces", count, 3),
        ("Stress (kbar)", 0, 0),
        ("XX YY ZZ", 1, 3),
        ("XY YZ ZX", 1, 3),
    ):
        _expect(lines, title)
        values[title] = lines.numbers(rows, width, title)
    cell, positions, energy, forces, _, normal, shear = values.values()
    frame = Frame(
        np.repeat(atomic_numbers(symbols, origin), counts), positions, cell, (True,) * 3, origin=origin
    )
    stress = symmetric_tensor(np.append(normal, shear), VASP_ORDER)
    entries = [("energy", energy), ("free_energy", energy), ("forces", forces), ("stress", stress)]
    return context.labeller.label(frame, [*entries, ("config_type", system)], known=_UNITS)


def _words(line: str) -> str:
    return " ".join(line.lower().split())


def _expect(lines: Lines, title: str) -> None:
    if not _words(line := lines.take(repr(title))).startswith(title.lower()):
        raise lines.error(f"expected {title!r}, but found {line[:60]!r}")


def _count(lines: Lines) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", word := lines.take("a count")):
        raise lines.error(f"expected a count, but found {word[:40]!r}")
    return int(word)
