"""What all low-rank formats share: a folding, ranks, and the rule for which ranks can be attained."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.base import Parametrization, Point, shapes_of

Ranks: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class LowRank(Parametrization):
    """A format that folds a tensor and then bounds the ranks of some of its unfoldings.

    Args:
        rank: One rank for each unfolding, or a single integer for all of them.
        folding: The shape into which the tensor is first reshaped, in row-major order. By default matrix
            formats set the first half of the axes against the rest, and tensor formats keep the axes.
    """

    rank: int | Ranks
    folding: Shape | None = None

    def __post_init__(self) -> None:
        ranks = positive_integers(self.rank, f"{self.method} rank")
        object.__setattr__(self, "rank", ranks[0] if len(ranks) == 1 else ranks)
        if self.folding is not None:
            object.__setattr__(self, "folding", positive_integers(self.folding, f"{self.method} folding"))

    def folded_shape(self, shape: Shape) -> Shape:
        """The shape that is factorised."""
        folded = tuple(shape) if self.folding is None else self.folding
        if prod(folded) != prod(shape):
            raise InputError(
                f"{self.method}: the folding {folded} holds {prod(folded)} numbers, but a tensor of shape "
                f"{shape} holds {prod(shape)}; choose sizes whose product is {prod(shape)}"
            )
        if len(folded) < 2 or 0 in folded:
            raise InputError(
                f"{self.method}: the shape {folded} cannot be factorised; "
                "give a folding with at least two axes, none of them empty, or keep the block dense"
            )
        return folded

    def ranks(self, shape: Shape) -> Ranks:
        folded = self.folded_shape(shape)
        bounds = self._bounds(folded)
        ranks = (self.rank,) * len(bounds) if isinstance(self.rank, int) else self.rank
        if len(ranks) == len(bounds) and self._lowered(folded, ranks) == ranks:
            return ranks
        place = f"{self.method} rank {_spell(self.rank)} on a {'×'.join(map(str, folded))} tensor"
        if len(ranks) != len(bounds):
            raise InputError(
                f"{place}: {len(ranks)} ranks were given, but it takes {len(bounds)}; "
                f"the largest attainable is {_spell(bounds)}"
            )
        nearest = ranks
        while (lower := self._lowered(folded, nearest)) != nearest:
            nearest = lower
        overall = "" if nearest == bounds else f" below it, and {_spell(bounds)} overall"
        raise InputError(f"{place} cannot be attained; the largest attainable is {_spell(nearest)}{overall}")

    def factor_shapes(self, shape: Shape) -> tuple[Shape, ...]:
        return self._factor_shapes(self.folded_shape(shape), self.ranks(shape))

    def singular_values(self, dense: Array) -> tuple[Array, ...]:
        unfoldings = self._unfoldings(np.reshape(dense, self.folded_shape(np.shape(dense))))
        return tuple(np.asarray(np.linalg.svdvals(matrix)) for matrix in unfoldings)

    @abstractmethod
    def to_tensorly(self, point: Point) -> Any:
        """The folded tensor as tensorly's `CPTensor` (matrix formats), `TTTensor` or `TuckerTensor`."""

    def from_tensorly(self, tensor: Any, shape: Shape | None = None) -> Point:
        """Undo `to_tensorly`. `shape` is the one before folding, by default the tensor's own."""
        expected = self._tensorly_type()
        if not isinstance(tensor, expected):
            raise InputError(f"{self.method} takes a {expected.__name__}, not a {type(tensor).__name__}")
        point = Point(tensor.shape if shape is None else shape, tuple(map(np.array, self._unpack(tensor))))
        if shapes_of(point.factors) != self.factor_shapes(point.shape):
            raise InputError(
                f"{self} has factors of shapes {self.factor_shapes(point.shape)}, but the tensor's are "
                f"{shapes_of(point.factors)}; use the tensor's own ranks, and its shape as the folding"
            )
        return point

    def _fold(self, dense: Array) -> Array:
        """`dense` in the folded shape, once it is known to be fit for decomposing."""
        self.check(np.shape(dense))
        if not np.isfinite(dense).all():
            raise InputError(f"{self.method}: the tensor has non-finite entries; start from finite ones")
        return np.asarray(dense, dtype=np.float64).reshape(self.folded_shape(np.shape(dense)))

    @abstractmethod
    def _bounds(self, folded: Shape) -> Ranks:
        """The ranks of a generic tensor."""

    @abstractmethod
    def _lowered(self, folded: Shape, ranks: Ranks) -> Ranks:
        """Each rank, held to what the shape and the other ranks allow. Attainable ranks stay as they are."""

    @abstractmethod
    def _factor_shapes(self, folded: Shape, ranks: Ranks) -> tuple[Shape, ...]: ...

    @abstractmethod
    def _unfoldings(self, folded: Array) -> list[Array]: ...

    @abstractmethod
    def _tensorly_type(self) -> Any: ...

    @abstractmethod
    def _unpack(self, tensor: Any) -> Sequence[Array]:
        """The factors of a tensorly tensor, in this format's order."""


def enumerate_ranks(like: LowRank, shape: Shape, max_stored: float) -> list[Ranks]:
    """Every attainable rank of a format and its folding that stores at most `max_stored` numbers."""
    folded = like.folded_shape(shape)
    bounds = like._bounds(folded)
    found = [(1,) * len(bounds)]
    for axis, bound in enumerate(bounds):
        # The count rises with every rank, so a choice over budget while later ranks are 1 is dropped early.
        raised = (
            (*ranks[:axis], rank, *ranks[axis + 1 :]) for ranks in found for rank in range(1, bound + 1)
        )
        found = [
            ranks for ranks in raised if sum(map(prod, like._factor_shapes(folded, ranks))) <= max_stored
        ]
    return [ranks for ranks in found if like._lowered(folded, ranks) == ranks]


def positive_integers(value: object, name: str) -> tuple[int, ...]:
    """One integer or several, as a tuple. Floats are refused: they could as well mean a fraction."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    items = items if isinstance(items, tuple | list) else [items]
    if not items or any(isinstance(n, bool) or not isinstance(n, Integral) or int(n) < 1 for n in items):
        raise InputError(f"{name} is {value!r}; use whole numbers of at least 1")
    return tuple(map(int, items))


def _spell(ranks: int | Ranks) -> str:
    return str(ranks) if isinstance(ranks, int) else ",".join(map(str, ranks))
