"""A relaxed crystal, its symmetry, and the calculator that its properties come from."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import spglib
from ase import Atoms
from ase.constraints import FixSymmetry
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, LBFGS

from tnmlip.arrays import Indices
from tnmlip.errors import TnmlipError

_SYMMETRY = 0.01  # Å
FINE, COARSE = 2e-4, 5e-3
"""The largest force that is left, in eV/Å: for what is differentiated, and for energies."""
_MOST_STEPS = 500


class NotRelaxedError(TnmlipError):
    """A relaxation did not end, as it does not when a model has a hole nearby."""


class NoSenseError(TnmlipError):
    """A property is not defined for this structure, or cannot be calculated here."""


class Crystal:
    """A structure, relaxed in its own symmetry and its own axes.

    Attributes:
        primitive: Its smallest cell.
        conventional: The cell that Miller indices refer to.
        energy: In eV an atom.
        visited: The structures that results have been taken from. Whoever wants to know clears it.
    """

    def __init__(self, atoms: Atoms, calculator: Any) -> None:
        self._calculator, self.visited = calculator, list[Atoms]()
        relaxed = self.relaxed(standard_cell(atoms, primitive=True), FINE, cell="free")
        self.primitive, self.conventional = (standard_cell(relaxed, primitive=each) for each in (True, False))
        self.energy = relaxed.get_potential_energy() / len(relaxed)
        self.volume: float = relaxed.get_volume() / len(relaxed)

    @cached_property
    def symmetry(self) -> Any:
        """spglib's data on the conventional cell."""
        return _with_spglib(spglib.get_symmetry_dataset, self.conventional)

    def attached(self, atoms: Atoms) -> Atoms:
        """A copy with the calculator."""
        self.visited.append(copy := atoms.copy())
        copy.calc = self._calculator
        return copy

    def relaxed(self, atoms: Atoms, force: float, cell: str = "fixed") -> Atoms:
        """A copy in which no force is larger. The cell is "fixed", "free", or free at a "fixed volume"."""
        atoms = self.attached(atoms)
        with warnings.catch_warnings(action="ignore"):  # of spglib's interface, and of the filter's rounding
            if cell == "fixed":
                optimizer: Any = LBFGS(atoms, logfile=None)
            else:
                atoms.set_constraint(FixSymmetry(atoms, _SYMMETRY))
                moving: Any = FrechetCellFilter(atoms, constant_volume=cell == "fixed volume")
                optimizer = BFGS(moving, logfile=None, maxstep=0.1)
            has_ended = optimizer.run(force, _MOST_STEPS)
        atoms.set_constraint()
        if not has_ended:
            raise NotRelaxedError(f"its relaxation does not end within {_MOST_STEPS} steps")
        return atoms


def repeats_for(atoms: Atoms, width: float) -> Indices:
    """Along each edge, for a supercell that is at least so many Å from face to face."""
    return np.ceil(width * atoms.cell.reciprocal().lengths() - 1e-6).astype(int)


def standard_cell(atoms: Atoms, *, primitive: bool, tolerance: float = _SYMMETRY) -> Atoms:
    """The primitive or the conventional cell, in the same axes."""
    cell, scaled, numbers = _with_spglib(
        spglib.standardize_cell, atoms, tolerance, to_primitive=primitive, no_idealize=True
    )
    return Atoms(numbers, scaled_positions=scaled, cell=cell, pbc=True)


def _with_spglib(
    function: Callable[..., Any], atoms: Atoms, tolerance: float = _SYMMETRY, **options: Any
) -> Any:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of how it reports errors
        found = function(
            (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers), symprec=tolerance, **options
        )
    if found is None:
        raise NotRelaxedError("its atoms lie on top of each other")
    return found
