"""The sum of two formats."""

from dataclasses import dataclass
from math import prod

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.base import Flat, Point
from tnmlip.lowrank.entries import Listed
from tnmlip.lowrank.ranked import LowRank
from tnmlip.lowrank.sparse import Sparse
from tnmlip.lowrank.tables import Sliced

_ROUNDS = 5


@dataclass(frozen=True)
class Sum(Flat):
    """Such as low rank plus sparse. The factors, and the ranks, are those of `first` and then of `second`."""

    first: LowRank
    second: LowRank

    def __post_init__(self) -> None:
        for part in self.parts:
            if not isinstance(part, LowRank) or id(part.storage) != id(part):
                raise InputError(f"a sum cannot have the part {part!r}; use flat formats of a fixed low rank")
        if all(isinstance(part, Sparse) for part in self.parts):
            raise InputError("a sum of two sparse tensors is sparse; use one, with both counts")
        vars(self).update(method="+".join(part.method for part in self.parts), _factor_counts={})

    @property
    def parts(self) -> tuple[LowRank, LowRank]:
        return self.first, self.second

    def separate(self, point: Point) -> list[tuple[LowRank, Point]]:
        """Each part with its own point."""
        counts = vars(self)[
            "_factor_counts"
        ]  # remembered, since PyTorch's compiler cannot follow the search for ranks
        if point.shape not in counts:
            counts[point.shape] = len(self.first.factor_shapes(point.shape))
        count = counts[point.shape]
        return [
            (part, Point(point.shape, factors, point.pattern if isinstance(part, Sparse) else None))
            for part, factors in zip(self.parts, (point.factors[:count], point.factors[count:]), strict=True)
        ]

    @staticmethod
    def joined(first: Point, second: Point) -> Point:
        """The inverse of `separate`."""
        pattern = second.pattern if first.pattern is None else first.pattern
        return Point(first.shape, first.factors + second.factors, pattern)

    def factor_shapes(self, shape: Shape) -> tuple[Shape, ...]:
        return self.first.factor_shapes(shape) + self.second.factor_shapes(shape)

    def ranks(self, shape: Shape) -> tuple[int, ...]:
        return self.first.ranks(shape) + self.second.ranks(shape)

    def free(self, shape: Shape) -> int:
        """An upper bound, since the parts may overlap."""
        return min(sum(part.free(shape) for part in self.parts), prod(shape))

    def pattern_bytes(self, shape: Shape) -> int:
        return sum(part.pattern_bytes(shape) for part in self.parts)

    def decomposes_exactly(self, shape: Shape) -> bool:
        return False

    def decompose(self, dense: Array) -> Point:
        """Each part in turn takes what the other leaves."""
        rest = np.asarray(dense)
        for _ in range(_ROUNDS):
            first = self.first.decompose(rest)
            second = self.second.decompose(dense - self.first.to_dense(first))
            rest = dense - self.second.to_dense(second)
        return self.joined(first, second)

    def to_dense(self, point: Point) -> Array:
        first, second = (part.to_dense(own) for part, own in self.separate(point))
        return first + second

    def _parts(self, point: Point, dtype: type = float) -> list[Sliced | Listed]:
        first, second = (part._parts(own, dtype) for part, own in self.separate(point))
        return first + second if first and second else []

    def pull_back(self, point: Point, gradient: Array) -> Array:
        return np.concatenate([part.pull_back(own, gradient) for part, own in self.separate(point)], axis=-1)

    def differential(self, point: Point, tangent: Array) -> Array:
        changes = np.split(tangent, [self.first.stored(point.shape)], axis=-1)
        first, second = (
            part.differential(own, change)
            for (part, own), change in zip(self.separate(point), changes, strict=True)
        )
        return first + second
