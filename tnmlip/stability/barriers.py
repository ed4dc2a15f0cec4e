"""Each pair's barrier to collapse: the energy that it takes to push two atoms of a frame into a hole."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset, Frame
from tnmlip.errors import InputError
from tnmlip.stability.cells import cells_by_kind
from tnmlip.stability.reference import Reference

CLOSEST = 0.3
"""Å. A push ends here."""
_POINTS = 30
_PUSHES, _ALL_PUSHES = 4, 600  # of each kind of pair, if there are so few kinds
_DEPTH = 1.0  # eV below the frame's own energy


class Barrier(NamedTuple):
    """The rise in eV before the energy falls into a hole, and the distance of that top in Å.

    Without a hole, `distance` is None and `height` is the whole rise.
    """

    height: float
    distance: float | None


def find_barriers(
    potential: Potential, arrays: Arrays, data: Dataset, reference: Reference, rng: np.random.Generator
) -> dict[str, Barrier]:
    """The worst of a few pushes for each kind of pair that the data has, under names such as "Mo-Nb"."""
    homes, barriers = cells_by_kind(data, reference, rng), {}
    for kind, cells in sorted(homes.items()):
        found = []
        for place in rng.integers(len(cells), size=np.clip(_ALL_PUSHES // len(homes), 1, _PUSHES)):
            pair = rng.choice(cells[place].pairs[kind])
            distances = np.linspace(cells[place].distances[pair], CLOSEST, _POINTS)
            path = [cells[place].pushed([pair], [distance], [0.5]) for distance in distances]
            found.append(
                barrier_of(distances, energies_of(potential, arrays, path), reference.shortest[kind])
            )
        name = "-".join(potential.species[each] for each in kind)
        barriers[name] = min(found, key=lambda barrier: (barrier.distance is None, barrier.height))
    return barriers


def barrier_of(distances: Array, energies: Array, shortest: float) -> Barrier:
    """A hole is where the energy lies well below the first, closer than the data's shortest distance."""
    rises = np.nan_to_num(energies - energies[0], nan=0.0)
    holes = np.flatnonzero((rises < -_DEPTH) & (distances < shortest))
    top = int(rises[: holes[0] if len(holes) else None].argmax())
    return Barrier(float(rises[top]), float(distances[top]) if len(holes) else None)


def energies_of(potential: Potential, arrays: Arrays, frames: list[Frame]) -> Array:
    """NaN for the frames that the potential refuses."""
    with suppress(InputError):
        return potential.predict(arrays, potential.prepare(frames)).energies
    if len(frames) == 1:
        return np.array([np.nan])
    return np.concatenate([energies_of(potential, arrays, [frame]) for frame in frames])
