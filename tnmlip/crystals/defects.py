"""The energies of vacancies and of surfaces."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from ase import Atoms, units
from ase.build import surface

from tnmlip.crystals.crystal import COARSE, Crystal, NoSenseError, repeats_for

_SUPERCELL, _SLAB, _VACUUM = 12.0, 18.0, 8.0  # Å; the last on each side
_MOST_SITES, _MOST_FACES, _MOST_CUTS = 4, 7, 2
LARGEST_CELL = 64
"""Atoms in the primitive cell. A larger one is a snapshot rather than a crystal, and has no few faces or branches."""


def vacancies(crystal: Crystal) -> dict[str, float]:
    """For each element, E(N − 1) − (N − 1) / N · E(N) in eV, at the lowest of its sites. The cell stays fixed."""
    cell, found = crystal.conventional, dict[str, list[float]]()
    whole = cell.repeat(repeats_for(cell, _SUPERCELL))
    for site in np.unique(crystal.symmetry.equivalent_atoms):
        if len(energies := found.setdefault(str(cell.symbols[site]), [])) < _MOST_SITES:
            energies.append(_excess(crystal, crystal.relaxed(whole[np.arange(len(whole)) != site], COARSE)))
    return {symbol: min(energies) for symbol, energies in found.items()}


def surfaces(crystal: Crystal) -> dict[str, float]:
    """By Miller indices, in J/m²: the mean of a stoichiometric slab's two faces, at its best cut."""
    refuse_large(crystal)
    found = {}
    for indices in _faces(crystal)[:_MOST_FACES]:
        cuts = {round(_excess(crystal, crystal.attached(slab)), 4): slab for slab in _slabs(crystal, indices)}
        slabs = [cuts[energy] for energy in sorted(cuts)[:_MOST_CUTS]]
        energy = min(_excess(crystal, crystal.relaxed(slab, COARSE)) for slab in slabs)
        found["".join(map(str, indices))] = float(energy / (2 * slabs[0].cell.area(2)) * units.m**2 / units.J)
    return found


def refuse_large(crystal: Crystal) -> None:
    if len(crystal.primitive) > LARGEST_CELL:
        raise NoSenseError(f"the smallest cell has {len(crystal.primitive)} atoms; give an ordered crystal")


def _excess(crystal: Crystal, atoms: Atoms) -> float:
    return float(atoms.get_potential_energy() - len(atoms) * crystal.energy)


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
        layers = int(np.ceil(_SLAB * np.linalg.norm(normal)))
        yield surface(shifted, indices, layers, vacuum=_VACUUM, periodic=True)
