"""The loss and its derivatives, summed over shards on this machine's threads."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import chain, pairwise, product
from typing import Any, NamedTuple, Protocol

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Frame
from tnmlip.model.metrics import error_sums
from tnmlip.model.reduction import ToFactors, batches
from tnmlip.model.shard import Shard, Weights
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points, project, through_storage
from tnmlip.threads import map_in_order, map_quickly

SHARD_ATOMS = 512
"""Few enough for a shard's tape to stay in the cache, and enough to hide the cost of Python."""
LARGEST_MATRIX = 10_000
"""Past this many unknowns, normal equations cost more than the gradients that they save."""
_LARGEST_DENSE_MATRIX = 2000
_FEW_COLUMNS = 256


class Quadratic(NamedTuple):
    """loss + gradient·d + ½ d·matrix·d."""

    loss: float
    gradient: Array
    matrix: Array


class Sums(Protocol):
    """Sums over some frames, not divided by their number. Those of two sets of frames add up."""

    def loss(self, arrays: Arrays) -> float: ...

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        """The gradient is with respect to the flat vector of dense blocks."""

    def normal_equations(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        """The Gauss-Newton model in the entries of the named blocks."""

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        """The Gauss-Newton model in the coordinates at `points`."""

    def error_sums(self, arrays: Arrays) -> Array:
        """What `Errors.of` takes."""

    def frame_losses(self, arrays: Arrays, change: Array) -> Array:
        """A row for each frame, in any order: how many of its labels count, and then its loss.

        That is of the model as linearised at `arrays`, after a `change` to the flat vector.
        """


def add_up(tuples: Iterable[Sequence[Any]]) -> list[Any]:
    """Add tuples of numbers and arrays, entry by entry and in order."""
    items = iter(tuples)
    totals = [np.array(entry) if np.ndim(entry) else entry for entry in next(items)]
    for other in items:
        for place, entry in enumerate(other):
            totals[place] += entry
    return totals


class Folds:
    """`Sums` over several sets of frames together."""

    def __init__(self, parts: Sequence[Sums]) -> None:
        self.parts = parts

    def loss(self, arrays: Arrays) -> float:
        return sum(part.loss(arrays) for part in self.parts)

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        loss, gradient = add_up(part.loss_and_gradient(arrays) for part in self.parts)
        return loss, gradient

    def normal_equations(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        return Quadratic(*add_up(part.normal_equations(arrays, names) for part in self.parts))

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        return Quadratic(*add_up(part.gauss_newton(space, points) for part in self.parts))

    def error_sums(self, arrays: Arrays) -> Array:
        return np.sum([part.error_sums(arrays) for part in self.parts], axis=0)

    def frame_losses(self, arrays: Arrays, change: Array) -> Array:
        return np.vstack([part.frame_losses(arrays, change) for part in self.parts])


def shard_indices(frames: Sequence[Frame], *, mixed: bool = False) -> list[list[int]]:
    """Group frames of the same elements, whose Jacobians have the same columns, into shards of even size.

    Args:
        mixed: Fill shards up with frames of other elements. Fewer are quicker, where no Jacobian is needed.
    """
    groups = defaultdict(list)
    for index, frame in enumerate(frames):
        groups[frozenset(frame.numbers.tolist())].append(index)
    shards: list[list[int]] = []
    for indices in [list(chain(*groups.values()))] if mixed and groups else groups.values():
        ends = np.cumsum([len(frames[index]) for index in indices])
        numbers = (ends - 1) * -(-ends[-1] // SHARD_ATOMS) // ends[-1]
        shards += [
            part.tolist() for part in np.split(np.array(indices), np.flatnonzero(np.diff(numbers)) + 1)
        ]
    return shards


class ShardSums:
    """Adds shards up in this process. Their order does not depend on the threads, so nor does a result.

    Attributes:
        shards: Each has frames of the same elements.
        full_shards: The same frames in fewer shards, for sums that have few columns or none.
    """

    def __init__(self, potential: Potential, shards: Sequence[Shard], threads: int) -> None:
        self.potential, self.shards, self.threads = potential, shards, threads
        self.full_shards = shards

    def loss(self, arrays: Arrays) -> float:
        arrays = self.potential.joined(arrays)
        return sum(map_quickly(lambda shard: shard.loss(arrays), self.full_shards, self.threads))

    @np.errstate(over="ignore", invalid="ignore")
    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        arrays, total, gradient = self.potential.joined(arrays), 0.0, np.zeros(self.potential.parameter_count)
        for loss, part in map_quickly(
            lambda shard: shard.loss_and_gradient(arrays), self.full_shards, self.threads
        ):
            total += loss
            gradient += part
        return total, 2 * gradient

    @np.errstate(over="ignore", invalid="ignore")
    def normal_equations(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        arrays, wanted = self.potential.joined(arrays), self.potential.mask(names)
        place, size = np.cumsum(wanted) - 1, int(wanted.sum())

        @np.errstate(over="ignore", invalid="ignore")
        def multiply(shard: Shard) -> tuple[Indices, Array]:
            columns, rows = shard.rows(arrays, names)
            return place[columns], rows.T @ rows

        (loss, gradient), matrix = self.loss_and_gradient(arrays), np.zeros((size, size))
        shards = self.full_shards if size <= _FEW_COLUMNS else self.shards
        for columns, block in map_in_order(multiply, shards, self.threads):
            _add_block(matrix, columns, block)
        matrix *= 2
        return Quadratic(loss, gradient[wanted], matrix)

    @np.errstate(over="ignore", invalid="ignore")
    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        potential = self.potential
        if works_in_factors(potential, space):
            return Quadratic(*through_storage(self._in_factors, space, points))
        loss, gradient, matrix = self.normal_equations(space.to_dense(points), potential.blocks)
        gradient = space.pull_back(points, potential.unflatten(gradient))
        return Quadratic(loss, gradient, project(space, points, matrix))

    def _in_factors(self, space: Space, points: Points) -> Quadratic:
        arrays, names = self.potential.joined(space.to_dense(points)), tuple(self.potential.blocks)
        to_factors = ToFactors(self.potential, space, points)
        parts = map_in_order(
            lambda batch: to_factors.reduce(self.shards[number].rows(arrays, names) for number in batch),
            batches(shard.atom_count for shard in self.shards),
            self.threads,
        )
        matrix, (loss, gradient) = to_factors.add_up(parts), self.loss_and_gradient(arrays)
        matrix *= 2
        return Quadratic(loss, space.pull_back(points, self.potential.unflatten(gradient)), matrix)


def works_in_factors(potential: Potential, space: Space) -> bool:
    """Whether a matrix over all pairs' parameters would be so large that rows go to the factors first."""
    return potential.parameter_count > max(_LARGEST_DENSE_MATRIX, 1.5 * space.dimension())


def _add_block(matrix: Array, columns: Indices, block: Array) -> None:
    """matrix[columns, columns] += block. Runs of consecutive columns are much quicker as slices."""
    ends = [0, *(np.flatnonzero(np.diff(columns) != 1) + 1).tolist(), len(columns)]
    if 32 * (len(ends) - 1) > len(columns):
        matrix[np.ix_(columns, columns)] += block
        return
    runs = [(slice(a, b), slice(columns[a], columns[a] + b - a)) for a, b in pairwise(ends)]
    for (rows, target_rows), (own, target) in product(runs, runs):
        matrix[target_rows, target] += block[rows, own]


class LocalSums(ShardSums):
    """`Sums` over frames in this process. Shards of one set of elements each are made when first needed.

    Args:
        rough: As for `Shard`.

    Attributes:
        indices: The frames of each of `full_shards`.
    """

    def __init__(
        self,
        potential: Potential,
        frames: Sequence[Frame],
        weights: Weights,
        threads: int,
        rough: bool = False,
    ) -> None:
        self.potential, self.threads, self._frames, self._weights = potential, threads, frames, weights
        self._is_rough = rough
        self._by_elements, mixed = shard_indices(frames), shard_indices(frames, mixed=True)
        self.indices = mixed if 2 * len(mixed) <= len(self._by_elements) else self._by_elements
        self.full_shards = self._prepared(self.indices)

    def __reduce__(self) -> tuple[Any, ...]:
        """Batches hold addresses, so a copy makes its own."""
        return LocalSums, (self.potential, self._frames, self._weights, self.threads, self._is_rough)

    @cached_property
    def shards(self) -> Sequence[Shard]:  # type: ignore[override]
        return self.full_shards if self.indices is self._by_elements else self._prepared(self._by_elements)

    def _prepared(self, indices: list[list[int]]) -> list[Shard]:
        return [
            Shard(self.potential, [self._frames[k] for k in each], self._weights, self._is_rough)
            for each in indices
        ]

    def error_sums(self, arrays: Arrays) -> Array:
        arrays = self.potential.joined(arrays)
        parts = map_in_order(lambda shard: error_sums(shard, arrays), self.full_shards, self.threads)
        return np.sum(list(parts), axis=0)

    def frame_losses(self, arrays: Arrays, change: Array) -> Array:
        parts = map_in_order(lambda shard: shard.frame_losses(arrays, change), self.full_shards, self.threads)
        return np.vstack(list(parts))
