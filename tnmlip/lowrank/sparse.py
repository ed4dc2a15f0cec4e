"""A tensor of which only some entries are kept."""

from math import prod
from typing import Any

import numpy as np

from tnmlip.arrays import Array, Indices, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.base import Flat, Point, library_of, stack_shape
from tnmlip.lowrank.entries import Listed
from tnmlip.lowrank.ranked import LowRank, Ranks
from tnmlip.lowrank.tables import Sliced

INDEX_BYTES = 4


class Sparse(LowRank, Flat):
    """The one factor has `count` entries, and the point's `pattern` says where they lie. The others are zero.

    Decomposing or truncating chooses the pattern, and steps keep it. `count` takes the place of a rank.
    """

    method = "sparse"

    def __init__(
        self, count: int | Ranks | None = None, *, max_count: int | None = None, keep: float | None = None
    ) -> None:
        super().__init__(count, max_rank=max_count, keep=keep)

    def __repr__(self) -> str:
        return f"Sparse({self._arguments(skipped=('folding',)).replace('rank', 'count')})"

    def folded_shape(self, shape: Shape) -> Shape:
        return tuple(shape)

    def free(self, shape: Shape) -> int:
        return self.stored(shape)

    def pattern_bytes(self, shape: Shape) -> int:
        return int(_pattern_bytes(shape, self.stored(shape)))

    def decompose(self, dense: Array) -> Point:
        """The largest entries."""
        entries = self._fold(dense).ravel()
        pattern = np.sort(np.argsort(-np.abs(entries), kind="stable")[: self.stored(np.shape(dense))])
        return Point(np.shape(dense), (entries[pattern],), pattern)

    def to_dense(self, point: Point) -> Array:
        values: Any = point.factors[0]
        pattern, size = pattern_of(point), prod(point.shape)
        if hasattr(
            values, "index_copy"
        ):  # PyTorch's, whose compiler can follow a pattern that is a tensor too
            places = library_of(values).as_tensor(pattern, device=values.device).long()
            return values.new_zeros(size).index_copy(0, places, values).reshape(point.shape)
        if library := library_of(values):  # JAX cannot assign, but it can gather
            sources = np.full(size, len(pattern))
            sources[pattern] = np.arange(len(pattern))
            return library.concatenate([values, library.zeros_like(values[:1])])[sources].reshape(point.shape)
        return self.differential(point, values)

    def pull_back(self, point: Point, gradient: Array) -> Array:
        return gradient.reshape(*stack_shape(gradient, point.shape), -1)[..., pattern_of(point)]

    def differential(self, point: Point, tangent: Array) -> Array:
        change = np.zeros((*tangent.shape[:-1], prod(point.shape)))
        change[..., pattern_of(point)] = tangent
        return change.reshape((*tangent.shape[:-1], *point.shape))

    def _parts(self, point: Point, dtype: type = float) -> list[Sliced | Listed]:
        return [Listed(point.factors[0], pattern_of(point))]

    def _bounds(self, folded: Shape) -> Ranks:
        return (prod(folded),)

    def _lowered(self, folded: Shape, ranks: Ranks) -> Ranks:
        return (min(prod(folded), *ranks),)

    def _factor_shapes(self, folded: Shape, ranks: Ranks) -> tuple[Shape, ...]:
        return (ranks,)

    def _footprint(self, folded: Shape, ranks: Ranks) -> float:
        return ranks[0] + _pattern_bytes(folded, ranks[0]) / 8


def pattern_of(point: Point) -> Indices:
    """The point's pattern, which it must have."""
    if point.pattern is None:
        raise InputError("a sparse point needs its pattern; make it as Point(shape, factors, other.pattern)")
    return point.pattern


def _pattern_bytes(shape: Shape, count: int) -> int:
    """A bit for every entry, or an index for each that is kept, whichever is less."""
    return np.minimum(-(-prod(shape) // 8), INDEX_BYTES * count)
