"""Works in the factors where only a small part of a large tensor matters."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array, Indices, Shape
from tnmlip.lowrank.base import Flat, Point
from tnmlip.lowrank.dense import Dense
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.ranked import LowRank
from tnmlip.lowrank.sparse import Sparse, pattern_of
from tnmlip.lowrank.sum import Sum

_CHUNK = 2**22  # numbers in a stack of whole gradients

Piece = tuple[Indices, Array]
"""Some coordinates, and a gradient in them for each member of a stack; shape (coordinates, stack)."""


class Entries(NamedTuple):
    """Some entries of a tensor, and the smallest sub-tensor that has them all.

    Attributes:
        flat: Their places in the flattened tensor.
        indices: For each axis, those that the sub-tensor has.
        places: Their places in the flattened sub-tensor; None if they are all of it, in order.
    """

    flat: Indices
    indices: tuple[Indices, ...]
    places: Indices | None

    @classmethod
    def of(cls, flat: Indices, shape: Shape) -> "Entries":
        indices, within = zip(
            *(np.unique(each, return_inverse=True) for each in np.unravel_index(flat, shape)), strict=True
        )
        places = np.ravel_multi_index(within, [*map(len, indices)])
        is_all = np.array_equal(places, np.arange(prod(map(len, indices))))
        return cls(flat, indices, None if is_all else places)


def as_network(kind: Flat, point: Point) -> tuple[Diagram, list[Array]] | None:
    """The point as a network over the tensor's own axes, if it is one."""
    if not isinstance(kind, LowRank) or type(kind).diagram is LowRank.diagram:
        return None
    return kind.diagram(len(kind.folded_shape(point.shape))).unfolded(point.factors, point.shape)


class Slicer:
    """Pulls back gradients that have few entries, at a cost that does not grow with the rest of the tensor.

    Args:
        first: The number of the point's first coordinate.
        dtype: Of the gradients. A network's products are then taken in it too.
    """

    def __init__(self, kind: Flat, point: Point, first: int = 0, dtype: type = float) -> None:
        self._kind, self._point, self._first = kind, point, first
        self._network, self._parts = as_network(kind, point), list[Slicer]()
        for part, own in kind.separate(point) if isinstance(kind, Sum) else ():
            self._parts.append(Slicer(part.storage, own, first, dtype))
            first += part.stored(point.shape)
        if self._network:
            self._network = self._network[0], [factor.astype(dtype) for factor in self._network[1]]
        self._coordinates = []
        for factor in self._network[1] if self._network else ():
            self._coordinates.append(first + np.arange(factor.size).reshape(factor.shape))
            first += factor.size

    def pull_back(self, entries: Entries, gradients: Array) -> list[Piece]:
        """`gradients` has the shape (entries, stack). Coordinates that are in no piece have a zero gradient."""
        if self._parts:
            return [piece for part in self._parts for piece in part.pull_back(entries, gradients)]
        if self._network:
            return self._through_slices(*self._network, entries, gradients)
        if isinstance(self._kind, Dense):
            return [(self._first + entries.flat, gradients)]
        if isinstance(self._kind, Sparse):
            pattern = pattern_of(self._point)
            places = np.minimum(np.searchsorted(pattern, entries.flat), len(pattern) - 1)
            kept = pattern[places] == entries.flat
            return [(self._first + places[kept], gradients[kept])]
        return [self._through_whole(entries, gradients)]

    def _through_slices(
        self, diagram: Diagram, factors: Sequence[Array], entries: Entries, gradients: Array
    ) -> list[Piece]:
        shape, stack = [*map(len, entries.indices)], gradients.shape[1]
        if entries.places is not None:
            gradients, given = np.zeros((prod(shape), stack), gradients.dtype), gradients
            gradients[entries.places] = given
        slices, coordinates = list(factors), list(self._coordinates)
        for axis, indices in enumerate(entries.indices):
            for k in diagram.holders(axis) if len(indices) < self._point.shape[axis] else ():
                position = diagram.inputs[k].index(axis)
                slices[k], coordinates[k] = (
                    slices[k].take(indices, position),
                    coordinates[k].take(indices, position),
                )
        parts = diagram.contraction(slices).pull_back(gradients.reshape(*shape, stack))
        return [(own.ravel(), part.reshape(-1, stack)) for own, part in zip(coordinates, parts, strict=True)]

    def _through_whole(self, entries: Entries, gradients: Array) -> Piece:
        """For a format that is no network over the tensor's axes."""
        shape, stack, pulled = self._point.shape, gradients.shape[1], []
        for chunk in np.array_split(gradients.T, min(stack, 1 + stack * prod(shape) // _CHUNK)):
            whole = np.zeros((len(chunk), prod(shape)))
            whole[:, entries.flat] = chunk
            pulled.append(self._kind.pull_back(self._point, whole.reshape(-1, *shape)))
        columns = np.concatenate(pulled).T
        touched = np.flatnonzero(columns.any(axis=1))
        return self._first + touched, columns[touched]
