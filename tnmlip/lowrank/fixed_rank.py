"""The manifold of matrices of rank r: the paper's R-MF."""

from collections.abc import Sequence

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.algebra import nearest_rotation, product_svd
from tnmlip.lowrank.base import Flat, Point, join, split, stack_shape
from tnmlip.lowrank.manifold import Complement, Manifold, once_per_point
from tnmlip.lowrank.skeleton import MatrixFormat, Skeleton


class FixedRank(MatrixFormat, Manifold):
    """X = U Σ Vᵀ, optimised over its r (m + n − r) degrees of freedom. The factors are U Σ and V.

    Nothing divides by a singular value or a gap between two, so they may coincide or vanish.
    """

    method = "r-mf"

    @property
    def storage(self) -> Flat:
        return Skeleton(self.rank, self.folding, max_rank=self.max_rank, keep=self.keep)

    def decompose(self, dense: Array) -> Point:
        u, values, v = self._leading(dense)
        return Point(np.shape(dense), (u * values, v))

    def pull_back(self, point: Point, gradient: Array) -> Array:
        space = _tangent_space(point)
        matrices = gradient.reshape(-1, len(space.u), len(space.v))
        return space.coordinates(
            matrices @ space.v, matrices.mT @ space.u, stack_shape(gradient, point.shape)
        )

    def from_factor_gradients(
        self, point: Point, gradients: Sequence[Array], precision: float = 1e-15
    ) -> Array:
        space, (left, right) = _tangent_space(point), point.factors
        times_v = gradients[0] @ np.linalg.pinv(space.v.T @ right, precision)
        times_u = gradients[1] @ np.linalg.pinv(space.u.T @ left, precision)
        return space.coordinates(times_v, times_u, times_v.shape[:-2])

    def aligned(self, point: Point, like: Point) -> Point:
        rotation = nearest_rotation(point.factors[1], like.factors[1])
        return Point(point.shape, tuple(factor @ rotation for factor in point.factors))

    def differential(self, point: Point, tangent: Array) -> Array:
        space = _tangent_space(point)
        left, right = space.factors(tangent)
        change = left @ space.v.T
        change += space.u @ right.mT
        return change.reshape(*tangent.shape[:-1], *point.shape)

    def retraction(self, point: Point, tangent: Array) -> Point:
        """R_X(ξ) = SVD_r(X + ξ), from factors of X + ξ that have 2r columns."""
        space = _tangent_space(point)
        left, right = space.factors(tangent)
        left += point.factors[0] @ (point.factors[1].T @ space.v)  # X = (X V) Vᵀ
        u, values, v = product_svd(np.hstack([left, space.u]), np.hstack([space.v, right]))
        rank = space.u.shape[1]
        return Point(point.shape, (u[:, :rank] * values[:rank], v[:, :rank]))

    def transport(self, point: Point, target: Point, tangent: Array) -> Array:
        """P_{x→y} = B_yᵀ B_x."""
        here = _tangent_space(point)
        return _tangent_space(target).project(here, *here.factors(tangent))

    def inverse_transport(self, point: Point, target: Point, tangent: Array) -> Array:
        """P_{x→y}⁻¹ in closed form, which inverts only a = U_yᵀ U_x and b = V_xᵀ V_y.

        For η = L V_yᵀ + U_y Rᵀ, the matrix ξ = L b⁻¹ V_xᵀ + U_x a⁻¹ (U_yᵀ η − U_yᵀ L b⁻¹ V_xᵀ) is tangent
        at X, and has ξ V_y = η V_y and U_yᵀ ξ = U_yᵀ η. So its projection at Y is η.
        """
        here, there = _tangent_space(point), _tangent_space(target)
        left, right = there.factors(tangent)
        new_left = left @ np.linalg.pinv(here.v.T @ there.v)
        remainder = there.v @ (left.mT @ there.u) + right - here.v @ (new_left.mT @ there.u)
        return here.project(here, new_left, remainder @ np.linalg.pinv(here.u.T @ there.u))


class _TangentSpace:
    """The matrices ξ = U A Vᵀ + U⊥ B Vᵀ + U Cᵀ V⊥ᵀ. The coordinates are the entries of A, B and C."""

    def __init__(self, point: Point) -> None:
        self.u, self.v = (np.linalg.qr(factor).Q for factor in point.factors)
        self._beside_u, self._beside_v = Complement(self.u), Complement(self.v)

    def coordinates(self, times_v: Array, times_u: Array, stack: Shape) -> Array:
        """The coordinates of the projection of W, from W V (..., m, r) and Wᵀ U (..., n, r)."""
        return join(
            [self.u.T @ times_v, self._beside_u.reduce(times_v), self._beside_v.reduce(times_u)], stack
        )

    def factors(self, tangent: Array) -> tuple[Array, Array]:
        """L (..., m, r) and R (..., n, r) such that ξ = L Vᵀ + U Rᵀ and Vᵀ R = 0."""
        (rows, rank), columns = self.u.shape, len(self.v)
        a, b, c = split(tangent, [(rank, rank), (rows - rank, rank), (columns - rank, rank)])
        return self.u @ a + self._beside_u.expand(b), self._beside_v.expand(c)

    def project(self, source: "_TangentSpace", left: Array, right: Array) -> Array:
        """The coordinates of the projection of L Vᵀ + U Rᵀ, where U and V are those of `source`."""
        times_v = left @ (source.v.T @ self.v) + source.u @ (right.mT @ self.v)
        times_u = right @ (source.u.T @ self.u) + source.v @ (left.mT @ self.u)
        return self.coordinates(times_v, times_u, left.shape[:-2])


@once_per_point
def _tangent_space(point: Point) -> _TangentSpace:
    return _TangentSpace(point)
