"""The energies of surfaces."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from ase import Atoms, units

from tnmlip.crystals.crystal import COARSE, Crystal
from tnmlip.crystals.structures import slab_of

_SLAB, _VACUUM = 18.0, 8.0  # Å; the last on each side
_MOST_FACES, _MOST_CUTS = 7, 2


def surfaces(crystal: Crystal) -> dict[str, float]:
    """By Miller indices, in J/m²: the mean of a stoichiometric slab's two faces, at its best cut."""
    crystal.refuse_large()
    found = {}
    for indices in _faces(crystal)[:_MOST_FACES]:
        with crystal.studying(f"the ({(face := ''.join(map(str, indices)))}) face"):
            cuts = {
                round(crystal.excess(crystal.attached(slab)), 4): slab for slab in _slabs(crystal, indices)
            }
            slabs = [cuts[energy] for energy in sorted(cuts)[:_MOST_CUTS]]
            energy = min(crystal.excess(crystal.relaxed(slab, COARSE)) for slab in slabs)
        found[face] = float(energy / (2 * slabs[0].cell.area(2)) * units.m**2 / units.J)
    return found


def _faces(crystal: Crystal) -> list[tuple[int, ...]]:
    """One of each family whose indices are 0 or ±1, the simplest first."""
    faces, seen = [], set[tuple[int, ...]]()
    for indices in sorted(
        product((1, 0, -1), repeat=3), key=lambda each: (np.count_nonzero(each), each.count(-1))
    )[1:]:
        if indices not in seen:
            faces.append(indices)
            alike = np.array(indices) @ crystal.symmetry.rotations
            seen |= set(map(tuple, np.vstack([alike, -alike]).tolist()))
    return faces


def _slabs(crystal: Crystal, indices: tuple[int, ...]) -> Iterator[Atoms]:
    """One for each gap between the layers."""
    cell = crystal.conventional
    normal = np.array(indices) @ cell.cell.reciprocal().array  # as long as one over the planes' spacing
    heights = np.unique((cell.positions @ normal).round(3) % 1)
    for cut in (heights + np.r_[heights[1:], heights[0] + 1]) / 2:
        shifted = cell.copy()
        shifted.translate(-cut * normal / (normal @ normal))
        yield slab_of(shifted, indices, _SLAB, _VACUUM)
