"""The product of named blocks of parameters, each in its own format."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from math import prod
from typing import TypeAlias

import numpy as np

from tnmlip.arrays import Array, Arrays, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank import Dense, Parametrization, Point
from tnmlip.lowrank.base import shapes_of, split
from tnmlip.lowrank.manifold import Manifold

Points: TypeAlias = Mapping[str, Point]
"""A position in a `Space`."""


class Space:
    """Blocks side by side. Its methods are those of `Parametrization`, with the coordinates concatenated.

    Args:
        shapes: The dense shape of each block. Their order is the order of the coordinates.
        parametrizations: The blocks' formats. A block without one is `Dense`.
    """

    def __init__(self, shapes: Mapping[str, Shape], parametrizations: Mapping[str, Parametrization]) -> None:
        if not shapes:
            raise InputError("there is nothing to optimise; give at least one block")
        if unknown := [name for name in parametrizations if name not in shapes]:
            raise InputError(f"a format was given for {unknown[0]!r}, but the blocks are {list(shapes)}")
        self.shapes = {name: tuple(shape) for name, shape in shapes.items()}
        self.parametrizations = {name: parametrizations.get(name, Dense()) for name in shapes}
        for name, block in self.parametrizations.items():
            if not isinstance(block, Parametrization):
                raise InputError(f"block {name!r}: {block!r} is no format; give one such as Skeleton(rank=2)")
            try:
                block.check(self.shapes[name])
            except InputError as error:
                raise InputError(f"block {name!r}: {error}") from None

    @property
    def is_flat(self) -> bool:
        """Whether every block is flat, so that transport changes nothing."""
        return all(block.is_flat for block in self.parametrizations.values())

    def dimension(self, points: Points | None = None) -> int:
        """How many coordinates there are at `points`, or else once every rank has grown."""
        if points is None:
            return sum(block.dimension(self.shapes[name]) for name, block in self.parametrizations.items())
        return sum(block.dimension_at(points[name]) for name, block in self.parametrizations.items())

    def slices(self, points: Points) -> dict[str, slice]:
        """Where each block's coordinates lie."""
        return {name: part for name, _, part in self._layout(points)}

    def decompose(self, arrays: Arrays) -> dict[str, Point]:
        """A position near these dense blocks."""
        self.check(arrays, "the arrays")
        return {name: block.decompose(arrays[name]) for name, block in self.parametrizations.items()}

    def to_dense(self, points: Points) -> dict[str, Array]:
        """Multiply every block out."""
        return {name: block.to_dense(points[name]) for name, block in self.parametrizations.items()}

    def pull_back(self, points: Points, gradients: Arrays) -> Array:
        """Turn dense gradients, shapes (..., *shape), into coordinates, shape (..., dimension)."""
        blocks = self.parametrizations.items()
        return np.concatenate([block.pull_back(points[name], gradients[name]) for name, block in blocks], -1)

    def differential(self, points: Points, tangent: Array) -> dict[str, Array]:
        """The first-order change of each dense block along `tangent`, shape (..., dimension)."""
        layout = self._layout(points)
        return {name: block.differential(points[name], tangent[..., part]) for name, block, part in layout}

    def retraction(self, points: Points, tangent: Array) -> dict[str, Point]:
        """Step along `tangent`, shape (dimension,)."""
        layout = self._layout(points)
        return {name: block.retraction(points[name], tangent[part]) for name, block, part in layout}

    def transport(self, points: Points, targets: Points, tangent: Array) -> Array:
        """Carry `tangent`, shape (..., dimension), from `points` to `targets`."""
        if self.is_flat:
            return tangent
        parts = [
            block.transport(points[name], targets[name], tangent[..., part])
            for name, block, part in self._layout(points)
        ]
        return np.concatenate(parts, axis=-1)

    def inverse_transport(self, points: Points, targets: Points, tangent: Array) -> Array:
        """Undo `transport(points, targets, ·)`."""
        if self.is_flat:
            return tangent
        parts = [
            block.inverse_transport(points[name], targets[name], tangent[..., part])
            for name, block, part in self._layout(points)
        ]
        return np.concatenate(parts, axis=-1)

    def preconditioned(self, points: Points, gradients: Array) -> Array:
        """Gradients, shape (..., dimension), under the matrix that L-BFGS starts from: here the identity."""
        return gradients

    def first_step(self, points: Points, direction: Array) -> float:
        """The multiple of a direction to try while nothing is known of the curvature."""
        return min(float(1 / np.linalg.norm(direction)), 1.0)

    def augment(self, points: Points, name: str, gradient: Array, step: float) -> dict[str, Point]:
        """Raise one block's rank along its gradient."""
        return {**points, name: self.parametrizations[name].augment(points[name], gradient, step)}

    def check(self, arrays: Arrays, what: str) -> None:
        """Raise `InputError`, speaking of `what`, unless `arrays` has the blocks' names and shapes."""
        if arrays.keys() != self.shapes.keys():
            raise InputError(f"{what} are named {list(arrays)}; they must be named {list(self.shapes)}")
        for name, shape in self.shapes.items():
            if np.shape(arrays[name]) != shape:
                raise InputError(
                    f"{what} have the shape {np.shape(arrays[name])} for {name!r}; "
                    f"it must be the block's dense shape, {shape}"
                )

    def _layout(self, points: Points) -> Iterator[tuple[str, Parametrization, slice]]:
        start = 0
        for name, block in self.parametrizations.items():
            stop = start + block.dimension_at(points[name])
            yield name, block, slice(start, stop)
            start = stop


def project(space: Space, points: Points, matrix: Array) -> Array:
    """Dᵀ M D, where D is the differential at `points` and M acts on the concatenated dense blocks."""
    size = sum(map(prod, space.shapes.values()))
    if matrix.shape != (size, size):
        raise InputError(f"the matrix has the shape {matrix.shape}; the dense blocks need ({size}, {size})")

    if all(isinstance(kind, Dense) for kind in space.parametrizations.values()):
        return matrix

    def pull_back_rows(rows: Array) -> Array:
        blocks = split(rows, list(space.shapes.values()))
        return space.pull_back(points, dict(zip(space.shapes, blocks, strict=True)))

    return pull_back_rows(np.ascontiguousarray(pull_back_rows(matrix).T)).T


def through_storage(
    model: Callable[[Space, Points], tuple[float, Array, Array]], space: Space, points: Points
) -> tuple[float, Array, Array]:
    """A Gauss-Newton model (L, g, M) in any coordinates, from one that takes flat spaces only.

    A manifold's tangent vector is the change that some step in the factors of its `storage` makes.
    """
    if space.is_flat:
        return model(space, points)
    from scipy.linalg import block_diag

    flat, balanced, steps = copy(space), dict(points), []
    flat.parametrizations = dict(space.parametrizations)
    for name, kind in space.parametrizations.items():
        if isinstance(kind, Manifold):
            flat.parametrizations[name], balanced[name] = kind.storage, kind.storage.balanced(points[name])
            units = split(np.eye(kind.stored(space.shapes[name])), shapes_of(points[name].factors))
            tangents = kind.from_factor_gradients(balanced[name], units)
            steps.append(kind.transport(balanced[name], points[name], tangents).T)
        else:
            steps.append(np.eye(kind.dimension_at(points[name])))
    loss, gradient, matrix = model(flat, balanced)
    step = block_diag(*steps)
    return loss, step @ gradient, step @ matrix @ step.T
