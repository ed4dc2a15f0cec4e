"""The point of a format that lies nearest to a tensor, in any metric."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnmlip.arrays import Array
from tnmlip.errors import InputError
from tnmlip.lowrank.algebra import along_axes, solve_semidefinite
from tnmlip.lowrank.base import Flat, Parametrization, Point, as_numpy, join, shapes_of, split
from tnmlip.lowrank.metric import Metric, covariance, power
from tnmlip.lowrank.weighted import weighted_decomposition

_WORK = 6e10  # multiplications, over all steps with a matrix
_MOST_STEPS, _TOLERANCE = 60, 2e-3
_INNER_STEPS, _MOST_PRODUCTS = 40, 600
_SAMPLES = 16
_FLOOR = 1e-7  # of the mean curvature, in the damping


def truncate(array: Any, parametrization: Parametrization, metric: Any = None) -> Point:
    """The point x of a format that minimises (x − array)·H·(x − array), at least locally.

    With H the Gauss-Newton matrix of a trained model's loss, that distance is the rise of the loss.

    Args:
        metric: H over the flattened array, symmetric and positive semidefinite. It is a matrix, or a function that
            takes a flat vector v and returns H·v, or None for the identity. A function is called up to about 700
            times, and no matrix is formed.
    """
    tensor = as_numpy(array)
    if not isinstance(parametrization, Parametrization):
        raise InputError(f"{parametrization!r} is no format; give one such as Skeleton(rank=2)")
    nearest = Nearest([tensor], Metric([tensor.shape], _checked(metric, tensor.size)))
    storage = parametrization.storage
    (point,) = nearest.refined([storage], nearest.start([storage]))
    return point if parametrization.is_flat else parametrization.decompose(storage.to_dense(point))


def _checked(metric: Any, size: int) -> Array | Callable[[Array], Array] | None:
    def product(vector: Array) -> Array:
        result = as_numpy(metric(vector.copy()))
        if result.size != size or not np.isfinite(result).all():
            raise InputError(f"the metric must return {size} finite numbers for a vector of {size}; check it")
        return result.ravel()

    if metric is None or callable(metric):
        return metric and product
    matrix = as_numpy(metric.toarray() if hasattr(metric, "toarray") else metric)
    if matrix.size != size**2 or matrix.ndim < 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"the metric has the shape {matrix.shape}; give a finite matrix of shape ({size}, {size}), "
            "or a function for its products with vectors"
        )
    matrix = matrix.reshape(size, size)
    if matrix.diagonal().min() < -1e-6 * np.abs(matrix).max():
        raise InputError("the metric has a negative diagonal entry; give a positive semidefinite matrix")
    return (matrix + matrix.T) / 2


class Nearest:
    """Approximates several tensors together, each in a flat format, since a metric may couple them."""

    def __init__(self, tensors: Sequence[Array], metric: Metric) -> None:
        self.tensors, self.metric, self._origin = tensors, metric, join(tensors, ())

    def start(self, kinds: Sequence[Flat]) -> list[Point]:
        """Each tensor's weighted decomposition."""
        blocks = enumerate(zip(kinds, self.tensors, strict=True))
        return [weighted_decomposition(kind, tensor, self.metric, block) for block, (kind, tensor) in blocks]

    def change(self, kinds: Sequence[Flat], points: Sequence[Point]) -> Array:
        """x − x₀, as one vector."""
        return (
            join([kind.to_dense(point) for kind, point in zip(kinds, points, strict=True)], ()) - self._origin
        )

    def distance(self, kinds: Sequence[Flat], points: Sequence[Point]) -> float:
        change = self.change(kinds, points)
        return float(change @ self.metric.times(change))

    def refined(self, kinds: Sequence[Flat], points: Sequence[Point]) -> list[Point]:
        """Levenberg-Marquardt on the distance."""
        here, size = _Linearized(kinds, points, self.metric), self.metric.size
        steps = _MOST_PRODUCTS // _INNER_STEPS
        if self.metric.matrix is not None:
            steps = int(np.clip(_WORK / (here.dimension * (size + here.dimension) * size), 3, _MOST_STEPS))
        change = self.change(kinds, points)
        product, damping, slow_steps = self.metric.times(change), 1e-3, 0
        for _ in range(steps):
            distance, gradient = float(change @ product), here.pull_back(product)
            if not distance > 0 or not gradient.any() or slow_steps == 3:
                break
            moved = here.moved(here.step(gradient, damping))
            trial = self.change(kinds, moved)
            trial_product = self.metric.times(trial)
            if (gain := 1 - trial @ trial_product / distance) > 0:
                here, change, product = _Linearized(kinds, moved, self.metric), trial, trial_product
            damping *= 0.25 if gain > 0 else 8.0
            slow_steps = slow_steps + 1 if abs(gain) < _TOLERANCE else 0
        return list(here.points)


class _Linearized:
    """The formats' differential D at some points, and damped Gauss-Newton steps with DᵀHD."""

    def __init__(self, kinds: Sequence[Flat], points: Sequence[Point], metric: Metric) -> None:
        self.points, self._blocks, self._metric = points, list(zip(kinds, points, strict=True)), metric
        self._shapes = [shape for point in points for shape in shapes_of(point.factors)]
        self._counts = [(kind.dimension_at(point),) for kind, point in self._blocks]
        self.dimension = sum(count for (count,) in self._counts)
        self._matrix: Array | None = None

    def pull_back(self, vectors: Array) -> Array:
        parts = zip(self._blocks, split(vectors, self._metric.shapes), strict=True)
        return np.concatenate([kind.pull_back(point, part) for (kind, point), part in parts], axis=-1)

    def moved(self, step: Array) -> list[Point]:
        parts = zip(self._blocks, split(step, self._counts), strict=True)
        return [kind.retraction(point, part) for (kind, point), part in parts]

    def step(self, gradient: Array, damping: float) -> Array:
        """Each factor is damped by its own part of DᵀHD, so that neither its gauge nor H's scales matter."""
        if self._metric.matrix is None:
            return self._iterated_step(gradient, damping)
        if self._matrix is None:
            self._matrix = self.pull_back(np.ascontiguousarray(self.pull_back(self._metric.matrix).T))
        owners = np.repeat(
            np.arange(len(self._shapes)), [np.prod(shape, dtype=int) for shape in self._shapes]
        )
        damped = self._matrix * (1 + damping * (owners[:, None] == owners))
        damped[np.diag_indices_from(damped)] += damping * _FLOOR * self._matrix.diagonal().mean()
        return -np.nan_to_num(solve_semidefinite(damped, gradient))

    def _iterated_step(self, gradient: Array, damping: float) -> Array:
        """By conjugate gradients. A Kronecker product for each factor stands in for its part."""
        from scipy.sparse.linalg import LinearOperator, cg

        parts, inverses = self._kronecker_parts()

        def blockwise(matrices: list[list[Array]], vector: Array) -> Array:
            return join([*map(along_axes, matrices, split(vector, self._shapes))], ())

        def curvature(tangent: Array) -> Array:
            blocks = zip(self._blocks, split(tangent, self._counts), strict=True)
            change = join([kind.differential(point, part) for (kind, point), part in blocks], ())
            return self.pull_back(self._metric.times(change)) + damping * blockwise(parts, tangent)

        shape = (self.dimension,) * 2
        inverse = LinearOperator(shape, lambda vector: blockwise(inverses, vector), dtype=float)
        operator = LinearOperator(shape, curvature, dtype=float)
        return -np.nan_to_num(cg(operator, gradient, rtol=1e-3, maxiter=_INNER_STEPS, M=inverse)[0])

    def _kronecker_parts(self) -> tuple[list[list[Array]], list[list[Array]]]:
        """For each factor, a matrix for each axis, and their inverses: from noise whose covariance is about H."""
        rng, metric = np.random.default_rng(0), self._metric
        noise = [
            along_axes(metric.roots(block, shape), rng.normal(size=(_SAMPLES, *shape)))
            for block, shape in enumerate(metric.shapes)
        ]
        parts, inverses = [], []
        for samples in split(self.pull_back(join(noise, (_SAMPLES,))), self._shapes):
            roots = [power(covariance(samples, axis), 1 / 2) for axis in range(samples.ndim - 1)]
            roots[0] = roots[0] * (np.linalg.norm(samples) / np.sqrt(_SAMPLES) or 1.0)
            parts.append([root @ root if root.ndim == 2 else root**2 for root in roots])
            inverses.append([np.linalg.inv(part) if part.ndim == 2 else 1 / part for part in parts[-1]])
        return parts, inverses  # type: ignore[return-value]
