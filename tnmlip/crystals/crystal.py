"""A relaxed crystal, its symmetry, and the calculator that its properties come from."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import spglib
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.constraints import FixSymmetry
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, LBFGS

from tnmlip.arrays import Array, Indices
from tnmlip.crystals.structures import SYMMETRY, kinds, standard_cell, totals, with_spglib
from tnmlip.errors import TnmlipError
from tnmlip.model.calculator import ModelCalculator

FINE, COARSE = 2e-4, 5e-3
"""The largest force that is left, in eV/Å: for what is differentiated, and for energies."""
MOST_STEPS = 500
_LARGEST_CELL = 64
"""Atoms in the primitive cell. A larger one is a snapshot rather than a crystal, and has no few faces or branches."""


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
        visited: The structures that results have been taken from, by their subject. Whoever wants to know clears it.
        subject: The face or the defect that is being studied, or was when that failed; else empty.
        kept: What several properties share.
    """

    def __init__(self, atoms: Atoms, calculator: Any) -> None:
        self._given, self._calculator, self.subject = atoms, calculator, ""
        self.visited, self.kept = dict[str, list[Atoms]](), dict[str, Any]()
        relaxed = self.relaxed(standard_cell(atoms, primitive=True), FINE, cell="free")
        self.primitive, self.conventional = (standard_cell(relaxed, primitive=each) for each in (True, False))
        self.energy = relaxed.get_potential_energy() / len(relaxed)
        self.volume: float = relaxed.get_volume() / len(relaxed)

    @cached_property
    def symmetry(self) -> Any:
        """spglib's data on the conventional cell."""
        return with_spglib(spglib.get_symmetry_dataset, self.conventional)

    @contextmanager
    def studying(self, subject: str) -> Iterator[list[Atoms]]:
        """It gives the list of what is visited meanwhile."""
        self.subject = subject
        yield self.visited.setdefault(subject, [])
        self.subject = ""

    def refuse_large(self) -> None:
        if len(self.primitive) > _LARGEST_CELL:
            raise NoSenseError(f"the smallest cell has {len(self.primitive)} atoms; give an ordered crystal")

    def excess(self, atoms: Atoms) -> float:
        """In eV, over as many atoms of the perfect crystal."""
        return float(atoms.get_potential_energy() - len(atoms) * self.energy)

    def calculator(self) -> Calculator:
        """For one structure, whose results it remembers while others are calculated."""
        return _Remembering(self._calculator)

    def born_charges(self, atoms: Atoms) -> Array | None:
        """None unless the calculator is that of a model with charges."""
        return self._calculator.born_charges(atoms) if isinstance(self._calculator, ModelCalculator) else None

    def attached(self, atoms: Atoms) -> Atoms:
        """A copy with the calculator."""
        self.visited.setdefault(self.subject, []).append(copy := atoms.copy())
        copy.calc, copy.info = self.calculator(), self._given.info | totals(self._given, len(copy))
        return copy

    def relaxed(self, atoms: Atoms, force: float, cell: str = "fixed") -> Atoms:
        """A copy in which no force is larger. The cell is "fixed", "free", or free at a "fixed volume"."""
        atoms = self.attached(atoms)
        with warnings.catch_warnings(action="ignore"):  # of spglib's interface, and of the filter's rounding
            if cell == "fixed":
                optimizer: Any = LBFGS(atoms, logfile=None)
            else:
                numbers, atoms.numbers = atoms.numbers.copy(), kinds(atoms)  # moments lower the symmetry
                atoms.set_constraint(FixSymmetry(atoms, SYMMETRY))
                atoms.numbers = numbers
                moving: Any = FrechetCellFilter(atoms, constant_volume=cell == "fixed volume")
                optimizer = BFGS(moving, logfile=None, maxstep=0.1)
            has_ended = optimizer.run(force, MOST_STEPS)
        atoms.set_constraint()
        if not has_ended:
            raise NotRelaxedError(f"its relaxation does not end within {MOST_STEPS} steps")
        return atoms


class _Remembering(Calculator):
    def __init__(self, shared: Any) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._shared, self.implemented_properties = shared, ["energy", "free_energy", "forces", "stress"]

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        """Only these two ever change, and ASE's own comparison takes longer than a model does."""
        names = ["positions", "cell"]
        return [
            name for name in names if not np.array_equal(getattr(atoms, name), getattr(self.atoms, name, 0))
        ]

    def calculate(self, atoms: Any = None, properties: Sequence[str] = (), *_: Any) -> None:
        self.atoms = atoms.copy()
        if "stress" in properties:
            self.results["stress"] = self._shared.get_stress(atoms)
        self.results["forces"], energy = (
            self._shared.get_forces(atoms),
            self._shared.get_potential_energy(atoms),
        )
        self.results["energy"] = self.results["free_energy"] = energy


def repeats_for(atoms: Atoms, width: float) -> Indices:
    """Along each edge, for a supercell that is at least so many Å from face to face."""
    return np.ceil(width * atoms.cell.reciprocal().lengths() - 1e-6).astype(int)
