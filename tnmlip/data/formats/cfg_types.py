"""What the integer types of a `.cfg` file, or of MLIP-4's JSON, stand for."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tnmlip.data.frame import Frame
from tnmlip.data.species import NUMBERS, SYMBOLS, parse_species
from tnmlip.errors import InputError

logger = logging.getLogger(__name__)

SPECIES_FEATURE = "tnmlip_species"
"""The feature in which our own files name their types."""

_FIRST_PLAIN_NUMBER = 6
"""Types that all lie below carbon's atomic number are more likely to be indices."""


def name_types(
    frames: Sequence[Frame], name: str, species: Sequence[str] | None, meaning: str | None
) -> list[Frame]:
    """Turn the types that one file's frames hold in `numbers` into atomic numbers.

    Args:
        meaning: "index" or "atomic-number". None takes the only reading that fits.
    """
    first_frames: dict[int, Frame] = {}
    for frame in frames:
        if SPECIES_FEATURE not in frame.tags:
            for kind in sorted(set(frame.numbers.tolist())):
                first_frames.setdefault(kind, frame)
    table, names = np.zeros(0, dtype=int), None
    if first_frames:
        meaning = meaning or _infer_meaning(first_frames, species)
        symbols = _indexed(first_frames, species) if meaning == "index" else _numbered(first_frames)
        names = tuple(symbols) if meaning == "index" else None
        table = np.array([NUMBERS.get(symbol, 0) for symbol in symbols])
        logger.info(
            "%s: types %s", name, ", ".join(f"{kind} = {symbols[kind]}" for kind in sorted(first_frames))
        )
    return [
        _self_named(frame)
        if SPECIES_FEATURE in frame.tags
        else replace(frame, numbers=table[frame.numbers], type_names=names)
        for frame in frames
    ]


def _infer_meaning(first_frames: dict[int, Frame], species: Sequence[str] | None) -> str:
    types = sorted(first_frames)
    counted = types[0] == 0 or types[-1] < _FIRST_PLAIN_NUMBER or types[-1] == len(types)
    if species is None:
        return "index" if counted else "atomic-number"
    as_indices = types[-1] < len(species)
    strangers = sorted(set(types) - {NUMBERS[symbol] for symbol in species})
    as_numbers = not strangers
    if not (as_indices or as_numbers or counted):
        raise InputError(
            f"{first_frames[strangers[-1]].origin}: atom type {strangers[-1]} is neither an index into "
            f"the species ({', '.join(species)}) nor the atomic number of one; check --species"
        )
    if as_indices and as_numbers:
        for kind in types:
            if species[kind] != SYMBOLS[kind]:
                raise InputError(
                    f"{first_frames[kind].origin}: atom type {kind} is {species[kind]} as an index into "
                    f"the species, but {SYMBOLS[kind]} as an atomic number; "
                    "give --cfg-types index or --cfg-types atomic-number"
                )
    return "atomic-number" if as_numbers else "index"


def _indexed(first_frames: dict[int, Frame], species: Sequence[str] | None) -> Sequence[str]:
    if species is None:
        raise InputError(
            f"{next(iter(first_frames.values())).origin}: the atom types "
            f"({', '.join(map(str, sorted(first_frames)))}) name no elements; "
            "give their symbols in order from type 0, such as --species Cu,Pd"
        )
    for kind, frame in first_frames.items():
        if kind >= len(species):
            hint = (
                "" if 0 in first_frames else "; types count from 0, or are the atomic numbers of the species"
            )
            raise InputError(
                f"{frame.origin}: atom type {kind}, but --species names only {len(species)} "
                f"element{'s' * (len(species) > 1)} ({', '.join(species)}){hint}"
            )
    return species


def _numbered(first_frames: dict[int, Frame]) -> Sequence[str]:
    for kind, frame in first_frames.items():
        if not 0 < kind < len(SYMBOLS):
            raise InputError(
                f"{frame.origin}: atom type {kind} is no atomic number; name the types with --species"
            )
    return SYMBOLS


def _self_named(frame: Frame) -> Frame:
    tags = dict(frame.tags)
    names = tags.pop(SPECIES_FEATURE)
    try:
        numbers = np.array([NUMBERS[symbol] for symbol in parse_species(names)])[frame.numbers]
    except (InputError, IndexError):
        raise InputError(
            f"{frame.origin}: the feature {SPECIES_FEATURE} ({names[:80]}) does not name each type; "
            "correct it, or remove it and give --species"
        ) from None
    return replace(frame, numbers=numbers, tags=tags)
