"""LAMMPS's text dumps. They have no energies."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ase.data import atomic_masses

from tnmlip.arrays import Array, Indices
from tnmlip.data.formats.context import Context, Member, atomic_numbers
from tnmlip.data.formats.text import CutShortError, Lines, Table, whole_lines
from tnmlip.data.frame import Frame
from tnmlip.data.units import NATIVE, Units, units_named

_STYLES = {
    "metal": NATIVE,
    "real": NATIVE | units_named(energy="kcal/mol"),
    "electron": NATIVE | units_named(energy="hartree", length="bohr"),
}
_SAME_MASS = 0.005
"""Relative. It admits masses that were rounded, but does not take 1.0 for hydrogen's."""


def read_dump(member: Member, context: Context) -> Iterator[Frame]:
    """Its whole frames."""
    lines, units = Lines(whole_lines(member.text), member.name), None
    try:
        while lines.peek():
            lines.frame += 1
            frame, units = _frame(lines, units, context)
            yield frame
    except CutShortError:
        if lines.frame == 1:
            raise
    else:
        if whole_lines(member.text) == member.text:
            return
    context.warn_unfinished(member.name)


def _frame(lines: Lines, units: Units | None, context: Context) -> tuple[Frame, Units | None]:
    """The frame, and the units, which only the first frame declares."""
    count, box, origin = 0, None, ""
    while not (item := " ".join(lines.take("the atoms").split())).startswith("ITEM: ATOMS"):
        origin = origin or lines.place()
        if item == "ITEM: NUMBER OF ATOMS":
            count = lines.atom_count(lines.take("the number of atoms"))
        elif item.startswith("ITEM: BOX BOUNDS"):
            box = _box(item, lines)
        elif item == "ITEM: UNITS":
            if (units := _STYLES.get(style := lines.take("the units"))) is None:
                raise lines.error(f"the units {style[:20]!r} are not read; use {', '.join(_STYLES)}")
        elif item in ("ITEM: TIMESTEP", "ITEM: TIME"):
            lines.take("the time")
        else:
            raise lines.error(f"expected an ITEM of a dump of atoms, but found {item[:40]!r}")
    if box is None or not count:
        raise lines.error("the number of atoms and the box must come before the atoms")
    names, (cell, pbc) = item.split()[2:], box
    table = lines.table(count, len(names), "ITEM: ATOMS")
    order = np.argsort(table.numbers([names.index("id")])[:, 0]) if "id" in names else np.arange(count)

    def vectors(pattern: str) -> Array | None:
        wanted = [pattern.format(axis) for axis in "xyz"]
        return table.numbers(list(map(names.index, wanted)))[order] if set(wanted) <= set(names) else None

    for pattern in ("{}", "{}u", "{}s", "{}su"):
        if (positions := vectors(pattern)) is not None:
            break
    else:
        raise table.error("there are no positions; dump x y z", 0)
    numbers, is_numbered = _elements(table, names, origin, context)
    frame = Frame(numbers[order], positions @ cell if "s" in pattern else positions, cell, pbc, origin=origin)
    frame = context.labeller.label(frame, [("forces", vectors("f{}"))], known=units)
    return replace(frame, type_names=context.species if is_numbered else None), units


def _box(item: str, lines: Lines) -> tuple[Array, tuple[bool, bool, bool]]:
    first, second, third = (kind == "pp" for kind in [*re.findall(r"\b[pfsm]{2}\b", item), "", "", ""][:3])
    if "abc" in item:
        return lines.numbers(3, 4, "the box")[:, :3], (first, second, third)
    bounds = lines.numbers(3, 3 if "xy" in item else 2, "the box")
    xy, xz, yz = bounds[:, 2] if "xy" in item else (0.0, 0.0, 0.0)
    # The bounds are those of the upright box that holds the tilted one.
    x, y, z = bounds[:, 1] - bounds[:, 0] - [abs(xy) + abs(xz), abs(yz), 0]
    return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), (first, second, third)


def _elements(table: Table, names: list[str], origin: str, context: Context) -> tuple[Indices, bool]:
    """Atomic numbers, and whether they come from `--species`."""
    if "element" in names:
        return atomic_numbers(table.words(names.index("element")), origin), False
    if "mass" in names:
        masses, kinds = np.unique(table.numbers([names.index("mass")])[:, 0], return_inverse=True)
        misses = np.abs(masses[:, None] / atomic_masses[1:] - 1)
        if (misses.min(axis=1) < _SAME_MASS).all():
            return 1 + misses.argmin(axis=1)[kinds], False
    if "type" not in names:
        raise table.error("no column names the atoms; dump their element or type", 0)
    if all(word.isalpha() for word in table.words(names.index("type"))):  # type labels
        return atomic_numbers(table.words(names.index("type")), origin), False
    types = np.clip(table.numbers([names.index("type")])[:, 0], -1, 1e6).astype(int)
    place = origin + ": LAMMPS types are only numbers" * (context.species is None)
    return context.named(types, 1, place), True
