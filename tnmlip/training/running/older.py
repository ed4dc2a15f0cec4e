"""Checkpoints of versions 1 to 4.

Their fit had other stages, so it cannot be replayed. But its points are as good as ever: the fit goes on from the best.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

from tnmlip.adapter import Block, Potential
from tnmlip.arrays import Arrays
from tnmlip.errors import InputError
from tnmlip.files import read_bytes
from tnmlip.lowrank import Dense, Parametrization, Point
from tnmlip.lowrank.base import shapes_of
from tnmlip.model import archive
from tnmlip.model.factors import Factors, space_of
from tnmlip.optimize.problem import with_linear_solved
from tnmlip.training.options import FitOptions
from tnmlip.training.running.checkpoint import OLDER_FORMAT
from tnmlip.training.search.size import FLAT_METHODS, Size, block_format, stored
from tnmlip.training.work import Draft, Work


def is_older(options: FitOptions) -> bool:
    """Whether the fit is to resume from such a checkpoint."""
    if not (options.resume and (path := Path(options.checkpoint or "").expanduser()).exists()):
        return False
    manifest, arrays = archive.unpack(read_bytes(path), str(path))
    return manifest.get("format") == OLDER_FORMAT or any(key.startswith("older/") for key in arrays)


def with_best_point(work: Work, size: Size, *, is_needed: bool = False) -> tuple[Work, Size]:
    """Of the points in the formats asked for, or else of all, the one of least loss.

    A model's own parameters compete too: a stage of `prune` may be past all that the checkpoint has. It may also
    keep other basis functions than the older version did. It then takes the blocks that fit, and solves for the rest.
    """
    potential, inputs, checkpoint = work.potential, work.inputs, work.runner.checkpoint
    states = checkpoint.older.values() if checkpoint else ()
    found = [factors for saved in states if (factors := _factors(work, size, saved))]
    if checkpoint and states and is_needed and not found:
        raise InputError(
            f"{checkpoint.path}: it is from a fit of another model; repeat that fit's options, or leave out --resume"
        )
    if not found:
        return work, size
    found += [inputs.start] * inputs.is_fitted
    loss = work.runner.sums(inputs.data).loss
    best = min(found, key=lambda each: (not _meets(potential, size, each), loss(each.arrays)))
    size = Size(best.formats) if _meets(potential, size, best) else size
    return replace(work, inputs=inputs._replace(start=best, is_fitted=True)), size


def _meets(potential: Potential, size: Size, factors: Factors) -> bool:
    low_rank = {name: kind for name, kind in factors.formats.items() if kind != Dense()}
    if size.formats is not None:
        return low_rank == {name: kind for name, kind in size.formats.items() if kind != Dense()}
    is_allowed = {kind.method for kind in low_rank.values()} <= set(size.methods_to_try(potential))
    return size.fills_budget and is_allowed and stored(potential, low_rank) <= size.budget


def _factors(work: Work, size: Size, saved: Arrays) -> Factors | None:
    """A saved state has the factors alone, so their shapes must tell the formats."""
    potential, start, formats, points = work.potential, work.inputs.start, {}, {}
    for number, (name, block) in enumerate(potential.blocks.items()):
        count = sum(key.startswith(f"block{number}_") for key in saved)
        pattern = saved.get(f"pattern{number}")
        factors = tuple(saved[f"block{number}_factor{k}"] for k in range(count))
        points[name] = Point(block.shape, factors, None if pattern is None else pattern.astype(int))
        for kind in _candidates(potential, size, name, block, points[name]):
            with suppress(InputError):
                if kind.factor_shapes(block.shape) == shapes_of(factors):
                    formats[name] = kind
                    break
        else:
            if not block.linear:
                return None
            del points[name]
    found = Factors({**start.formats, **formats}, {**start.points, **points})
    if len(points) == len(potential.blocks):
        return found
    problem, space = work.problem(work.inputs.data, Draft(found, 0.0)), space_of(potential, found.formats)
    return Factors(found.formats, with_linear_solved(problem, space, found.points)[0])


def _candidates(
    potential: Potential, size: Size, name: str, block: Block, point: Point
) -> Iterator[Parametrization]:
    if size.formats and name in size.formats:
        yield size.formats[name]
    yield Dense()
    lasts = tuple(factor.shape[-1] for factor in point.factors)
    methods = (*size.methods_to_try(potential), *FLAT_METHODS) if block.radial else ()
    for method, ranks in product(methods, (lasts[:1], lasts[:-1], lasts[1:], lasts[:1] + lasts[-1:])):
        with suppress(InputError):
            yield block_format(method, ranks, block, **size.options)
