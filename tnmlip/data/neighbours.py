"""Neighbour lists for any cell.

The atoms and their nearby periodic images are sorted by cubic bins as wide as the cutoff. Only occupied
bins exist, so vacuum costs nothing, and the candidates of each atom are counted before any is listed.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnmlip import limits
from tnmlip.arrays import Array, Indices
from tnmlip.data.checks import check_geometry
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError

_BATCH = 2**15
"""Candidate pairs that are tested at once: few enough to stay in the cache."""

_MARGIN = 1e-6
"""Å. The search reaches this far beyond the cutoff, so that rounding in it loses no pair."""

_SKEWED = 1_000
"""Copies of the cell beyond which it pays to look for shorter lattice vectors."""

_COLUMNS = np.array([(x, y, 0) for x in (-1, 0, 1) for y in (-1, 0, 1)])
"""The 27 bins around an atom, as nine columns along z. A column is one run of the sorted points."""


class Pairs(NamedTuple):
    """Every ordered pair within the cutoff, periodic images included, sorted by centre.

    Attributes:
        centre: Shape (pairs,).
        neighbour: Shape (pairs,).
        shift: The neighbour's image, in lattice vectors, shape (pairs, 3).
        vector: x_neighbour − x_centre + shift @ cell, shape (pairs, 3).
    """

    centre: NDArray[np.int32]
    neighbour: NDArray[np.int32]
    shift: NDArray[np.int32]
    vector: Array


def neighbour_list(frame: Frame, cutoff: float) -> Pairs:
    """The pairs closer than `cutoff`. The same frame always gives the same order.

    Raises:
        InputError: The cell is degenerate, two atoms coincide, or an atom has too many neighbours.
    """
    batches = list(pair_batches(frame, cutoff))
    return batches[0] if len(batches) == 1 else Pairs(*map(np.concatenate, zip(*batches, strict=True)))


def pair_batches(frame: Frame, cutoff: float, *, allow_coincident: bool = False) -> Iterator[Pairs]:
    """`neighbour_list` in pieces of a few centres each, for work that need not hold it whole."""
    search = Bins(frame, cutoff, allow_coincident=allow_coincident)
    busiest = int(search.candidates.argmax())
    if search.candidates[busiest] > limits.MAX_NEIGHBOURS:
        search.pairs(busiest, busiest + 1)  # a frame that is too crowded most likely fails here, and at once
    batch_of_atom = search.candidates.cumsum() // _BATCH
    starts = np.flatnonzero(batch_of_atom[1:] != batch_of_atom[:-1]) + 1
    for start, stop in pairwise([0, *starts.tolist(), len(frame)]):
        yield search.pairs(start, stop)


class Bins:
    """A frame's points (its atoms and their images) in the order of their bins."""

    def __init__(self, frame: Frame, cutoff: float, *, allow_coincident: bool = False) -> None:
        if not limits.MIN_DISTANCE <= cutoff <= limits.MAX_COORDINATE:
            raise InputError(f"the cutoff is {cutoff}; give a positive distance in Å, such as 5")
        check_geometry(frame)
        self.frame, self.cutoff, self.allow_coincident = frame, cutoff, allow_coincident
        self.positions = np.asarray(frame.positions, dtype=float)
        self.home_shifts, atoms, shifts = _images(frame, cutoff + _MARGIN)
        # Coordinates lie along the first axis, where NumPy gathers and sums them fastest.
        self.homes = np.ascontiguousarray((self.positions + self.home_shifts @ frame.cell).T)
        points = np.ascontiguousarray((self.positions.take(atoms, axis=0) + shifts @ frame.cell).T)

        corner = points.min(axis=1, keepdims=True)
        extent = (points - corner).max()
        width = max(cutoff + _MARGIN, extent / 2**20)  # wider bins keep the keys within 64 bits
        side = int(extent / width) + 3
        strides = np.array([side**2, side, 1])
        keys = strides @ ((points - corner) / width).astype(np.int64)
        order = keys.argsort(kind="stable")
        keys, self.points = keys[order], points.take(order, axis=1)
        self.atoms, self.shifts = atoms[order], shifts.take(order, axis=0)

        columns = (_COLUMNS @ strides)[:, None] + strides @ ((self.homes - corner) / width).astype(np.int64)
        self.run_starts = keys.searchsorted(columns - 1).T
        self.run_lengths = keys.searchsorted(columns + 2).T - self.run_starts
        self.candidates = self.run_lengths.sum(axis=1)

    @property
    def centres(self) -> Indices:
        """The points that are the atoms themselves, brought into the cell."""
        return np.flatnonzero((self.shifts == self.home_shifts.take(self.atoms, axis=0)).all(axis=1))

    def pairs(self, start: int, stop: int) -> Pairs:
        """The pairs whose centres are the atoms from `start` up to `stop`."""
        lengths, counts = self.run_lengths[start:stop].ravel(), self.candidates[start:stop]
        ends = lengths.cumsum()
        point = (self.run_starts[start:stop].ravel() - ends + lengths).repeat(lengths) + np.arange(ends[-1])
        offsets = self.points.take(point, axis=1) - self.homes[:, start:stop].repeat(counts, axis=1)
        near = np.flatnonzero(np.einsum("ij,ij->j", offsets, offsets) < (self.cutoff + _MARGIN) ** 2)
        centre, point = np.arange(start, stop, dtype=np.int32).repeat(counts)[near], point[near]

        # The vectors come from the given positions, so that a pair and its reverse are exact opposites.
        neighbour = self.atoms[point]
        shift = self.shifts.take(point, axis=0) - self.home_shifts.take(centre, axis=0)
        vector = self.positions.take(neighbour, axis=0) - self.positions.take(centre, axis=0)
        vector += shift @ self.frame.cell
        squares = np.einsum("ij,ij->i", vector, vector)
        kept = np.flatnonzero((squares < self.cutoff**2) & ((neighbour != centre) | (squares > 0)))
        pairs = Pairs(
            centre[kept],
            neighbour[kept],
            shift.take(kept, axis=0).astype(np.int32),
            vector.take(kept, axis=0),
        )
        if len(kept):
            self._check(pairs, squares[kept])
        return pairs

    def _check(self, pairs: Pairs, squares: Array) -> None:
        closest = squares.argmin()
        if squares[closest] < limits.MIN_DISTANCE**2 and not self.allow_coincident:
            first, second = sorted((pairs.centre[closest] + 1, pairs.neighbour[closest] + 1))
            raise InputError(
                f"{self.frame.origin}: atoms {first} and {second} coincide (closer than "
                f"{limits.MIN_DISTANCE:g} Å, perhaps across the cell); remove one of them"
            )
        if np.bincount(pairs.centre - pairs.centre[0]).max() > limits.MAX_NEIGHBOURS:
            raise InputError(
                f"{self.frame.origin}: an atom has more than the limit of {limits.MAX_NEIGHBOURS} neighbours "
                f"within {self.cutoff:g} Å; check that the cell, the positions and the cutoff are in Å"
            )


def _images(frame: Frame, reach: float) -> tuple[Array, Indices, Array]:
    """Every image of an atom that lies in the cell or within `reach` of it.

    Returns:
        The shift that brings each atom into the cell, then the atom and the shift of each image.
        Shifts are whole numbers of lattice vectors.
    """
    atoms = np.arange(len(frame), dtype=np.int32)
    basis = np.eye(3).compress(frame.pbc, axis=0)
    dual, depths = _dual(basis @ frame.cell, reach)
    if (1 + 2 * depths).prod() > _SKEWED:
        from ase.geometry import minkowski_reduce

        basis = basis @ minkowski_reduce(frame.cell, frame.pbc)[1]
        dual, depths = _dual(basis @ frame.cell, reach)
    if len(frame) * ((1 + 2 * depths).prod() - limits.MAX_IMAGES_PER_ATOM) > limits.FREE_IMAGES:
        raise InputError(
            f"{frame.origin}: the cell is so small that its atoms have too many neighbours within "
            f"{reach:.4g} Å; check that the cell, the positions and the cutoff are in Å"
        )

    fractions = frame.positions @ dual
    shifts = home_shifts = -np.floor(fractions)
    centred = fractions + home_shifts - 0.5
    for axis, depth in enumerate(depths.tolist()):
        steps = np.arange(-int(depth) - 1, int(depth) + 2)
        image, step = np.nonzero(np.abs(centred[:, axis][atoms, None] + steps) <= 0.5 + depth)
        atoms, shifts = atoms[image], shifts.take(image, axis=0)
        shifts[:, axis] += steps[step]
    return home_shifts @ basis, atoms, shifts @ basis


def _dual(lattice: Array, reach: float) -> tuple[Array, Array]:
    """The matrix that gives fractional coordinates, and `reach` as a fraction of each height of the cell."""
    dual = np.asarray(np.linalg.inv(lattice) if len(lattice) == 3 else np.linalg.pinv(lattice), dtype=float)
    return dual, reach * np.sqrt((dual**2).sum(axis=0))
