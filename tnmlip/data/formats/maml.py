"""The JSON of maml and mlearn: a list of pymatgen structures, each with its `outputs`."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from ase.units import GPa

from tnmlip.arrays import Array
from tnmlip.data.frame import Frame
from tnmlip.data.labels import (
    VASP_ORDER,
    Labeller,
    annotations,
    as_numbers,
    as_vectors,
    components,
    symmetric_tensor,
)
from tnmlip.data.species import NUMBERS, SYMBOLS
from tnmlip.errors import InputError

_KILOBAR = GPa / 10
_SPACE = re.compile(r"\s*")
_LAYOUT_KEYS = ("structure", "outputs", "num_atoms")


def read_maml(text: str, name: str, labeller: Labeller) -> Iterator[Frame]:
    """The frames of a file. Its stresses are VASP's: kbar, positive under compression, xx yy zz xy yz xz."""
    for index, document in enumerate(_documents(text, name)):
        frame = _structure(document, f"{name}, frame {index + 1}")
        outputs = _field(document, "outputs", dict, frame.origin, default={})
        entries = [(key, value) for key, value in document.items() if key not in _LAYOUT_KEYS]
        entries += outputs.items()
        yield labeller.label(frame, [_in_our_units(*entry, labeller, frame.origin) for entry in entries])


def _in_our_units(key: str, value: Any, labeller: Labeller, place: str) -> tuple[str, Any]:
    """The entry as it is or, if it is the stress under any of its keys, with ASE's unit and sign."""
    if key == "virial_stress" and "stress" not in labeller.keys:
        key = "stress"
    if value is None or not labeller.is_stress(key):
        return key, value
    return key, -_KILOBAR * symmetric_tensor(as_numbers(value, (6, 9), key, place), VASP_ORDER)


def _documents(text: str, name: str) -> Iterator[Any]:
    """The items of a list, a lone object, or one object on each line."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        if len(fields) < len(pairs):
            for key, value in pairs:
                if fields[key] != value:
                    raise InputError(f"{name}: an object has two values for {key!r}; remove the wrong one")
        return fields

    decoder = json.JSONDecoder(object_pairs_hook=without_conflicts, strict=False)
    end = 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        try:
            value, end = decoder.raw_decode(text, space.end())
        except InputError:
            raise
        except json.JSONDecodeError as error:
            raise InputError(
                f"{name}, line {error.lineno}, column {error.colno}: "
                f"the JSON is truncated or invalid ({error.msg})"
            ) from None
        except (RecursionError, ValueError):
            raise InputError(
                f"{name}: the JSON is nested too deeply, or has a number that is too long"
            ) from None
        yield from value if isinstance(value, list) else [value]


def _field(parent: Any, key: str, kind: type, place: str, default: Any = None) -> Any:
    value = parent.get(key) if isinstance(parent, dict) else None
    value = default if value is None else value
    if not isinstance(value, kind):
        raise InputError(f"{place}: the field {key!r} of maml's layout is missing or is no {kind.__name__}")
    return value


def _structure(document: Any, origin: str) -> Frame:
    structure = _field(document, "structure", dict, origin)
    sites = _field(structure, "sites", list, origin)
    if as_numbers(document.get("num_atoms", len(sites)), (1,), "num_atoms", origin)[0] != len(sites):
        raise InputError(
            f"{origin}: num_atoms is {document['num_atoms']!r}, but there are {len(sites)} sites"
        )
    numbers = np.array(
        [_atomic_number(site, f"{origin}, site {index + 1}") for index, site in enumerate(sites)]
    )
    if structure.get("@class") == "Molecule":
        cell, pbc = np.zeros((3, 3)), [False] * 3
    else:
        lattice = _field(structure, "lattice", dict, origin)
        cell = as_vectors(_field(lattice, "matrix", list, origin), 3, "matrix", origin)
        pbc = _field(lattice, "pbc", list, origin, default=[True] * 3)
        if len(pbc) != 3 or not all(periodic in (True, False) for periodic in pbc):
            raise InputError(f"{origin}: pbc must be three of true and false")
    key = "xyz" if all("xyz" in site for site in sites) else "abc"
    positions = as_vectors([_field(site, key, list, origin) for site in sites], len(sites), key, origin)
    positions = positions if key == "xyz" else positions @ cell
    return Frame(numbers, positions, cell, (bool(pbc[0]), bool(pbc[1]), bool(pbc[2])), origin=origin)


def _atomic_number(site: Any, place: str) -> int:
    occupants = _field(site, "species", list, place)
    symbol = _field(occupants[0] if occupants else None, "element", str, place).strip().capitalize()
    if len(occupants) > 1 or occupants[0].get("occu", 1) != 1:
        raise InputError(f"{place}: the site is partly occupied; give an ordered structure")
    if symbol not in NUMBERS:
        raise InputError(f"{place}: {symbol[:40]!r} is not an element")
    return NUMBERS[symbol]


def write_maml(frames: Iterable[Frame]) -> str:
    """A JSON list with one frame on each line."""
    return "[\n" + ",\n".join(json.dumps(_document(frame)) for frame in frames) + "\n]\n"


def _document(frame: Frame) -> dict[str, Any]:
    coordinates: dict[str, Array] = {"xyz": frame.positions}
    structure: dict[str, Any] = {"@module": "pymatgen.core.structure", "@class": "Molecule"}
    if frame.cell.any():
        coordinates["abc"] = frame.positions @ np.linalg.pinv(frame.cell)
        lattice = {"matrix": frame.cell.tolist(), "pbc": list(map(bool, frame.pbc))}
        structure |= {"@class": "Structure", "lattice": lattice}
    structure["sites"] = [
        {"species": [{"element": SYMBOLS[number], "occu": 1}], "label": SYMBOLS[number]}
        | {key: values[index].tolist() for key, values in coordinates.items()}
        for index, number in enumerate(frame.numbers)
    ]
    outputs: dict[str, Any] = {}
    if frame.energy is not None:
        outputs["energy"] = float(frame.energy)
    if frame.forces is not None:
        outputs["forces"] = frame.forces.tolist()
    if frame.virial is not None and frame.volume > 0:
        outputs["virial_stress"] = components(frame.virial / frame.volume / _KILOBAR, VASP_ORDER).tolist()
    elif frame.virial is not None:
        outputs["virial"] = frame.virial.tolist()
    return {**annotations(frame), "structure": structure, "num_atoms": len(frame), "outputs": outputs}
