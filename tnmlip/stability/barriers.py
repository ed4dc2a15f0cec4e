"""Each pair's barrier to collapse: the energy that it takes to push two atoms of a frame into a hole."""

from typing import NamedTuple

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset
from tnmlip.stability.cells import Energies, cells_by_kind
from tnmlip.stability.reference import Reference

CLOSEST = 0.3
"""Å. A push ends here."""
_POINTS = 30
_PUSHES = 24  # shared among the kinds of pair
_DEPTH = 1.0  # eV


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
        for place in rng.integers(len(cells), size=-(-_PUSHES // len(homes))):
            pair = rng.choice(cells[place].pairs[kind])
            distances = np.linspace(cells[place].distances[pair], CLOSEST, _POINTS)
            path = [cells[place].pushed([pair], [distance], [0.5]) for distance in distances]
            energies = len(path[0]) * Energies(potential, path).per_atom(arrays)
            found.append(barrier_of(distances, energies, reference.shortest[kind]))
        name = "-".join(potential.species[each] for each in kind)
        barriers[name] = min(found, key=lambda barrier: (barrier.distance is None, barrier.height))
    return barriers


def barrier_of(distances: Array, energies: Array, shortest: float) -> Barrier:
    """Down to the data's shortest distance a fall is a bond. Closer in, one well below that bond is a hole."""
    rises = np.nan_to_num(energies - energies[0], nan=0.0)
    bond = int(rises[: max(1, int(np.sum(distances >= shortest)))].argmin())
    distances, rises = distances[bond:], rises[bond:] - rises[bond]
    holes = np.flatnonzero(rises < -_DEPTH)
    top = int(rises[: holes[0] if len(holes) else None].argmax())
    return Barrier(float(rises[top]), float(distances[top]) if len(holes) else None)
