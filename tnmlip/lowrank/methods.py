"""The formats by the names that the command line and the model files use."""

from collections.abc import Mapping
from inspect import signature
from math import inf, prod
from types import MappingProxyType

from tnmlip.arrays import Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.augmented import AugmentedSkeleton
from tnmlip.lowrank.base import Parametrization
from tnmlip.lowrank.dense import Dense
from tnmlip.lowrank.fixed_rank import FixedRank
from tnmlip.lowrank.fixed_tt_rank import FixedTTRank
from tnmlip.lowrank.ranked import LowRank, Ranks, enumerate_ranks
from tnmlip.lowrank.skeleton import Skeleton
from tnmlip.lowrank.tensor_train import TensorTrain
from tnmlip.lowrank.tucker import Tucker

__all__ = ["METHODS", "attainable_ranks", "make"]

METHODS: Mapping[str, type[Parametrization]] = MappingProxyType(
    {
        kind.method: kind
        for kind in (Dense, Skeleton, AugmentedSkeleton, FixedRank, TensorTrain, FixedTTRank, Tucker)
    }
)


def make(
    method: str, rank: int | Ranks | None = None, folding: Shape | None = None, **options: int | None
) -> Parametrization:
    """The format of this name. "dense" takes no rank and ignores the folding; None options are skipped."""
    kind = _named(method)
    given = {name: value for name, value in options.items() if value is not None}
    if unknown := given.keys() - signature(kind).parameters.keys():
        raise InputError(f"method {method} has no option {', '.join(sorted(unknown))}; leave it out")
    if not issubclass(kind, LowRank):
        if rank not in (None, ()):
            raise InputError(f"method {method} takes no rank; leave the rank out, or choose another method")
        return kind()
    if rank is None:
        raise InputError(f"method {method} needs a rank; give one, such as 2")
    return kind(rank, folding, **given)


def attainable_ranks(
    method: str, shape: Shape, folding: Shape | None = None, max_stored: float | None = None
) -> list[Ranks]:
    """Every rank that `make` accepts for this shape and that stores at most `max_stored` numbers.

    The list is in lexicographic order. Matrix ranks are 1-tuples, and the one rank of "dense" is ().
    """
    kind = _named(method)
    budget = inf if max_stored is None else max_stored
    if issubclass(kind, LowRank):
        return enumerate_ranks(kind(1, folding), shape, budget)
    return [()] if prod(shape) <= budget else []


def _named(method: str) -> type[Parametrization]:
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    return METHODS[method]
