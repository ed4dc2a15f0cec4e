"""A metric H on some tensors laid end to end: the distance between x and y is (x − y)·H·(x − y)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod

import numpy as np

from tnmlip.arrays import Array, Shape

_FLOOR = 1e-7  # of an axis' largest weight: what the metric does not see is still not free
_PROBES = 32


class Metric:
    """H, as a matrix, as its product with a vector, or as None for the identity."""

    def __init__(self, shapes: Sequence[Shape], given: Array | Callable[[Array], Array] | None) -> None:
        self.shapes, self._given = list(shapes), given
        self.matrix = given if isinstance(given, np.ndarray) else None
        ends = np.cumsum([prod(shape) for shape in shapes]).tolist()
        self.parts = [slice(end - prod(shape), end) for end, shape in zip(ends, shapes, strict=True)]
        self.size: int = ends[-1]

    @property
    def is_identity(self) -> bool:
        return self._given is None

    def times(self, vector: Array) -> Array:
        """H·vector."""
        if isinstance(self._given, np.ndarray):
            return self._given @ vector
        return vector if self._given is None else self._given(vector)

    def diagonal(self, block: int) -> Array:
        """One tensor's part of H's diagonal. From products it is only a rough estimate."""
        part = self.parts[block]
        if self.matrix is not None:
            return self.matrix.diagonal()[part]
        return np.ones(part.stop - part.start) if self.is_identity else self._probed[:, part].std(axis=0)

    def roots(self, block: int, folded: Shape) -> list[Array]:
        """A symmetric matrix for each axis, such that the square of their Kronecker product is about that tensor's H.

        Multiplying the axes by them *whitens* the tensor: the plain norm then stands in for the metric. Where H is
        known only from products, a long axis gets its diagonal alone, as a vector.
        """
        part = self.parts[block]
        if self.matrix is not None:
            own = self.matrix[part, part]
            roots = [power(_partial_trace(own, folded, axis), 1 / 2) for axis in range(len(folded))]
        elif self.is_identity:
            return [np.ones(size) for size in folded]
        else:  # the products have the covariance H²
            samples = self._probed[:, part].reshape(-1, *folded)
            roots = [power(covariance(samples, axis), 1 / 4) for axis in range(len(folded))]
        scale = np.sqrt(max(self.diagonal(block).sum(), np.finfo(float).eps ** 2))
        return [scale * roots[0], *roots[1:]]

    @cached_property
    def _probed(self) -> Array:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(_PROBES, self.size))
        return np.array([self.times(each) for each in signs])


def covariance(samples: Array, axis: int) -> Array:
    """Of a stack of tensors along one of their axes; only its diagonal if they are too few to show the rest."""
    rows = np.moveaxis(samples, axis + 1, 0).reshape(samples.shape[axis + 1], -1)
    return rows @ rows.T if 2 * len(rows) <= rows.shape[1] and len(rows) <= 1000 else (rows**2).sum(axis=1)


def power(matrix: Array, exponent: float) -> Array:
    """Of a symmetric matrix, or of its diagonal, once it is made definite. The result has the norm 1."""
    values, vectors = np.linalg.eigh(matrix) if matrix.ndim == 2 else (matrix, None)
    values = (
        np.maximum(values / values.max(), _FLOOR ** (0.5 / abs(exponent))) if values.max() > 0 else values + 1
    )
    powers = np.abs(values) ** exponent / np.linalg.norm(np.abs(values) ** exponent)
    return powers if vectors is None else vectors * powers @ vectors.T


def _partial_trace(matrix: Array, shape: Shape, axis: int) -> Array:
    before, after = prod(shape[:axis]), prod(shape[axis + 1 :])
    return np.einsum("aibajb->ij", matrix.reshape(before, shape[axis], after, before, shape[axis], after))
