"""JSON of pymatgen structures with their labels: maml's and mlearn's, MatPES, MPtrj and pymatgen's own entries."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from ase.units import GPa

from tnmlip.arrays import Array
from tnmlip.data.formats.json_text import documents, field
from tnmlip.data.frame import Frame
from tnmlip.data.labels import FORCE_WEIGHTS, Labeller, annotations
from tnmlip.data.species import NUMBERS, SYMBOLS
from tnmlip.data.units import units_named
from tnmlip.data.values import VASP_ORDER, VOIGT, as_numbers, as_vectors, components, symmetric_tensor
from tnmlip.errors import InputError

_KILOBAR = GPa / 10
_VASP_STRESS = units_named(stress="-kbar")
_LAYOUT_KEYS = ("structure", "outputs", "num_atoms")


def read_maml(text: str, name: str, labeller: Labeller) -> Iterator[Frame]:
    """The frames of a file. Its stresses are VASP's: kbar, and positive under compression."""
    return _frames(documents(text, name), name, labeller)


def read_mptrj(text: str, name: str, labeller: Labeller) -> Iterator[Frame]:
    """Materials, and under each its steps. Only the uncorrected energy is the one that has these forces."""
    materials = (each for document in documents(text, name) for each in _values(document, name))
    steps = (step for material in materials for step in _values(material, name))
    return _frames(
        ({"energy": step.get("uncorrected_total_energy")} | step for step in steps), name, labeller
    )


def _values(parent: Any, name: str) -> Iterable[dict[str, Any]]:
    if not (isinstance(parent, dict) and all(isinstance(each, dict) for each in parent.values())):
        raise InputError(
            f"{name}: MPtrj's layout is an object of materials, each an object of steps; this is not"
        )
    return parent.values()


def _frames(found: Iterable[Any], name: str, labeller: Labeller) -> Iterator[Frame]:
    for index, document in enumerate(found):
        if isinstance(document, dict) and "sites" in document:
            document = {"structure": document}
        if not isinstance(document, dict) or "structure" not in document:
            raise InputError(
                f"{name}, frame {index + 1}: there is no field 'structure', so this is not the layout of maml, "
                "nor that of MatPES, MPtrj, MLIP-4, FitSNAP or ASE; convert it to extxyz"
            )
        frame = _structure(document, f"{name}, frame {index + 1}")
        entries = [(key, value) for key, value in document.items() if key not in _LAYOUT_KEYS]
        entries += field(document, "outputs", dict, frame.origin, default={}).items()
        if document.get("@class") == "ComputedStructureEntry":
            entries += _entrys_labels(document, labeller, frame.origin)
        entries += _site_values(document, "magmom", frame.origin)
        if "group" in document and "config_type" not in document:
            entries.append(("config_type", document["group"]))
        order = VOIGT if "matpes_id" in document else VASP_ORDER
        entries = [_in_our_order(key, value, order, labeller, frame.origin) for key, value in entries]
        yield labeller.label(frame, entries, assumed=_VASP_STRESS)


def _entrys_labels(entry: dict[str, Any], labeller: Labeller, place: str) -> Iterator[tuple[str, Any]]:
    """What its maker chose to put in `data`, or on the sites."""
    for key, value in field(entry, "data", dict, place, default={}).items():
        if labeller.is_stress(key) and "stress" not in labeller.units:
            labeller.warn(
                place, "an entry's stress has no fixed unit, and is left out; VASP's is --stress-unit -kbar"
            )
        elif key not in entry:
            yield (
                key,
                value.get("data") if isinstance(value, dict) and value.get("@class") == "array" else value,
            )
    yield from _site_values(entry, "forces", place)


def _site_values(document: dict[str, Any], key: str, place: str) -> list[tuple[str, Any]]:
    """The entry of that name, if every site has it."""
    sites = [field(site, "properties", dict, place, default={}) for site in document["structure"]["sites"]]
    return [(key, [site[key] for site in sites])] if all(key in site for site in sites) else []


def _in_our_order(
    key: str, value: Any, order: Sequence[str], labeller: Labeller, place: str
) -> tuple[str, Any]:
    """The entry as it is or, if it is the stress under any of its keys, as a matrix."""
    if key == "virial_stress" and "stress" not in labeller.keys:
        key = "stress"
    if value is None or not labeller.is_stress(key):
        return key, value
    return key, symmetric_tensor(as_numbers(value, (6, 9), key, place), order)


def _structure(document: Any, origin: str) -> Frame:
    structure = field(document, "structure", dict, origin)
    sites = field(structure, "sites", list, origin)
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
        lattice = field(structure, "lattice", dict, origin)
        cell = as_vectors(field(lattice, "matrix", list, origin), 3, "matrix", origin)
        pbc = field(lattice, "pbc", list, origin, default=[True] * 3)
        if len(pbc) != 3 or not all(periodic in (True, False) for periodic in pbc):
            raise InputError(f"{origin}: pbc must be three of true and false")
    key = "xyz" if all("xyz" in site for site in sites) else "abc"
    positions = as_vectors([field(site, key, list, origin) for site in sites], len(sites), key, origin)
    positions = positions if key == "xyz" else positions @ cell
    return Frame(numbers, positions, cell, (bool(pbc[0]), bool(pbc[1]), bool(pbc[2])), origin=origin)


def _atomic_number(site: Any, place: str) -> int:
    occupants = field(site, "species", list, place)
    symbol = field(occupants[0] if occupants else None, "element", str, place).strip().capitalize()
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
    if frame.force_weights is not None:
        outputs[FORCE_WEIGHTS] = frame.force_weights.tolist()
    return {**annotations(frame), "structure": structure, "num_atoms": len(frame), "outputs": outputs}
