"""A caller's function as a `Problem`, which sees only the entries that it names and whose results are checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from tnmlip.arrays import Array, Arrays, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank import Dense, Entries, Parametrization, Point
from tnmlip.lowrank.slicing import Slicer
from tnmlip.optimize.space import Points, Space, through_storage

_FIRST_SHARE = (
    0.01  # of the largest factor. From a random start, a tenth cost a train up to twice the iterations.
)


class Sampled(Space):
    """A space in which, to a problem, the blocks named in `entries` are the vectors of those entries."""

    def __init__(self, shapes: Mapping[str, Shape], formats: Mapping[str, Parametrization], entries: Any):
        super().__init__(shapes, formats)
        if unknown := [name for name in by_name(entries, "the entries") if name not in shapes]:
            raise InputError(f"entries were given for {unknown[0]!r}, but the arrays are {list(shapes)}")
        self.entries = {}
        for name, indices in entries.items():
            try:
                self.entries[name] = Entries(indices, shapes[name])
            except InputError as error:
                raise InputError(f"block {name!r}: {error}") from None

    def to_dense(self, points: Points) -> dict[str, Array]:
        return {
            name: block.to_entries(points[name], self.entries[name])
            if name in self.entries
            else block.to_dense(points[name])
            for name, block in self.parametrizations.items()
        }

    def pull_back(self, points: Points, gradients: Arrays) -> Array:
        parts = [
            block.pull_back_entries(points[name], self.entries[name], gradients[name])
            if name in self.entries
            else block.pull_back(points[name], gradients[name])
            for name, block in self.parametrizations.items()
        ]
        return np.concatenate(parts, -1)

    def preconditioned(self, points: Points, gradients: Array) -> Array:
        """A step is measured by what it does to the numbers that the problem sees, whatever the factors' gauge."""
        scaled = gradients.copy()
        for name, block, own in self._layout(points):
            first = own.start
            for part in block._parts(points[name]) if block.is_flat else ():
                place, first = np.s_[..., first : first + part.size], first + part.size
                scaled[place] = part.preconditioned(gradients[place])
            if name in self.entries and not isinstance(block, Dense):
                scaled[..., own] *= prod(self.shapes[name]) / len(self.entries[name])
        return scaled

    def first_step(self, points: Points, direction: Array) -> float:
        """A step of 1 would be lost in the rounding of a huge tensor."""
        size = max(np.linalg.norm(factor) for point in points.values() for factor in point.factors)
        return float(max(1.0, _FIRST_SHARE * size) / np.linalg.norm(direction))

    def augment(self, points: Points, name: str, gradient: Array, step: float) -> dict[str, Point]:
        if name not in self.entries:
            return super().augment(points, name, gradient, step)
        block = self.parametrizations[name]
        return {**points, name: block.augment_entries(points[name], self.entries[name], gradient, step)}


@dataclass(frozen=True)
class Loss:
    """f returns the loss and its gradients."""

    f: Callable[[dict[str, Array]], Any]
    space: Sampled

    def loss(self, arrays: Arrays) -> float:
        return self.loss_and_gradient(arrays)[0]

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Arrays]:
        match self.f({name: array.copy() for name, array in arrays.items()}):
            case (loss, gradients) if np.ndim(loss) == 0 and np.asarray(loss).dtype.kind in "fiu":
                found = self._checked(gradients, arrays, (), "the gradients that f returns")
                return float(loss), {name: _dense(each) for name, each in found.items()}
        raise InputError("f must return a pair: the loss as one real number, and a dict of gradients by name")

    def _checked(self, found: Any, arrays: Arrays, rows: Shape, what: str) -> dict[str, Any]:
        """Each derivative has the shape (*rows, *that of its array), or is a matrix of those rows."""
        if by_name(found, what).keys() != arrays.keys():
            raise InputError(f"{what} are named {list(found)}; they must be named {list(arrays)}")
        checked = {name: real(found[name], name, what) for name in arrays}
        for name, array in arrays.items():
            if checked[name].shape not in ((*rows, *array.shape), (*rows, array.size) if rows else None):
                own = "the shape of its entries" if name in self.space.entries else "the block's dense shape"
                raise InputError(
                    f"{what} have the shape {checked[name].shape} for {name!r}; it must be "
                    f"{'the number of residuals and then ' if rows else ''}{own}, {(*rows, *array.shape)}"
                )
        return checked


class Residuals(Loss):
    """f returns residuals and their Jacobians. The loss is the sum of their squares."""

    linear: tuple[str, ...] = ()

    def loss(self, arrays: Arrays) -> float:
        return _squared(self._call(arrays)[0])

    @np.errstate(over="ignore", invalid="ignore")
    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Arrays]:
        residuals, jacobians = self._call(arrays)
        gradients = {name: 2 * (residuals @ jacobians[name]).reshape(arrays[name].shape) for name in arrays}
        return _squared(residuals), gradients

    def solve_linear(self, arrays: Arrays) -> tuple[Arrays, float]:
        return arrays, self.loss(arrays)

    def gauss_newton(self, space: Space, points: Points) -> tuple[float, Array, Array]:
        return through_storage(self._in_factors, space, points)

    @np.errstate(over="ignore", invalid="ignore")
    def _in_factors(self, space: Space, points: Points) -> tuple[float, Array, Array]:
        (residuals, jacobians), blocks = self._call(space.to_dense(points)), []
        for name, kind in space.parametrizations.items():
            rows, point, entries = jacobians[name], points[name], self.space.entries.get(name)
            if entries is None and is_sparse(rows):
                columns = np.union1d(rows.indices, [0])
                rows, entries = rows[:, columns], Entries.of(columns, point.shape or (1,))
            blocks.append(
                kind.pull_back(point, rows.reshape(len(residuals), *point.shape))
                if entries is None
                else rows @ Slicer(kind, point).jacobian(entries)
            )
        matrix = np.block([[_dense(first.T @ second) for second in blocks] for first in blocks])
        return _squared(residuals), 2 * np.concatenate([residuals @ each for each in blocks]), 2 * matrix

    def _call(self, arrays: Arrays) -> tuple[Array, dict[str, Any]]:
        """Each Jacobian as a matrix."""
        match self.f({name: array.copy() for name, array in arrays.items()}):
            case (found, jacobians) if np.ndim(found) == 1 and np.asarray(found).dtype.kind in "fiu":
                residuals = np.asarray(found, float)
                checked = self._checked(jacobians, arrays, residuals.shape, "the Jacobians that f returns")
                return residuals, {name: checked[name].reshape(-1, arrays[name].size) for name in arrays}
        raise InputError(
            "f must return a pair: the residuals as one real vector, and a dict of Jacobians by name"
        )


def is_sparse(array: object) -> bool:
    """Whether it is a sparse matrix of SciPy's."""
    return hasattr(array, "tocsr")


def real(array: Any, name: str, what: str) -> Any:
    """In double precision. A sparse matrix stays sparse."""
    array = array.tocsr() if is_sparse(array) else np.asarray(array)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{what} hold {array.dtype} values for {name!r}; give real numbers")
    return array.astype(np.float64, copy=False)


def by_name(arrays: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(arrays, Mapping):
        raise InputError(f"{what} are of type {type(arrays).__name__}; give a dict of arrays by name")
    return arrays


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


@np.errstate(over="ignore", invalid="ignore")
def _squared(residuals: Array) -> float:
    return float(residuals @ residuals)
