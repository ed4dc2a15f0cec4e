"""Grimme's D3 dispersion with Becke-Johnson damping, by the dftd3 library. Like most DFT codes it has no triples."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from ase.geometry import complete_cell
from ase.units import Bohr, Hartree

from tnmlip.adapter import Prediction
from tnmlip.arrays import VOIGT, Array
from tnmlip.data import Frame
from tnmlip.errors import InputError
from tnmlip.terms.term import Term

CUTOFFS = 16.0, 12.0
"""In Å: of the pairs, and of the count of an atom's neighbours. Further pairs add a nearly constant hundredth."""


class Dispersion(Term):
    """For the functional of that name, such as "pbe"."""

    name, steps = "dispersion", 40

    def __init__(self, species: tuple[str, ...], functional: str) -> None:
        self.species, self.functional = species, str(functional).lower()
        try:
            from dftd3.interface import RationalDampingParam
        except ImportError:
            raise InputError(
                "dispersion needs dftd3; install tnmlip with its extra: pip install '.[dispersion]'"
            ) from None
        try:
            self._damping = RationalDampingParam(method=self.functional, atm=False)
        except RuntimeError:
            raise InputError(
                f"D3(BJ) knows no functional {functional!r}; give one such as pbe, pbesol or b3lyp"
            ) from None
        self._known: WeakKeyDictionary[Frame, Prediction] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Dispersion, (self.species, self.functional)

    def settings(self) -> dict[str, Any]:
        return {"functional": self.functional}

    def prepare(self, frames: Any) -> Prediction:
        """A fit meets the same frames in several of its sums."""
        for frame in (frame for frame in frames if frame not in self._known):
            self._known[frame] = self.at(np.zeros(0), frame)
        return Prediction(*map(np.concatenate, zip(*(self._known[frame] for frame in frames), strict=True)))

    def at(self, values: Array, frame: Frame) -> Prediction:
        """The library gives no site energies, so the atoms share the energy evenly."""
        from dftd3.interface import DispersionModel

        if not len(frame):
            return Prediction(np.zeros(1), np.zeros((0, 3)), np.zeros((1, 6)), np.zeros(0))
        cell, positions = _closed_cell(frame), frame.positions
        if cell is not None:
            positions = positions @ np.linalg.inv(cell) % 1 @ cell
        try:
            periodic = () if cell is None else (cell / Bohr, np.ones(3, dtype=bool))
            model = DispersionModel(frame.numbers, positions / Bohr, *periodic)
            model.set_realspace_cutoff(CUTOFFS[0] / Bohr, CUTOFFS[0] / Bohr, CUTOFFS[1] / Bohr)
            found = model.get_dispersion(self._damping, grad=True)
        except RuntimeError as error:
            raise InputError(f"{frame.origin}: dftd3 refuses it: {error}") from None
        energy, virial = Hartree * found["energy"].reshape(1), -Hartree * found["virial"][VOIGT]
        sites = np.repeat(energy / len(frame), len(frame))
        return Prediction(energy, -Hartree / Bohr * found["gradient"], virial[None], sites)


def _closed_cell(frame: Frame) -> Array | None:
    """The library repeats a cell every way or none, so an open direction gets a vacuum."""
    if not any(frame.pbc):
        return None
    periodic = np.array(frame.pbc)[:, None]
    cell = np.asarray(complete_cell(frame.cell * periodic))
    return np.where(
        periodic, cell, cell * (np.ptp(frame.positions @ cell.T, axis=0) + 2 * CUTOFFS[0])[:, None]
    )
