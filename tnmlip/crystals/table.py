"""Properties as rows of text, for the terminal and for the page."""

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from itertools import combinations_with_replacement
from operator import getitem

import numpy as np

from tnmlip.crystals.properties import DEFECTS, TITLES, Properties

_SAME = 0.001  # of the largest elastic constant


def property_table(own: Properties) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows."""
    sides = [own, *filter(None, [own.reference])]
    tensors = [each.elastic for each in sides if each.elastic is not None]
    columns = [dict(_values(each, _distinct(np.array(tensors)) if tensors else [])) for each in sides]
    rows = []
    for title, digits in dict.fromkeys(key for column in columns for key in column):
        cells = [column.get((title, digits), (None, None)) for column in columns]
        texts = (
            [f"{round(each, digits) + 0.0:.{digits}f}" for each in cell if each is not None] for cell in cells
        )
        rows.append([title, *(" ± ".join(each) or "-" for each in texts)])
        if own.reference:
            (ours, _), (theirs, _) = cells
            has_share = ours is not None and theirs is not None and abs(theirs) > 10.0 ** (1 - digits) / 2
            rows[-1].append(f"{ours / theirs - 1:+.1%}" if has_share else "")  # type: ignore[operator]
    return ["", *(each.name for each in sides), *(["difference"] if own.reference else [])], rows


def remarks(own: Properties) -> Iterator[str]:
    """The problems, and what was left out and why."""
    yield from own.problems or ["No problem was found."] * (own.volume is not None)
    if own.remedy:
        yield f"To mend the model: {own.remedy}"
    if "curve" in own.grades:
        shares = own.trusted_shares
        part = "only from {:g} to {:g} times the relaxed volume".format(*shares) if shares else "nowhere"
        yield f"The energy-volume curve lies within the training data {part}."
    if len(own.interstitials) > 1:
        yield "In a compound an interstitial's energy depends on the labels' zero of energy, so compare like with like."
    for side in filter(None, [own, own.reference]):
        yield from (f"By {side.name}: {problem}" for problem in side.problems if side is not own)
        missing = defaultdict(list)
        for name in (name for name in side.left_out if name not in side.failures):
            missing[side.left_out[name]].append(TITLES[name])
        for reason, titles in missing.items():
            yield f"Left out{'' if side is own else f' for {side.name}'}: {', '.join(titles)}, since {reason}."


def _values(
    side: Properties, entries: list[tuple[int, int]]
) -> Iterator[tuple[tuple[str, int], tuple[float, float | None]]]:
    """Each row's title and decimals, and its value and any error bar."""

    def entry(name: str, *place: int | str) -> tuple[float, float | None]:
        value, bar = (
            reduce(getitem, place, each[name]) if name in each else None for each in (plain, side.errors)
        )
        return value, bar  # type: ignore[return-value]

    if side.volume is None or side.cell is None:
        return
    plain = side.summary()
    yield ("volume, Å³/atom", 3), entry("volume")
    for place, (name, value) in enumerate(zip("abcαβγ", side.cell, strict=True)):
        if place < 3 and not np.isclose(value, side.cell[:place]).any():
            yield (f"{name}, Å", 4), entry("cell", place)
        elif place >= 3 and not np.isclose(value, [90, 120]).any():
            yield (f"{name}, degrees", 2), entry("cell", place)
    if side.bulk_modulus is not None:
        yield ("bulk modulus, GPa", 1), entry("bulk_modulus")
    for row, column in entries if side.elastic is not None else ():
        yield (f"C{row + 1}{column + 1}, GPa", 1), entry("elastic", row, column)
    for key, defect in DEFECTS.items():
        yield from (((f"{symbol} {defect}, eV", 3), entry(key, symbol)) for symbol in plain[key])
    yield from (((f"({face}) surface, J/m²", 3), entry("surfaces", face)) for face in side.surfaces)
    yield from (((f"{end} phonon, THz", 2), entry("phonons", end)) for end in plain["phonons"] or ())
    if plain["lo_to_splitting"] is not None:
        yield ("LO less TO, THz", 2), entry("lo_to_splitting")


def _distinct(tensors: np.ndarray) -> list[tuple[int, int]]:
    """The entries that are not zero, and that do not repeat an earlier one of their kind."""
    entries, least = list[tuple[int, int]](), _SAME * np.abs(tensors).max()
    for row, column in combinations_with_replacement(range(6), 2):
        alike = [(a, b) for a, b in entries if (a == b, a < 3, b < 3) == (row == column, row < 3, column < 3)]
        known = [0.0 * tensors[:, 0, 0]] * (row != column) + [tensors[:, a, b] for a, b in alike]
        if all(np.abs(tensors[:, row, column] - each).max() > least for each in known):
            entries.append((row, column))
    return entries
