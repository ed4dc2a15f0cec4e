"""Refuses the structures whose atoms are too close for us to give PACE's energy."""

from typing import NoReturn

import numpy as np

from tnmlip import InputError
from tnmlip.arrays import Indices
from tnmlip.data import Frame, Pairs
from tnmlip_ace.expansion import Expansion


class ShortRange:
    """The first interval of the splines, which PACE refuses too, and the reach of a ZBL repulsion."""

    def __init__(self, species: tuple[str, ...], expansion: Expansion) -> None:
        self._species, step = species, expansion.spline_step
        rows = [
            [(bond.cutoff / int(bond.cutoff / step), bond.inner_cutoff, bond.inner_width) for bond in row]
            for row in expansion.bonds
        ]
        self._first_knot, self._zbl_cutoff, self._zbl_width = np.moveaxis(np.array(rows), -1, 0)
        self._zbl_cutoff *= expansion.inner_kind == "zbl"
        self._safe = max(self._first_knot.max(), self._zbl_cutoff.max())

    def check(self, frame: Frame, types: Indices, pairs: Pairs) -> None:
        squares = np.einsum("ij,ij->i", pairs.vector, pairs.vector)
        if squares.min(initial=np.inf) >= self._safe**2:
            return
        distances, bond = np.sqrt(squares), (types[pairs.centre], types[pairs.neighbour])

        def refuse(pair: int, cause: str) -> NoReturn:
            first, second = (
                f"{atom + 1} ({self._species[types[atom]]})"
                for atom in (pairs.centre[pair], pairs.neighbour[pair])
            )
            raise InputError(
                f"{frame.origin}: atoms {first} and {second} are {distances[pair]:.4g} Å apart, {cause}"
            )

        if (close := distances < self._first_knot[bond]).any():
            refuse(int(close.argmax()), "within the first interval of the splines; move them apart")

        # PACE blends ZBL in according to the one neighbour that is nearest to where the blend is complete.
        depth = self._zbl_cutoff[bond] - distances
        margin, least = self._zbl_width[bond] - depth, np.full(len(types), np.inf)
        np.minimum.at(least, pairs.centre, margin)
        if (blended := (depth > 0) & (margin == least[pairs.centre])).any():
            pair = int(blended.argmax())
            refuse(
                pair,
                f"within rcut_in = {self._zbl_cutoff[bond][pair]:.4g} Å, where inner_cutoff_type zbl is not "
                "supported; leave the structure out, or evaluate it with LAMMPS",
            )
