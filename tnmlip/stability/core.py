"""Where a ZBL core takes over."""

import numpy as np
from ase.data import covalent_radii

from tnmlip.adapter import EnginePotential, Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset, Frame, neighbour_list, type_table
from tnmlip.data.species import NUMBERS
from tnmlip.data.zbl import zbl_constants, zbl_energy
from tnmlip.engine.core import DEPTH, crowding_of
from tnmlip.errors import InputError
from tnmlip.model.checks import warn
from tnmlip.stability.barriers import CLOSEST
from tnmlip.terms import beside, local_part

_SHARES = np.linspace(1, 0.6, 41)  # of a trusted distance: where its dimer is tried, and where it may move to


def check_takes_core(potential: Potential) -> None:
    """Raise `InputError` before a fit, if a core could not be added after it."""
    if not potential.provides("with_core"):
        raise InputError(f"--core zbl: the adapter of {potential.name} has no with_core; leave --core out")
    potential.with_core(np.full((len(potential.species),) * 2, potential.cutoff))


def with_core(potential: Potential, arrays: Arrays, shortest: Array, data: Dataset) -> Potential:
    """With walls below the `shortest` distances and, unless a foreign format prescribes the core, with floors."""
    local, terms = local_part(potential)
    cored = _with_walls(local, arrays, shortest)
    if isinstance(local, EnginePotential) and not local.exports_core:
        cored = local.with_core(cored.core, _floors(local, arrays, data))
    return beside(cored, terms.values())


def _floors(potential: EnginePotential, arrays: Arrays, data: Dataset) -> Array:
    """For each species, a floor somewhat below its lowest site energy, and the least onset that leaves it below all.

    A species that the data lacks gets the most cautious of the others'.
    """
    offsets, count = potential.flatten(arrays)[potential.description.offsets], len(potential.species)
    lowest, onsets = np.full(count, np.inf), np.full(count, -np.inf)
    types = type_table(potential.species)[np.concatenate([frame.numbers for frame in data])]
    energies = potential.site_energies(arrays, data) - offsets[types]
    np.minimum.at(lowest, types, energies)
    np.maximum.at(
        onsets, types, np.concatenate([_crowdings(frame, potential.cutoff) for frame in data]) - energies
    )
    is_seen = np.isfinite(lowest)
    onsets[is_seen] += lowest[is_seen]
    floors = np.where(is_seen, lowest, lowest.min()) - DEPTH
    return np.c_[floors, np.where(is_seen, onsets, onsets.max())]


def _crowdings(frame: Frame, cutoff: float) -> Array:
    centre, neighbour, _, vectors = neighbour_list(frame, cutoff)
    distances, numbers = np.linalg.norm(vectors, axis=1), frame.numbers.astype(float)
    energies = zbl_energy(distances, *zbl_constants(numbers[centre], numbers[neighbour]))
    return np.bincount(centre, crowding_of(energies / 2, distances, cutoff), len(frame)).astype(float)


def _with_walls(potential: Potential, arrays: Arrays, shortest: Array) -> Potential:
    """A pair is trusted down to its shortest training distance, or to the mean of its elements' own if that is less.

    The prior carries the elements' functions over to that range. A pair is trusted further in for as long as its
    dimer attracts, so that from there the dimer's energy rises without a break. An element that never meets itself
    has the length of a bond as its own.
    """
    numbers = np.array([NUMBERS[symbol] for symbol in potential.species])
    own = np.where(shortest.diagonal() < potential.cutoff, shortest.diagonal(), 2 * covalent_radii[numbers])
    first = np.minimum(np.minimum(shortest, (own[:, None] + own) / 2), potential.cutoff)
    trusted = first
    for share in _SHARES[3::3]:
        cored = potential.with_core(trusted)
        if not (dips := _dips(cored, arrays, numbers, trusted)).any():
            return cored
        trusted = np.where(dips, share * first, trusted)
    pair = "-".join(potential.species[each] for each in np.argwhere(dips)[0])
    warn(
        f"the {pair} dimer attracts where its ZBL core takes over; add such dimers or closer pairs to the data"
    )
    return potential.with_core(np.where(dips, first, trusted))


def _dips(potential: Potential, arrays: Arrays, numbers: np.ndarray, trusted: Array) -> np.ndarray:
    """Which dimers attract somewhere below their trusted distance. They are all in one frame, far apart."""
    first, second = np.triu_indices(len(numbers))
    distances = np.maximum(np.outer(trusted[first, second], _SHARES), CLOSEST).ravel()
    side = int(np.ceil(len(distances) ** (1 / 3)))
    places = 3 * potential.cutoff * np.transpose(np.unravel_index(np.arange(len(distances)), (side,) * 3))
    positions = np.stack([places, places + np.outer(distances, [1.0, 0.0, 0.0])], axis=1).reshape(-1, 3)
    elements = np.repeat(np.c_[numbers[first], numbers[second]], len(_SHARES), axis=0).ravel()
    frame = Frame(elements, positions, np.zeros((3, 3)), (False, False, False), origin="a dimer")
    pushes = potential.predict(arrays, potential.prepare([frame])).forces[1::2, 0]
    dips = np.zeros(trusted.shape, dtype=bool)
    dips[first, second] = dips[second, first] = ~(pushes.reshape(len(first), -1) > 0).all(axis=1)
    return dips
