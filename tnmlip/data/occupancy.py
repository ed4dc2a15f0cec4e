"""Crystals whose sites are shared or partly empty, and the ordered structures that stand for them."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii

from tnmlip.arrays import Array, Indices
from tnmlip.data.frame import Frame
from tnmlip.data.neighbours import pair_batches
from tnmlip.data.species import SYMBOLS
from tnmlip.errors import InputError

logger = logging.getLogger(__name__)

_SAME_PLACE = 0.1
"""Å. The images of an atom on a symmetry axis lie this near if its coordinates are rounded."""
_NO_ROOM = 0.6
"""Atoms that are nearer than this times the sum of their covalent radii cannot both be there."""
_ROUNDING = 0.011
"""By this much the occupancies of a full site may miss 1, as three times 0.33 does."""
_RANDOM_SITES = 24
"""Fewer cannot pass for a random alloy."""
_MISS = 0.02
"""By this much an alloy may miss each occupancy, unless it would need more than `_MOST_ATOMS`."""
_MOST_ATOMS = 200
_MOST_NAMES = 8


class Sites(NamedTuple):
    """Each element that may be at each place of a cell.

    Attributes:
        frame: With an atom for each of them.
        occupancies: How often each is there.
        places: The same number for those that share a place.
        orbits: The same number for places that symmetry makes alike.
        labels: Their names in the file.
    """

    frame: Frame
    occupancies: Array
    places: Indices
    orbits: Indices
    labels: list[str]


def merged(images: Frame, rows: Indices, occupancies: Array, labels: Sequence[str]) -> Sites:
    """The sites of symmetry images, many of which coincide. Each image comes from one of the file's `rows`."""
    places = np.arange(len(images))
    for pairs in pair_batches(images, _SAME_PLACE, allow_coincident=True):
        np.minimum.at(places, pairs.centre, pairs.neighbour)
    while (places != places[places]).any():
        places = places[places]
    distinct = np.sort(np.unique(np.c_[places, rows], axis=0, return_index=True)[1])
    _, first, site = np.unique(
        np.c_[places, images.numbers][distinct], axis=0, return_index=True, return_inverse=True
    )
    # An element's rows add up, as those of Fe²⁺ and Fe³⁺ do; a whole atom that is listed twice is one atom.
    shares = occupancies[rows[distinct]]
    sums, largest = np.bincount(site, shares), np.zeros(len(first))
    np.maximum.at(largest, site, shares)
    order = first.argsort()
    kept, shares = distinct[first[order]], np.where(largest == 1, 1.0, sums)[order]
    names = [labels[row] for row in rows[kept]]
    return Sites(_taken(images, kept), shares, places[kept], rows[places[kept]], names)


def closest_approach(sites: Sites) -> float:
    """The shortest distance between two places, over the sum of the covalent radii."""
    first, second, ratios = _contacts(sites.frame)
    return round(float(ratios[sites.places[first] != sites.places[second]].min(initial=np.inf)), 3)


def ordered(sites: Sites) -> Frame:
    """The structure of a crystal whose sites are all full."""
    if (partial := _partial(sites)).any():
        raise InputError(
            f"{sites.frame.origin}: some sites are partly occupied ({_listed(sites, partial)}), so this is no "
            "single structure; give an ordered one. `learn` and `properties` make a random alloy of such a file"
        )
    return sites.frame


def random_alloy(sites: Sites) -> Frame:
    """A small supercell with that composition, whose partly occupied sites are filled at random, always alike."""
    if not (partial := _partial(sites)).any():
        return sites.frame
    repeats, unit = _repeats(sites, partial), sites.frame
    shifts = np.indices(repeats.tolist()).reshape(3, -1).T
    site = np.arange(len(unit)).repeat(len(shifts))
    offsets = np.tile(shifts, (len(unit), 1)) @ unit.cell
    every = _taken(unit, site, offsets, repeats)
    first, second, ratios = _contacts(every)
    first, second = first[ratios < _NO_ROOM], second[ratios < _NO_ROOM]
    is_there, is_free = ~partial[site], np.ones(len(site), dtype=bool)
    generator = np.random.default_rng(0)
    for members, count in _quotas(sites, partial, len(shifts)):
        for index in generator.permutation(np.flatnonzero(members[site])):
            if count and is_free[index]:
                is_there[index], is_free[second[first == index]], count = True, False, count - 1
        if count > max(1, _MISS * members.sum() * len(shifts)):
            raise InputError(
                f"{unit.origin}: the partly occupied sites ({_listed(sites, members)}) lie too near others to be "
                "filled at random; give an ordered structure"
            )
    logger.info(
        "%s: a random alloy of %d atoms stands for %s", unit.origin, is_there.sum(), _listed(sites, partial)
    )
    return _taken(every, np.flatnonzero(is_there))


def _partial(sites: Sites) -> np.ndarray:
    """Which sites are not always there. A place that is more than full is refused."""
    totals = np.bincount(sites.places, sites.occupancies)[sites.places]
    if (overfull := totals > 1 + _ROUNDING).any():
        raise InputError(
            f"{sites.frame.origin}: the occupancies of a site add up to {totals.max():.3g} "
            f"({_listed(sites, overfull)}); correct them"
        )
    return (np.bincount(sites.places)[sites.places] > 1) | (totals < 1 - _ROUNDING)


def _quotas(sites: Sites, partial: np.ndarray, cells: int) -> list[tuple[np.ndarray, int]]:
    """For each element of each orbit, its sites and its atoms in that many cells.

    Each element gets an atom, and each further atom goes to the one that lacks most. So a full orbit stays full.
    """
    kinds = np.c_[sites.orbits, sites.frame.numbers]
    quotas: list[tuple[np.ndarray, int]] = []
    for orbit in np.unique(sites.orbits[partial]):
        groups = [(kinds == kind).all(axis=1) for kind in np.unique(kinds[sites.orbits == orbit], axis=0)]
        wanted = cells * np.array([sites.occupancies[group].sum() for group in groups])
        room = cells * len(set(sites.places[sites.orbits == orbit]))
        counts = np.ones(len(groups), dtype=int)
        while counts.sum() < (room if wanted.sum() > (1 - _ROUNDING) * room else round(wanted.sum())):
            counts[(wanted - counts).argmax()] += 1
        quotas += zip(groups, counts.tolist(), strict=True)
    return quotas


def _repeats(sites: Sites, partial: np.ndarray) -> Indices:
    """The cell grows along its shortest side until it is large enough to have the composition."""
    repeats, lengths = np.ones(3, dtype=int), np.linalg.norm(sites.frame.cell, axis=1)
    while True:
        cells = int(repeats.prod())
        is_enough = cells * len(set(sites.places[partial])) >= _RANDOM_SITES and all(
            abs(count / cells - sites.occupancies[members].sum()) <= _MISS * members.sum()
            for members, count in _quotas(sites, partial, cells)
        )
        larger = repeats + np.eye(3, dtype=int)[(repeats * lengths).round(6).argmin()]
        if is_enough or not lengths.any() or larger.prod() * len(set(sites.places)) > _MOST_ATOMS:
            return repeats
        repeats = larger


def _contacts(frame: Frame) -> tuple[Indices, Indices, Array]:
    """The pairs that might be bonded, and their distances over the sums of their covalent radii."""
    radii = covalent_radii[frame.numbers]
    batches = pair_batches(frame, 2.5 * radii.max(), allow_coincident=True)
    first, second, _, vectors = map(np.concatenate, zip(*batches, strict=True))
    return first, second, np.linalg.norm(vectors, axis=1) / (radii[first] + radii[second])


def _taken(frame: Frame, atoms: Indices, offsets: Array | float = 0.0, repeats: Indices | int = 1) -> Frame:
    """Those atoms, perhaps moved into a supercell."""
    cell, initial = (frame.cell.T * repeats).T, {key: each[atoms] for key, each in frame.initial.items()}
    positions = frame.positions[atoms] + offsets
    return Frame(frame.numbers[atoms], positions, cell, frame.pbc, origin=frame.origin, initial=initial)


def _listed(sites: Sites, chosen: np.ndarray) -> str:
    texts = list(
        dict.fromkeys(
            f"{SYMBOLS[sites.frame.numbers[site]]} {sites.occupancies[site]:g} at {sites.labels[site][:20]}"
            for site in np.flatnonzero(chosen)
        )
    )
    return ", ".join(
        texts[:_MOST_NAMES] + [f"and {len(texts) - _MOST_NAMES} more"] * (len(texts) > _MOST_NAMES)
    )
