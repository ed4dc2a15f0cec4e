"""The units of a source's numbers, and their sizes in eV and Å."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from ase import units as ase

from tnmlip.errors import InputError

_ENERGIES = {
    "eV": 1.0,
    "meV": 1e-3,
    "hartree": ase.Hartree,
    "Ry": ase.Rydberg,
    "kcal/mol": ase.kcal / ase.mol,
    "kJ/mol": ase.kJ / ase.mol,
}
_LENGTHS = {"angstrom": 1.0, "bohr": ase.Bohr, "nm": 10.0, "pm": 0.01}
PRESSURES = {
    "GPa": ase.GPa,
    "kbar": 1e3 * ase.bar,
    "MPa": 1e6 * ase.Pascal,
    "bar": ase.bar,
    "atm": 101325 * ase.Pascal,
    "Pa": ase.Pascal,
}
_SYNONYMS = {
    r"electronvolts?": "ev",
    r"hartrees|ha|e_?h": "hartree",
    r"rydbergs?|ryd": "ry",
    r"angstroms|angstroem|ångström|ang|angs|aa?|å": "angstrom",
    r"bohrs|a_?0": "bohr",
    r"kb|kilobars?": "kbar",
    r"bars": "bar",
    r"mole": "mol",
}
_VOLUME_POWERS = {"force": 1, "stress": 3}
_KEY = re.compile(
    r"(?i)(?:ref_|dft_)?(?:(?P<energy>energy)|(?P<force>forces?)|(?P<stress>stress)|(?P<virial>virials?)"
    r"|(?P<length>length|distance|pos|positions?))[-_ ]?units?"
)


class Unit(NamedTuple):
    """A unit as it was spelt, and its size. A stress may be `extensive`: given times the cell's volume."""

    name: str
    size: float
    extensive: bool = False


Units = dict[str, Unit]
"""By quantity: "energy", "length", "force", "stress" or "virial". One that is left out follows from the first two."""


def parse_unit(quantity: str, text: Any, place: str) -> Unit:
    """A stress or virial may have a minus sign in front, which turns its sign round."""
    word = re.sub(r"[\s^*()]|/cell$", "", str(text).lower().replace("−", "-").replace("³", "3"))
    sign = 1.0
    if quantity in ("stress", "virial") and word.startswith(("-", "+")):
        sign, word = (-1.0 if word[0] == "-" else 1.0), word[1:]
    word = re.sub(r"^a\.?u\.?/", "ha/", word.replace("per", "/"))
    if re.fullmatch(r"a\.?u\.?|atomic(_?units?)?", word):
        word = {"length": "bohr", "force": "ha/bohr", "stress": "ha/bohr3"}.get(quantity, "ha")
    for pattern, name in _SYNONYMS.items():
        word = re.sub(rf"(?<![^/])(?:{pattern})(?=/|3?$)", name, word)
    energies, lengths = (
        {name.lower(): size for name, size in each.items()} for each in (_ENERGIES, _LENGTHS)
    )
    sizes = lengths if quantity == "length" else energies
    if power := _VOLUME_POWERS.get(quantity):
        sizes = {
            f"{energy}/{length}{'' if power == 1 else power}": top / bottom**power
            for energy, top in energies.items()
            for length, bottom in lengths.items()
        }
    if quantity == "stress":
        sizes |= {name.lower(): size for name, size in PRESSURES.items()}
        if word in energies:
            return Unit(str(text), sign * energies[word], extensive=True)
    if word not in sizes:
        known = {"length": _LENGTHS, "force": ["eV/A", "hartree/bohr"], "stress": ["eV/A^3", *PRESSURES]}
        raise InputError(
            f"{place}: {str(text)[:40]!r} is no unit of {quantity}; use {', '.join(known.get(quantity, _ENERGIES))}"
        )
    return Unit(str(text), sign * sizes[word])


def units_named(place: str | None = None, **names: Any) -> Units:
    """From keywords such as `energy="hartree"`. Without `place`, they are the user's options."""
    return {
        quantity: parse_unit(quantity, name, place or f"--{quantity}-unit")
        for quantity, name in names.items()
        if name is not None
    }


def declarations(entries: Iterable[tuple[str, Any]]) -> dict[str, tuple[str, Any]]:
    """The key and the text of each quantity's unit, from `energy-unit=hartree` or `units={"energy": "hartree"}`."""
    found: dict[str, tuple[str, Any]] = {}
    for key, value in entries:
        if key.lower() == "units":
            if isinstance(value, str):
                with suppress(ValueError, RecursionError):
                    value = json.loads(value.removeprefix("_JSON"))
            if isinstance(value, dict):
                inner = declarations((f"{name}_unit", text) for name, text in value.items())
                found |= {quantity: (key, text) for quantity, (_, text) in inner.items()}
        elif match := _KEY.fullmatch(key):
            found[str(match.lastgroup)] = key, value
    return found


def size_of(quantity: str, units: Units) -> float:
    """What one of the source's numbers is in eV and Å."""
    if quantity in units:
        return units[quantity].size
    if quantity in ("energy", "length"):
        return 1.0
    return size_of("energy", units) / size_of("length", units) ** _VOLUME_POWERS.get(quantity, 0)


NATIVE = units_named(energy="eV", length="angstrom", stress="eV/A^3")
"""For what a reader has converted already."""
