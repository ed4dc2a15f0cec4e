"""What the fixed-rank manifolds share: orthonormal coordinates, and bases that are found once a point."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.base import Parametrization, Point, shapes_of, split
from tnmlip.lowrank.entries import Entries

T = TypeVar("T")


class Manifold(Parametrization):
    """A format whose coordinates refer to an orthonormal basis B of the tangent space.

    `differential` multiplies by B and `pull_back` by Bᵀ, so the pull-back is the Riemannian gradient.
    """

    is_flat = False

    def dimension(self, shape: Shape) -> int:
        return self.free(shape)

    def pull_back_entries(self, point: Point, entries: Entries, gradient: Array) -> Array:
        by_factors = self.storage.pull_back_entries(point, entries, gradient)
        return self.from_factor_gradients(point, split(by_factors, shapes_of(point.factors)))

    @abstractmethod
    def from_factor_gradients(
        self, point: Point, gradients: Sequence[Array], precision: float = 1e-15
    ) -> Array:
        """`pull_back` of a dL/dC that is known only through dL/d(each factor), as autodiff gives it.

        Args:
            precision: The gradients' relative rounding error. Singular values below it would only amplify that.
        """

    @abstractmethod
    def aligned(self, point: Point, like: Point) -> Point:
        """The same tensor, with its orthonormal factors turned to lie nearest to those of `like`.

        An SVD picks the signs and the order of its vectors anew each time, so without this the factors jump.
        """

    def projection(self, point: Point, dense: Array) -> Array:
        """The part B Bᵀ W of W, shape (..., *point.shape), that is tangent at `point`."""
        return self.differential(point, self.pull_back(point, dense))


class Complement:
    """An orthonormal basis U⊥ (m, m − r) of all that is orthogonal to the orthonormal columns of U (m, r).

    It is never formed. With the polar decomposition O S of U's first r rows and W = U + [O; 0], the
    reflection I − W (I + S)⁻¹ Wᵀ maps U into the first r axes, so its last m − r columns are U⊥.
    """

    def __init__(self, basis: Array) -> None:
        self._rank = basis.shape[1]
        u, values, vt = np.linalg.svd(basis[: self._rank])
        mirror = basis.copy()
        mirror[: self._rank] += u @ vt
        self._mirror = mirror @ vt.T / np.sqrt(1 + values)

    def reduce(self, columns: Array) -> Array:
        """U⊥ᵀ X, for X of shape (..., m, k)."""
        return columns[..., self._rank :, :] - self._mirror[self._rank :] @ (self._mirror.T @ columns)

    def expand(self, coordinates: Array) -> Array:
        """U⊥ X, for X of shape (..., m − r, k)."""
        columns = -self._mirror @ (self._mirror[self._rank :].T @ coordinates)
        columns[..., self._rank :, :] += coordinates
        return columns


def once_per_point(function: Callable[[Point], T]) -> Callable[[Point], T]:
    """Remember a function of a point for as long as that point lives."""
    known: WeakKeyDictionary[Point, T] = WeakKeyDictionary()

    @wraps(function)
    def remembering(point: Point) -> T:
        if point not in known:
            known[point] = function(point)
        return known[point]

    return remembering
