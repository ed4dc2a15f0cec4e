"""Some entries of a tensor."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tnmlip.arrays import Array, Indices, Shape
from tnmlip.errors import InputError

Piece: TypeAlias = tuple[Indices, Array]
"""Some coordinates, and a gradient in them for each member of a stack; shape (coordinates, stack)."""


class Entries:
    """Some entries of a tensor of this shape. They may come in any order, and more than once.

    Attributes:
        indices: A row for each entry, counted from 0; shape (count, axes).
    """

    def __init__(self, indices: ArrayLike, shape: Shape) -> None:
        self.indices: Indices = np.asarray(indices)
        self.shape, found = tuple(shape), self.indices
        if found.dtype.kind not in "iu" or found.shape[1:] != (len(shape),) or not found.size:
            raise InputError(
                f"the entries are {found.dtype} of shape {found.shape}; give whole numbers of shape "
                f"(count, {len(shape)}) with at least one row, as np.argwhere(mask) does"
            )
        if len(outside := np.nonzero((found < 0) | (found >= shape))[0]):
            raise InputError(
                f"entry {outside[0]} is {found[outside[0]].tolist()}, outside the shape {self.shape}; count from 0"
            )
        self._keys, self._folded = dict[tuple[int, ...], Indices](), dict[Shape, Self]()

    @classmethod
    def of(cls, flat: Indices, shape: Shape) -> Self:
        """From their places in the flattened tensor."""
        indices = np.column_stack(np.unravel_index(flat, shape))
        return cls(indices.astype(np.min_scalar_type(-max(shape))), shape)  # a fit keeps thousands of these

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def flat(self) -> Indices:
        """Their places in the flattened tensor."""
        return np.ravel_multi_index(tuple(self.indices.T), self.shape)

    @cached_property
    def used(self) -> tuple[Indices, ...]:
        """For each axis, the indices that occur. They span the smallest sub-tensor that has all the entries."""
        return tuple(np.flatnonzero(np.bincount(column.astype(np.intp))) for column in self.indices.T)

    @cached_property
    def is_block(self) -> bool:
        """Whether they are that whole sub-tensor, in order."""
        is_full = prod(map(len, self.used)) == len(self)
        return is_full and np.array_equal(self._places(range(len(self.shape))), np.arange(len(self)))

    def keys(self, axes: tuple[int, ...]) -> Indices:
        """Each entry's place in a flattened table over the used indices of these axes."""
        if axes not in self._keys:
            self._keys[axes] = self._places(axes)
        return self._keys[axes]

    def folded(self, shape: Shape) -> Self:
        """The same entries, once the tensor is reshaped."""
        if shape not in self._folded and shape != self.shape:
            self._folded[shape] = self.of(self.flat, shape)
        return self._folded.get(shape, self)

    def spread(self, values: Array) -> Array:
        """The whole tensors that have these values, shape (..., count), and zeros elsewhere."""
        whole = np.zeros((*values.shape[:-1], prod(self.shape)))
        np.add.at(whole.T, self.flat, values.T)
        return whole.reshape(*values.shape[:-1], *self.shape)

    def _places(self, axes: Sequence[int]) -> Indices:
        places = np.zeros(len(self), np.intp)
        for axis in axes:
            within = np.searchsorted(self.used[axis], np.arange(self.shape[axis]))
            places = places * len(self.used[axis]) + within[self.indices[:, axis]]
        return places


class Listed(NamedTuple):
    """A tensor that stores the entries at the flat places of `pattern`, or all of them."""

    stored: Array
    pattern: Indices | None

    @property
    def size(self) -> int:
        return self.stored.size

    def values(self, entries: Entries) -> Array:
        return self.jacobian(entries) @ self.stored.ravel()

    def pull_back(self, entries: Entries, gradients: Array) -> list[Piece]:
        kept, places = self._found(entries)
        return [(places, gradients[kept])]

    def jacobian(self, entries: Entries) -> Any:
        from scipy.sparse import csr_array

        kept, places = self._found(entries)
        rows = np.arange(len(entries))[kept]
        return csr_array((np.ones(len(rows)), (rows, places)), (len(entries), self.size))

    def preconditioned(self, vectors: Array) -> Array:
        return vectors

    def _found(self, entries: Entries) -> tuple[Any, Indices]:
        if self.pattern is None:
            return slice(None), entries.flat
        places = np.minimum(np.searchsorted(self.pattern, entries.flat), len(self.pattern) - 1)
        kept = self.pattern[places] == entries.flat
        return kept, places[kept]
