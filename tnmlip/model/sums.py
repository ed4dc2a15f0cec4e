"""The loss and its derivatives, summed over shards on this machine's threads."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Frame
from tnmlip.model.metrics import error_sums
from tnmlip.model.shard import Reduction, Shard, Share, Weights
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points, project
from tnmlip.threads import map_in_order, map_quickly

SHARD_ATOMS = 512
"""Few enough for a shard's tape to stay in the cache, and enough to hide the cost of Python."""
_LARGEST_DENSE_MATRIX = 2000
_CHUNK = 2**22  # numbers in a stack of dense gradients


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


def add_up(tuples: Iterable[Sequence[Any]]) -> list[Any]:
    """Add tuples of numbers and arrays, entry by entry and in order."""
    items = iter(tuples)
    totals = [np.array(entry) if np.ndim(entry) else entry for entry in next(items)]
    for other in items:
        for place, entry in enumerate(other):
            totals[place] += entry
    return totals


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


class Summand(Protocol):
    """A few frames' share of a sum, as `Shard` gives it."""

    def loss(self, arrays: Arrays) -> float: ...

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]: ...

    def normal_equations(self, arrays: Arrays, names: Collection[str], reduce: Reduction | None) -> Share: ...


class ShardSums:
    """Adds shards up in this process. Their order does not depend on the threads, so nor does a result."""

    def __init__(self, potential: Potential, shards: Sequence[Summand], threads: int) -> None:
        self.potential, self.shards, self.threads = potential, shards, threads

    def loss(self, arrays: Arrays) -> float:
        return sum(map_quickly(lambda shard: shard.loss(arrays), self.shards, self.threads))

    @np.errstate(over="ignore", invalid="ignore")
    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        total, gradient = 0.0, np.zeros(self.potential.parameter_count)
        for loss, part in map_quickly(
            lambda shard: shard.loss_and_gradient(arrays), self.shards, self.threads
        ):
            total += loss
            gradient += part
        return total, 2 * gradient

    def normal_equations(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        wanted = self.potential.mask(names)
        place = np.cumsum(wanted) - 1
        return self._accumulate(
            arrays, names, int(wanted.sum()), lambda columns, rows: (place[columns], rows)
        )

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        potential, arrays, dimension = self.potential, space.to_dense(points), space.dimension(points)
        if potential.parameter_count > max(_LARGEST_DENSE_MATRIX, 1.5 * dimension):
            # Many species: go to the factors first, and never form a matrix over all pairs' parameters.
            return self._accumulate(arrays, potential.blocks, dimension, partial(self._reduce, space, points))
        loss, gradient, matrix = self.normal_equations(arrays, potential.blocks)
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = space.pull_back(points, potential.unflatten(gradient))
            return Quadratic(loss, gradient, project(space, points, matrix))

    @np.errstate(over="ignore", invalid="ignore")
    def _accumulate(self, arrays: Arrays, names: Collection[str], size: int, reduce: Reduction) -> Quadratic:
        loss, gradient, matrix = 0.0, np.zeros(size), np.zeros((size, size))
        shares = map_in_order(
            lambda shard: shard.normal_equations(arrays, names, reduce), self.shards, self.threads
        )
        for share in shares:
            loss += share.loss
            gradient[share.columns] += share.vector
            matrix[np.ix_(share.columns, share.columns)] += share.matrix
        matrix *= 2
        return Quadratic(loss, 2 * gradient, matrix)

    def _reduce(self, space: Space, points: Points, columns: Indices, rows: Array) -> tuple[Indices, Array]:
        """Pull each row back to the coordinates, and keep those that the rows touch."""
        size, pulled = self.potential.parameter_count, []
        for chunk in np.array_split(rows, min(len(rows), 1 + len(rows) * size // _CHUNK)):
            dense = np.zeros((len(chunk), size))
            dense[:, columns] = chunk
            pulled.append(space.pull_back(points, self.potential.unflatten(dense)))
        reduced = np.concatenate(pulled)
        touched = np.flatnonzero(reduced.any(axis=0))
        return touched, reduced[:, touched]


class LocalSums(ShardSums):
    """`Sums` over frames in this process."""

    shards: list[Shard]

    def __init__(
        self,
        potential: Potential,
        frames: Sequence[Frame],
        weights: Weights,
        threads: int,
        *,
        mixed: bool = False,
    ) -> None:
        self.indices = shard_indices(frames, mixed=mixed)
        shards = [Shard(potential, [frames[index] for index in each], weights) for each in self.indices]
        super().__init__(potential, shards, threads)

    def error_sums(self, arrays: Arrays) -> Array:
        parts = map_in_order(lambda shard: error_sums(shard, arrays), self.shards, self.threads)
        return np.sum(list(parts), axis=0)
