"""Checkpoints of versions 1 and 2.

Their fit had other stages, so it cannot be replayed. But its points are as good as ever: the fit goes on from the
best of them, as it would from a model given with `--start`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from tnmlip.adapter import Block
from tnmlip.arrays import Arrays
from tnmlip.errors import InputError
from tnmlip.lowrank import Dense, Parametrization, Point
from tnmlip.lowrank.base import shapes_of
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors
from tnmlip.training.search.size import FLAT_METHODS, Size, block_format, stored
from tnmlip.training.state import FitState


def inherit_best_point(state: FitState, *, required: bool = True) -> FitState:
    """Of the points in the formats asked for, or else of all, the one of least loss.

    Args:
        required: False for a stage of `prune`, which takes a point only if it is better than its own.
    """
    checkpoint, frames = state.runner.checkpoint, state.data
    if checkpoint is None or not checkpoint.inherited:
        return state
    found = [factors for saved in checkpoint.inherited.values() if (factors := _factors(state, saved))]
    found = [each for each in found if _meets(state, each)] or found
    if not found:
        if required:
            warn("the checkpoint has no point that this fit can use, so it starts afresh")
        return state
    loss = state.runner.frames(frames).sums.loss
    best = min(found if required else [*found, state.factors], key=lambda each: loss(each.arrays))
    if best is state.factors:
        return state
    size = Size(best.formats) if _meets(state, best) and not best.is_dense else state.size
    inputs = state.inputs._replace(start=best, is_fitted=True)
    return replace(state, inputs=inputs, size=size, factors=best, is_underway=True)


def _meets(state: FitState, factors: Factors) -> bool:
    size, low_rank = state.size, {name: kind for name, kind in factors.formats.items() if kind != Dense()}
    if size.formats is not None:
        return low_rank == {name: kind for name, kind in size.formats.items() if kind != Dense()}
    methods = {kind.method for kind in low_rank.values()}
    return (
        size.fills_budget
        and methods <= set(size.methods)
        and stored(state.potential, low_rank) <= size.budget
    )


def _factors(state: FitState, saved: Arrays) -> Factors | None:
    """A saved state has the factors alone, so their shapes must tell the formats."""
    formats, points = {}, {}
    for number, (name, block) in enumerate(state.potential.blocks.items()):
        count = sum(key.startswith(f"block{number}_") for key in saved)
        point = Point(block.shape, tuple(saved[f"block{number}_factor{k}"] for k in range(count)))
        for kind in _candidates(state, name, block, point):
            with suppress(InputError):
                if kind.factor_shapes(block.shape) == shapes_of(point.factors):
                    formats[name], points[name] = kind, point
                    break
        else:
            return None
    return Factors(formats, points)


def _candidates(state: FitState, name: str, block: Block, point: Point) -> Iterator[Parametrization]:
    if state.size.formats and name in state.size.formats:
        yield state.size.formats[name]
    yield Dense()
    lasts = tuple(factor.shape[-1] for factor in point.factors)
    for method in (*state.size.methods, *FLAT_METHODS) if block.radial else ():
        for ranks in (lasts[:1], lasts[:-1], lasts[1:]):
            with suppress(InputError):
                yield block_format(method, ranks, block, **state.size.options)
