"""Refuses the structures whose atoms are too close for PACE."""

import numpy as np

from tnmlip import InputError
from tnmlip.arrays import Indices
from tnmlip.data import Frame, Pairs
from tnmlip_ace.expansion import Expansion


class ShortRange:
    """The first interval of the splines."""

    def __init__(self, species: tuple[str, ...], expansion: Expansion) -> None:
        self._species, step = species, expansion.spline_step
        self._first_knot = np.array(
            [[bond.cutoff / int(bond.cutoff / step) for bond in row] for row in expansion.bonds]
        )
        self.reach = float(self._first_knot.max())

    def check(self, frame: Frame, types: Indices, pairs: Pairs) -> None:
        squares = np.einsum("ij,ij->i", pairs.vector, pairs.vector)
        if squares.min(initial=np.inf) >= self.reach**2:
            return
        if (close := squares < self._first_knot[types[pairs.centre], types[pairs.neighbour]] ** 2).any():
            pair = int(close.argmax())
            first, second = (
                f"{atom + 1} ({self._species[types[atom]]})"
                for atom in (pairs.centre[pair], pairs.neighbour[pair])
            )
            raise InputError(
                f"{frame.origin}: atoms {first} and {second} are {np.sqrt(squares[pair]):.4g} Å apart, "
                "within the first interval of the splines; move them apart"
            )
