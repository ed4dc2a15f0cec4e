"""Which ranks make the best use of a budget, over several tensors."""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.base import Parametrization, footprint
from tnmlip.lowrank.ranked import LowRank, Ranks, enumerate_ranks, even_ranks, filled
from tnmlip.lowrank.sum import Sum
from tnmlip.lowrank.truncation import Nearest
from tnmlip.lowrank.weighted import whitened

_MOST_RANKS = 6000  # that are rated for one tensor
_SHARES = np.arange(1, 61) / 40  # of the budget. Those above 1 use up what coarse ranks leave.
_FIRST_SHARE = 0.25  # of a sum's room


class Rung(NamedTuple):
    """Ranks for each tensor, the room that they take, and an estimate of the distance that they cost."""

    room: float
    error: float
    ranks: tuple[Ranks, ...]


def ladder(kinds: Sequence[Parametrization], nearest: Nearest, budget: float) -> list[Rung]:
    """The ranks of these formats within the budget that no smaller ones beat, by rising size.

    Whitened singular values say what each rank costs. Formats that have none share the budget evenly.
    """
    rungs = [Rung(0, 0.0, ())]
    for block, (kind, tensor) in enumerate(zip(kinds, nearest.tensors, strict=True)):
        spectra = isinstance(kind, LowRank) and kind.singular_values(
            whitened(kind, tensor, nearest.metric, block)[0]
        )
        if not (spectra and isinstance(kind, LowRank)):
            return even_ladder(kinds, nearest.metric.shapes, budget)
        own = _rated(kind, tensor.shape, spectra, budget)
        joined = (Rung(a.room + b.room, a.error + b.error, a.ranks + b.ranks) for a in rungs for b in own)
        rungs = _undominated([each for each in joined if each.room <= budget])
    return rungs


def even_ladder(kinds: Sequence[Parametrization], shapes: Sequence[Shape], budget: float) -> list[Rung]:
    """The same from the shapes alone: every tensor keeps the same share, at ranks as equal as can be."""
    rungs = []
    for share in _SHARES * budget / sum(map(prod, shapes)):
        found = [
            _largest(kind, shape, share * prod(shape)) for kind, shape in zip(kinds, shapes, strict=True)
        ]
        if (room := sum(own for own, _ in found)) <= budget:
            rungs.append(Rung(room, -room, tuple(ranks for _, ranks in found)))
    return _undominated(rungs)


def _largest(kind: Parametrization, shape: Shape, budget: float) -> tuple[float, Ranks]:
    """The room and the ranks, which are 1 even if that is too much. A sum's second part has one rank throughout."""
    if isinstance(kind, Sum):
        used, first = _largest(kind.first, shape, _FIRST_SHARE * budget)
        second = kind.second.with_rank(min(_largest(kind.second, shape, budget - used)[1]))
        return used + footprint(second, shape), (*first, second.ranks(shape)[0])
    assert isinstance(kind, LowRank)
    ranks = even_ranks(kind, shape, budget) or kind.ranks(shape)
    return _room(kind, shape)(ranks), ranks


def _rated(kind: LowRank, shape: Shape, spectra: Sequence[Array], budget: float) -> list[Rung]:
    tails = [np.append(np.cumsum(values[::-1] ** 2)[::-1], 0.0) for values in spectra]
    room = _room(kind, shape)

    def rung(ranks: Ranks) -> Rung:
        return Rung(room(ranks), sum(tail[rank] for tail, rank in zip(tails, ranks, strict=True)), (ranks,))

    rungs = _undominated([*map(rung, enumerate_ranks(kind, shape, budget, _MOST_RANKS))])
    return _undominated(rungs + [rung(filled(kind, shape, each.ranks[0], budget)) for each in rungs[-3:]])


def _room(kind: LowRank, shape: Shape) -> Callable[[Ranks], float]:
    folded = kind.folded_shape(shape)
    return lambda ranks: float(kind._footprint(folded, ranks))


def _undominated(rungs: list[Rung]) -> list[Rung]:
    kept: list[Rung] = []
    for each in sorted(rungs):
        if not kept or each.error < kept[-1].error:
            kept.append(each)
    return kept
