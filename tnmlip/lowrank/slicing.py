"""Stacks of gradients that touch few slices of a tensor, pulled back to the few coordinates that they change."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from tnmlip.arrays import Array
from tnmlip.lowrank.base import Parametrization, Point
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.entries import Entries, Piece
from tnmlip.lowrank.ranked import LowRank

__all__ = ["Entries", "Piece", "Slicer", "as_network"]

_CHUNK = 2**22  # numbers in a stack of gradients


def as_network(kind: Parametrization, point: Point) -> tuple[Diagram, list[Array]] | None:
    """The point as a network over the tensor's own axes, if it is one."""
    return kind._network(point, point.shape) if isinstance(kind, LowRank) else None


class Slicer:
    """A point's derivatives at some entries. Only those of a flat format touch few coordinates.

    Args:
        first: The number of the point's first coordinate.
        dtype: Of the gradients. A network's products are then taken in it too.
    """

    def __init__(self, kind: Parametrization, point: Point, first: int = 0, dtype: type = float) -> None:
        self._kind, self._point, self._parts = kind, point, kind._parts(point, dtype) if kind.is_flat else []
        self._firsts = np.cumsum([first, *(part.size for part in self._parts)])

    def pull_back(self, entries: Entries, gradients: Array) -> list[Piece]:
        """`gradients` has the shape (entries, stack). Coordinates that are in no piece have a zero gradient."""
        if self._parts:
            pieces = [part.pull_back(entries, gradients) for part in self._parts]
            return [(self._firsts[k] + own, rows) for k, each in enumerate(pieces) for own, rows in each]
        length = 1 + _CHUNK // prod(entries.shape)
        chunks = np.split(gradients.T, range(length, gradients.shape[1], length))
        columns = np.vstack([self._kind.pull_back_entries(self._point, entries, each) for each in chunks]).T
        touched = np.flatnonzero(columns.any(axis=1))
        return [(self._firsts[0] + touched, columns[touched])]

    def jacobian(self, entries: Entries) -> Any:
        """A sparse matrix of shape (entries, the point's coordinates)."""
        from scipy.sparse import csr_array, hstack, vstack

        if self._parts:
            return hstack([part.jacobian(entries) for part in self._parts], format="csr")
        length = min(1 + _CHUNK // prod(entries.shape), 256)
        runs = np.split(entries.indices, range(length, len(entries), length))
        pull_back = partial(self._kind.pull_back_entries, self._point)
        return vstack([csr_array(pull_back(Entries(run, entries.shape), np.eye(len(run)))) for run in runs])
