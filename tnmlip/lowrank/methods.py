"""The formats by the names that the command line and the model files use.

A *method* is a name from `METHODS`, a network's einsum, or two of those joined by "+".
"""

from collections.abc import Mapping
from inspect import signature
from math import inf, prod
from types import MappingProxyType

from tnmlip.arrays import Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.augmented import AugmentedSkeleton
from tnmlip.lowrank.base import Parametrization, footprint
from tnmlip.lowrank.dense import Dense
from tnmlip.lowrank.fixed_rank import FixedRank
from tnmlip.lowrank.fixed_tt_rank import FixedTTRank
from tnmlip.lowrank.network import CP, Network
from tnmlip.lowrank.ranked import LowRank, Ranks, enumerate_ranks, positive_integers
from tnmlip.lowrank.skeleton import MatrixFormat, Skeleton
from tnmlip.lowrank.sparse import Sparse
from tnmlip.lowrank.sum import Sum
from tnmlip.lowrank.tensor_train import TensorTrain
from tnmlip.lowrank.tucker import Tucker

__all__ = ["METHODS", "attainable_ranks", "make"]

METHODS: Mapping[str, type[Parametrization]] = MappingProxyType(
    {
        kind.method: kind
        for kind in (
            Dense,
            Skeleton,
            AugmentedSkeleton,
            FixedRank,
            TensorTrain,
            FixedTTRank,
            Tucker,
            CP,
            Sparse,
        )
    }
)


def make(
    method: str, rank: int | Ranks | None = None, folding: Shape | None = None, **options: int | None
) -> Parametrization:
    """The format of this method.

    "dense" takes no rank, and None options are skipped. Formats that have no folding ignore it. A sum takes the
    ranks of its first part, and then one for the second; its folding is for a matrix part.
    """
    given = {name: value for name, value in options.items() if value is not None}
    kinds = _kinds(method)
    if unknown := given.keys() - (signature(kinds[0]).parameters.keys() if len(kinds) == 1 else set()):
        raise InputError(f"method {method} has no option {', '.join(sorted(unknown))}; leave it out")
    if kinds == [Dense]:
        if rank not in (None, ()):
            raise InputError(f"method {method} takes no rank; leave the rank out, or choose another method")
        return Dense()
    if rank is None:
        raise InputError(f"method {method} needs a rank; give one, such as 2")
    if len(kinds) == 1:
        return _part(method, rank, folding, **given)
    ranks, names = positive_integers(rank, f"{method} rank"), method.split("+")
    shares = ranks[:-1] or ranks, ranks[-1:]
    parts = zip(names, shares, kinds, strict=True)
    return Sum(
        *(_part(name, own, folding if issubclass(kind, MatrixFormat) else None) for name, own, kind in parts)
    )


def attainable_ranks(
    method: str, shape: Shape, folding: Shape | None = None, max_stored: float | None = None
) -> list[Ranks]:
    """Every rank that `make` accepts for this shape and that stores at most `max_stored` numbers.

    The list is in lexicographic order. Matrix ranks are 1-tuples, and the one rank of "dense" is (). A sparse
    pattern counts as one number for eight bytes.

    Raises:
        InputError: There are millions, too many to list.
    """
    budget = inf if max_stored is None else max_stored
    if method == "dense":
        return [()] if prod(shape) <= budget else []
    like = make(method, 1, folding)
    if isinstance(like, LowRank):
        return enumerate_ranks(like, shape, budget)
    assert isinstance(like, Sum)
    firsts, seconds = (enumerate_ranks(part, shape, budget) for part in like.parts)
    seconds = [ranks for ranks in seconds if len(set(ranks)) == 1]
    if len(firsts) * len(seconds) > 2_000_000:
        raise InputError(
            f"{method} has millions of ranks on a tensor of shape {shape}; give a lower max_stored"
        )
    rooms = [footprint(like.second.with_rank(ranks), shape) for ranks in seconds]
    return [
        (*first, second[0])
        for first in firsts
        for left in [budget - footprint(like.first.with_rank(first), shape)]
        for second, room in zip(seconds, rooms, strict=True)
        if room <= left
    ]


def check_method(method: str) -> None:
    """Raise `InputError` unless there is such a method."""
    make(method, None if method == "dense" else 1)


def takes_matrix_folding(method: str) -> bool:
    """Whether its folding is into rows and columns."""
    return any(issubclass(kind, MatrixFormat) for kind in _kinds(method))


def _part(method: str, rank: int | Ranks, folding: Shape | None, **options: int) -> LowRank:
    (kind,) = _kinds(method)
    if kind is Network:
        return Network(method, rank)
    if kind is Sparse:
        return Sparse(rank)
    if not issubclass(kind, LowRank):
        raise InputError(f"a sum cannot have the part {method}; use flat formats of a fixed low rank")
    return kind(rank, folding, **options)


def _kinds(method: str) -> list[type[Parametrization]]:
    names = str(method).split("+")
    if len(names) > 2 or not all(name in METHODS or "->" in name for name in names):
        raise InputError(
            f"there is no method {method!r}; choose from {', '.join(METHODS)}, "
            "a network such as 'ia,jb,abmn->ijmn', or a sum such as mf+sparse"
        )
    return [METHODS.get(name, Network) for name in names]
