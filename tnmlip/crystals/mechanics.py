"""How a crystal resists strain."""

from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_strain
from ase.units import GPa

from tnmlip.arrays import Array
from tnmlip.crystals.crystal import FINE, Crystal

SHARES = np.linspace(0.4, 2, 33).round(2)
"""Of the relaxed volume."""
_STRAIN = 0.005


def curve(crystal: Crystal) -> Array:
    """The energy above the relaxed cell's at `SHARES`, in eV an atom. The cell is scaled, and nothing relaxes."""
    energies = np.full(len(SHARES), np.nan)
    for place, share in enumerate(SHARES):
        atoms = crystal.attached(_strained(crystal.primitive, np.cbrt(share) * np.eye(3)))
        with suppress(Exception):  # so far out a model may refuse, and DFT may not converge
            energies[place] = atoms.get_potential_energy() / len(atoms) - crystal.energy
    return energies


def bulk_modulus(crystal: Crystal) -> float:
    """−V dP/dV in GPa, with the atoms and the cell's shape relaxed at each volume."""
    cells = (
        _strained(crystal.primitive, np.cbrt(1 + change) * np.eye(3))
        for change in (-3 * _STRAIN, 3 * _STRAIN)
    )
    less, more = (crystal.relaxed(each, FINE, "fixed volume").get_stress()[:3].mean() for each in cells)
    return float((more - less) / (6 * _STRAIN) / GPa)


def elastic(crystal: Crystal) -> Array:
    """The 6 × 6 tensor in GPa, in Voigt's order and the structure's own axes, with the atoms relaxed."""

    def stress(strain: Array) -> Array:
        return crystal.relaxed(
            _strained(crystal.primitive, voigt_6_to_full_3x3_strain(strain)), FINE
        ).get_stress()

    slopes = np.array([stress(strain) - stress(-strain) for strain in _STRAIN * np.eye(6)]) / (2 * _STRAIN)
    return (slopes + slopes.T) / 2 / GPa


def _strained(atoms: Atoms, deformation: Array) -> Atoms:
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell.array @ deformation, scale_atoms=True)
    return atoms
