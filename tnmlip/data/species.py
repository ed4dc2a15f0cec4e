"""Element symbols and their order."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from tnmlip.arrays import Array, Indices
from tnmlip.errors import InputError

SYMBOLS: tuple[str, ...] = tuple(chemical_symbols)
"""Symbols by atomic number. Entry 0 is ASE's dummy atom, which is no element."""

NUMBERS = {symbol: number for number, symbol in enumerate(SYMBOLS) if number}

_NON_METALS = [
    NUMBERS[each]
    for each in [
        "H",
        "He",
        "B",
        "C",
        "N",
        "O",
        "F",
        "Ne",
        "Si",
        "P",
        "S",
        "Cl",
        "Ar",
        "Ge",
        "As",
        "Se",
        "Br",
        "Kr",
        "Sb",
        "Te",
        "I",
        "Xe",
        "Bi",
    ]
]

MANY_SPECIES = 8
"""From this many elements on, the data cannot cover every pair, and a fit leans on their `likeness`."""


def parse_species(species: str | Iterable[str]) -> tuple[str, ...]:
    """Distinct element symbols in the order given, from a sequence or from text such as "Mo,Nb"."""
    words = species.replace(",", " ").split() if isinstance(species, str) else list(species)
    if isinstance(species, set | frozenset):
        raise InputError("--species: a set has no order; give a list")
    if not words:
        raise InputError("--species names no element; give symbols such as Mo,Nb")
    symbols: list[str] = []
    for word in words:
        symbol = str(word).strip().capitalize()
        if symbol not in NUMBERS:
            raise InputError(f"--species: {word!r} is not an element; give symbols such as Mo,Nb")
        if symbol in symbols:
            raise InputError(f"--species names {symbol} twice; name each element once")
        symbols.append(symbol)
    return tuple(symbols)


def parse_by_element(
    given: str | Mapping[str, float], species: Sequence[str], flag: str, wanted: str
) -> dict[str, float]:
    """A finite number for some of the species, from a mapping or from text such as "Mo=-4.6,W=-4.5"."""
    try:
        items = [each.split("=") for each in given.split(",")] if isinstance(given, str) else given.items()
        values = {str(key).strip(): float(value) for key, value in items}
        if not np.isfinite([*values.values()]).all():
            raise ValueError
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{flag} is {given!r}; give {wanted}") from None
    if unknown := [symbol for symbol in values if symbol not in species]:
        raise InputError(f"{flag}: {unknown[0]} is not among the species ({', '.join(species)})")
    return values


def is_non_metal(numbers: Indices) -> np.ndarray:
    """With a metal each of these makes a compound, in which it keeps to its own sites."""
    return np.isin(numbers, _NON_METALS)


def type_table(species: Iterable[str]) -> Indices:
    """The position in `species` of each atomic number, and −1 for the others: `table[frame.numbers]`."""
    table = np.full(len(SYMBOLS), -1)
    for index, symbol in enumerate(species):
        table[NUMBERS[symbol]] = index
    return table


def places_in_table(numbers: Indices) -> tuple[Indices, Indices]:
    """The rows and the columns of the periodic table. The f elements are in column 3."""
    ends = np.array([0, 2, 10, 18, 36, 54, 86, 118])
    rows = np.maximum(np.searchsorted(ends, numbers), 1)
    from_left, from_right = numbers - ends[rows - 1], ends[rows] - numbers
    return rows, np.where((from_left <= 2) & (numbers != 2), from_left, np.maximum(18 - from_right, 3))


def likeness(species: Sequence[str]) -> Array:
    """How alike each two elements are, from 0 to 1, by their radii and their places in the periodic table."""
    numbers = np.array([NUMBERS[symbol] for symbol in species])
    rows, columns = places_in_table(numbers)
    places = np.c_[covalent_radii[numbers] / 0.35, columns / 4, rows / 3]
    return np.exp(-((places[:, None] - places) ** 2).sum(axis=-1) / 2)
