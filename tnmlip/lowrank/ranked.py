"""What all low-rank formats share: a folding, ranks, and the rule for which ranks can be attained."""

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import lru_cache
from math import prod
from numbers import Integral, Real
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.base import Parametrization, Point, as_numpy, library_of, shapes_of
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.entries import Listed
from tnmlip.lowrank.tables import Sliced

Ranks: TypeAlias = tuple[int, ...]

_MOST_LISTED = 2_000_000


@dataclass(frozen=True)
class LowRank(Parametrization):
    """A format that folds a tensor and then bounds the ranks of some of its unfoldings.

    Args:
        rank: One rank for each unfolding, or a single integer for all of them.
        folding: The shape into which the tensor is first reshaped, in row-major order. By default matrix
            formats set the first half of the axes against the rest, and tensor formats keep the axes.
        max_rank: Instead of `rank`, the highest attainable ranks up to these.
        keep: Instead of `rank`, the highest ranks, as even as can be, that store this share of the entries at most.
    """

    rank: int | Ranks | None = None
    folding: Shape | None = None
    _: KW_ONLY
    max_rank: int | Ranks | None = field(default=None, repr=False)
    keep: float | None = field(default=None, repr=False)

    _is_network: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """A diagram that a class inherits says nothing of a product that it defines anew."""
        cls._is_network = "diagram" in vars(cls) or (cls._is_network and "to_dense" not in vars(cls))

    def __post_init__(self) -> None:
        for name in ("rank", "max_rank"):
            if getattr(self, name) is not None or self.rank is self.max_rank is self.keep:
                ranks = positive_integers(getattr(self, name), f"{self.method} {name}")
                object.__setattr__(self, name, ranks[0] if len(ranks) == 1 else ranks)
        if [self.rank, self.max_rank, self.keep].count(None) != 2:
            raise InputError(f"{self.method} takes one of rank, max_rank and keep; give one, such as rank=2")
        if self.keep is not None and not (isinstance(self.keep, Real) and 0 < self.keep <= 1):
            raise InputError(f"{self.method} keep is {self.keep!r}; give a share such as 0.5")
        if self.folding is not None:
            object.__setattr__(self, "folding", positive_integers(self.folding, f"{self.method} folding"))

    def __repr__(self) -> str:
        return f"{type(self).__qualname__}({self._arguments()})"

    def _arguments(self, skipped: Collection[str] = ()) -> str:
        unused = [name for name in ("rank", "max_rank", "keep") if getattr(self, name) is None]
        names = [each.name for each in fields(self) if each.name not in (*skipped, *unused)]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def with_rank(self, rank: int | Ranks) -> Self:
        """The same format at another rank."""
        other = copy(self)
        vars(other).update(rank=rank, max_rank=None, keep=None)
        other.__post_init__()
        return other

    def diagram(self, order: int) -> Diagram:
        """The format as a tensor network, on a folded tensor with that many axes."""
        raise NotImplementedError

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
        if (asked := self.rank or self.max_rank) is None:
            return self._kept_ranks(shape)
        bounds = self._bounds(folded)
        ranks = (asked,) * len(bounds) if isinstance(asked, int) else asked
        if len(ranks) == len(bounds) and (
            (nearest := self._attainable_below(folded, ranks)) == ranks or self.max_rank
        ):
            return nearest
        place = f"{self.method} rank {_spell(asked)} on a {'×'.join(map(str, folded))} tensor"
        if len(ranks) != len(bounds):
            raise InputError(
                f"{place}: {len(ranks)} ranks were given, but it takes {len(bounds)}; "
                f"the largest attainable is {_spell(bounds)}"
            )
        overall = "" if nearest == bounds else f" below it, and {_spell(bounds)} overall"
        raise InputError(f"{place} cannot be attained; the largest attainable is {_spell(nearest)}{overall}")

    def factor_shapes(self, shape: Shape) -> tuple[Shape, ...]:
        return self._factor_shapes(self.folded_shape(shape), self.ranks(shape))

    def singular_values(self, dense: Array) -> tuple[Array, ...]:
        unfoldings = self._unfoldings(np.reshape(dense, self.folded_shape(np.shape(dense))))
        return tuple(np.asarray(np.linalg.svdvals(matrix)) for matrix in unfoldings)

    def to_tensorly(self, point: Point) -> Any:
        """The folded tensor as a `CPTensor` (for matrices too), `TTTensor` or `TuckerTensor` of tensorly's backend."""
        return self._tensorly_type()(self._for_tensorly(point))

    def from_tensorly(self, tensor: Any, shape: Shape | None = None) -> Point:
        """Undo `to_tensorly`. `shape` is the one before folding, by default the tensor's own."""
        expected = self._tensorly_type()
        if not isinstance(tensor, expected):
            raise InputError(f"{self.method} takes a {expected.__name__}, not a {type(tensor).__name__}")
        factors = tuple(as_numpy(factor).copy() for factor in self._unpack(tensor))
        point = Point(tensor.shape if shape is None else shape, factors)
        if shapes_of(point.factors) != self.factor_shapes(point.shape) and not self.can_augment(point):
            raise InputError(
                f"{self} has factors of shapes {self.factor_shapes(point.shape)}, but the tensor's are "
                f"{shapes_of(point.factors)}; use the tensor's own ranks, and its shape as the folding"
            )
        return point

    def _network(self, point: Point, shape: Shape) -> tuple[Diagram, list[Array]] | None:
        """The point as a network with the axes of `shape`, if it is one."""
        if not self._is_network:
            return None
        return self.diagram(len(self.folded_shape(point.shape))).unfolded(point.factors, shape)

    def _parts(self, point: Point, dtype: type = float) -> list[Sliced | Listed]:
        """Slices stay slices on the tensor's own axes, so the folding's serve only where it cuts through one."""
        for shape in (point.shape, self.folded_shape(point.shape)):
            if network := self._network(point, shape):
                return [Sliced(network[0], [each.astype(dtype, copy=False) for each in network[1]], shape)]
        return []

    def _fold(self, dense: Array) -> Array:
        """`dense` in the folded shape, once it is known to be fit for decomposing."""
        dense = as_numpy(dense)
        self.check(dense.shape)
        if not np.isfinite(dense).all():
            raise InputError(f"{self.method}: the tensor has non-finite entries; start from finite ones")
        return dense.reshape(self.folded_shape(dense.shape))

    def _kept_ranks(self, shape: Shape) -> Ranks:
        assert self.keep is not None
        if (ranks := even_ranks(self, tuple(shape), self.keep * prod(shape))) is None:
            least = self._footprint(folded := self.folded_shape(shape), (1,) * len(self._bounds(folded)))
            raise InputError(
                f"{self.method} cannot keep {self.keep:g} of a tensor of shape {shape}: even rank 1 stores "
                f"{least / prod(shape):.3g} of it; keep more, or choose another format"
            )
        return ranks

    def _attainable_below(self, folded: Shape, ranks: Ranks) -> Ranks:
        while (lower := self._lowered(folded, ranks)) != ranks:
            ranks = lower
        return ranks

    def _footprint(self, folded: Shape, ranks: Ranks) -> float:
        """As `footprint`. Each rank may also be an array of candidates."""
        return sum(map(prod, self._factor_shapes(folded, ranks)))

    def _for_tensorly(self, point: Point) -> list[Any]:
        """Copies of the factors. Those that are the backend's own already stay, and so can be differentiated."""
        import tensorly

        return [
            factor
            if library_of(factor) and tensorly.is_tensor(factor)
            else tensorly.tensor(as_numpy(factor).copy())
            for factor in point.factors
        ]

    @abstractmethod
    def _bounds(self, folded: Shape) -> Ranks:
        """The ranks of a generic tensor."""

    @abstractmethod
    def _lowered(self, folded: Shape, ranks: Ranks) -> Ranks:
        """Each rank, held to what the shape and the other ranks allow. Attainable ranks stay as they are."""

    @abstractmethod
    def _factor_shapes(self, folded: Shape, ranks: Ranks) -> tuple[Shape, ...]: ...

    def _unfoldings(self, folded: Array) -> list[Array]:
        return []

    def _tensorly_type(self) -> Any:
        raise InputError(f"tensorly has no counterpart of the format {self.method}; pass it the dense tensor")

    def _unpack(self, tensor: Any) -> Sequence[Array]:
        """The factors of a tensorly tensor, in this format's order."""
        return tensor.factors


def enumerate_ranks(like: LowRank, shape: Shape, max_stored: float, most: int | None = None) -> list[Ranks]:
    """Every attainable rank of a format and its folding that stores at most `max_stored` numbers.

    Args:
        most: If there would be more than about this many, thin the choices for each rank geometrically.
    """
    folded = like.folded_shape(shape)
    bounds = like._bounds(folded)
    choices = [np.arange(1, bound + 1) for bound in bounds]
    for thinning in (False, True):
        found = np.ones((1, len(bounds)), dtype=np.int64)
        for axis in range(len(bounds)):
            # The count rises with every rank, so a choice over budget while later ranks are 1 is dropped early.
            choices[axis] = _raised(like, folded, found[:1], axis, choices[axis], max_stored)[:, axis]
            if thinning and most and len(choices[axis]) > (count := max(2, round(most ** (1 / len(bounds))))):
                choices[axis] = np.unique(np.geomspace(1, choices[axis][-1], count).round().astype(np.int64))
            if not thinning and len(found) * len(choices[axis]) > (8 * most if most else _MOST_LISTED):
                break
            found = _raised(like, folded, found, axis, choices[axis], max_stored)
        else:
            listed = map(tuple, found.tolist())
            if thinning:
                return sorted({like._attainable_below(folded, ranks) for ranks in listed})
            return [ranks for ranks in listed if like._lowered(folded, ranks) == ranks]
        if most is None:
            break
    raise InputError(
        f"{like.method} has millions of ranks on a tensor of shape {shape}, too many to list; "
        "give a lower max_stored, or ask for the format with keep or max_rank"
    )


def _raised(like: LowRank, folded: Shape, found: Any, axis: int, choices: Any, max_stored: float) -> Any:
    """Each row of `found` with each choice at `axis`, if that is within the budget."""
    raised = np.repeat(found, len(choices), axis=0)
    raised[:, axis] = np.tile(choices, len(found))
    return raised[like._footprint(folded, tuple(raised.T.astype(float))) <= max_stored]


@lru_cache(maxsize=1024)
def even_ranks(like: LowRank, shape: Shape, max_stored: float) -> Ranks | None:
    """The highest ranks within the budget that are as equal as the shape allows; None if even 1 is too high."""
    folded = like.folded_shape(shape)
    bounds = like._bounds(folded)

    def capped(cap: int) -> Ranks:
        return like._attainable_below(folded, (cap,) * len(bounds))

    cap = bisect_right(
        range(1, max(bounds) + 1), max_stored, key=lambda cap: like._footprint(folded, capped(cap))
    )
    return filled(like, shape, capped(cap), max_stored) if cap else None


def filled(like: LowRank, shape: Shape, ranks: Ranks, max_stored: float) -> Ranks:
    """Raise one rank after another by one, for as long as the budget allows."""
    folded, before = like.folded_shape(shape), None
    while ranks != before:
        before = ranks
        for axis in range(len(ranks)):
            raised = like._attainable_below(folded, (*ranks[:axis], ranks[axis] + 1, *ranks[axis + 1 :]))
            ranks = raised if like._footprint(folded, raised) <= max_stored else ranks
    return ranks


def positive_integers(value: object, name: str) -> tuple[int, ...]:
    """One integer or several, as a tuple. Floats are refused: they could as well mean a fraction."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    items = items if isinstance(items, tuple | list) else [items]
    if not items or any(isinstance(n, bool) or not isinstance(n, Integral) or int(n) < 1 for n in items):
        raise InputError(f"{name} is {value!r}; use whole numbers of at least 1")
    return tuple(map(int, items))


def _spell(ranks: int | Ranks) -> str:
    return str(ranks) if isinstance(ranks, int) else ",".join(map(str, ranks))
