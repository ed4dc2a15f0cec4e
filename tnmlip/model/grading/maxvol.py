"""Rows of nearly maximal volume, from a tall matrix that is only ever seen in pieces."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.blas import dger

from tnmlip.arrays import Array, Indices

BOUND = 1.001
"""No row needs a larger coefficient in the chosen ones."""


class Rows(NamedTuple):
    """Rows of the matrix, each with a number of the caller's."""

    values: Array
    owners: Indices

    def joined(self, other: "Rows") -> "Rows":
        return Rows(np.vstack([self.values, other.values]), np.concatenate([self.owners, other.owners]))

    def taken(self, which: Indices) -> "Rows":
        return Rows(self.values[which], self.owners[which])


def maxvol(pieces: Callable[[], Iterable[Rows]], width: int) -> Rows:
    """`width` rows, in which every other has coefficients of at most `BOUND`. The matrix must have full rank.

    Pivoted QR gives the start. Then each pass over the pieces swaps in what exceeds the bound, until one finds
    nothing. Neither step depends on the basis of the columns, as long as that is orthonormal.
    """
    chosen = Rows(np.empty((0, width)), np.empty(0, dtype=int))
    for piece in pieces():
        chosen = chosen.joined(piece)
        chosen = chosen.taken(qr(chosen.values.T, mode="r", pivoting=True, check_finite=False)[1][:width])
    inverse, swaps = np.linalg.inv(chosen.values), 1
    while swaps:
        swaps = 0
        for piece in pieces():
            coefficients = piece.values @ inverse
            beyond = np.flatnonzero(np.abs(coefficients).max(axis=1) > BOUND)
            if len(beyond):
                places = _swapped(np.vstack([np.eye(width), coefficients[beyond]]))
                swaps += int((places >= width).sum())
                chosen = chosen.joined(piece.taken(beyond)).taken(places)
                inverse = np.linalg.inv(chosen.values)
    return chosen


def _swapped(coefficients: Array) -> Indices:
    """Which rows to choose, given all rows' coefficients in the first ones. Each swap raises the volume."""
    places = np.arange(coefficients.shape[1])
    while True:
        row, column = divmod(int(np.abs(coefficients).argmax()), len(places))
        pivot = coefficients[row, column]
        if abs(pivot) <= BOUND:
            return places
        places[column], change = row, coefficients[row].copy()
        change[column] -= 1
        old = coefficients[:, column].copy()
        coefficients = dger(-1 / pivot, change, old, a=coefficients.T, overwrite_a=True).T
