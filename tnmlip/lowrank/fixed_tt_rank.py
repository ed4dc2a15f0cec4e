"""The manifold of tensors of fixed TT rank."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.algebra import nearest_rotation, truncated_svd
from tnmlip.lowrank.base import Flat, Point, join, split, stack_shape
from tnmlip.lowrank.manifold import Complement, Manifold, once_per_point
from tnmlip.lowrank.tensor_train import TensorTrain, TrainFormat, core_gradients, tall, vary_cores, wide

_LARGEST_MATRIX, _FEW = 500, 16


class FixedTTRank(TrainFormat, Manifold):
    """A tensor train, optimised over its degrees of freedom. `rank` is (r₁, …, r_{d−1})."""

    method = "r-tf"

    @property
    def storage(self) -> Flat:
        return TensorTrain(self.rank, self.folding, max_rank=self.max_rank, keep=self.keep)

    def decompose(self, dense: Array) -> Point:
        return Point(np.shape(dense), tuple(self._left_orthogonal_cores(dense)))

    def pull_back(self, point: Point, gradient: Array) -> Array:
        space = _tangent_space(point)
        changes = core_gradients(space.left, space.right, gradient)
        return space.coordinates(changes, stack_shape(gradient, point.shape))

    def from_factor_gradients(
        self, point: Point, gradients: Sequence[Array], precision: float = 1e-15
    ) -> Array:
        """The cores before and after each one are the orthogonal ones times a small matrix, which is divided out."""
        space, befores, afters = _tangent_space(point), [np.ones((1, 1))], [np.ones((1, 1))]
        for left, core in zip(space.left[:-1], point.factors, strict=False):
            befores.append(tall(left).T @ tall(np.tensordot(befores[-1], core, 1)))
        for right, core in zip(space.right[:0:-1], point.factors[:0:-1], strict=True):
            afters.append(wide(right) @ wide(core @ afters[-1].T).T)
        changes = [
            (np.linalg.pinv(before, precision).T @ wide(gradient)).reshape(gradient.shape)
            @ np.linalg.pinv(after, precision)
            for before, gradient, after in zip(befores, gradients, reversed(afters), strict=True)
        ]
        return space.coordinates(changes, changes[0].shape[:-3])

    def aligned(self, point: Point, like: Point) -> Point:
        cores = list(point.factors)
        for k, target in enumerate(like.factors[:-1]):
            rotation = nearest_rotation(tall(cores[k]), tall(target))
            cores[k], cores[k + 1] = cores[k] @ rotation, np.tensordot(rotation.T, cores[k + 1], 1)
        return Point(point.shape, tuple(cores))

    def differential(self, point: Point, tangent: Array) -> Array:
        space = _tangent_space(point)
        change = vary_cores(space.left, space.right, space.changes(tangent))
        return change.reshape(*tangent.shape[:-1], *point.shape)

    def retraction(self, point: Point, tangent: Array) -> Point:
        """R_X(ξ) = TT-SVD(X + ξ), by rounding a train of twice the rank. X adds to the last δG."""
        space = _tangent_space(point)
        cores = [core[0] for core in space.as_train(tangent[None])]
        cores[-1][: len(space.left[-1])] += space.left[-1]
        cores = _right_orthogonal(cores)
        for k, like in enumerate(space.left[:-1]):
            u, values, v = truncated_svd(tall(cores[k]), like.shape[-1])
            cores[k], cores[k + 1] = u.reshape(like.shape), np.tensordot((v * values).T, cores[k + 1], 1)
        return Point(point.shape, tuple(cores))

    def transport(self, point: Point, target: Point, tangent: Array) -> Array:
        """P_{x→y} = B_yᵀ B_x, core by core: no tangent vector is ever multiplied out."""
        train = _tangent_space(point).as_train(tangent.reshape(-1, tangent.shape[-1]))
        return _tangent_space(target).project(train, tangent.shape[:-1])

    def inverse_transport(self, point: Point, target: Point, tangent: Array) -> Array:
        size = tangent.shape[-1]
        if size > _LARGEST_MATRIX and tangent.size < size * _FEW:
            return np.apply_along_axis(lambda each: self._solve_transport(point, target, each), -1, tangent)
        matrix = self.transport(point, target, np.eye(size)).T
        columns = tangent.reshape(-1, size).T
        try:
            solution = np.linalg.solve(matrix, columns)
        except np.linalg.LinAlgError:  # the tangent spaces meet at a right angle
            solution = np.linalg.pinv(matrix) @ columns
        return np.asarray(solution.T, dtype=np.float64).reshape(tangent.shape)

    def _solve_transport(self, point: Point, target: Point, tangent: Array) -> Array:
        """Without the transport's matrix. It is near a rotation, so a few products suffice."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        forth, back = partial(self.transport, point, target), partial(self.transport, target, point)
        operator = LinearOperator((len(tangent),) * 2, matvec=forth, rmatvec=back, dtype=float)
        return lsqr(operator, tangent, atol=1e-14, btol=1e-14)[0]


class _TangentSpace:
    """The tensors ξ = Σ_k U₁ ⋯ U_{k−1} δG_k V_{k+1} ⋯ V_d.

    U and V are the point's left- and right-orthogonal cores. The terms are orthogonal to each other once
    δG_k = U_k⊥ B_k for k < d, and the coordinates are the entries of these B_k and of δG_d.
    """

    def __init__(self, point: Point) -> None:
        self.left = _orthogonalise(point.factors)
        self.right = _right_orthogonal(point.factors)
        self._complements = [Complement(tall(core)) for core in self.left[:-1]]

    def coordinates(self, changes: Sequence[Array], stack: Shape) -> Array:
        """The coordinates of a projection, from the result of `core_gradients`."""
        pairs = zip(self._complements, changes[:-1], strict=True)
        return join([*(complement.reduce(tall(change)) for complement, change in pairs), changes[-1]], stack)

    def changes(self, tangent: Array) -> list[Array]:
        """Each δG_k, shape (..., r_{k−1}, n_k, r_k)."""
        shapes = [(rows - rank, rank) for rows, rank in (tall(core).shape for core in self.left[:-1])]
        *parts, last = split(tangent, [*shapes, self.left[-1].shape])
        inner = [
            complement.expand(part).reshape(*tangent.shape[:-1], *core.shape)
            for complement, part, core in zip(self._complements, parts, self.left[:-1], strict=True)
        ]
        return [*inner, last]

    def as_train(self, tangents: Array) -> list[Array]:
        """A stack of ξ as trains of twice the rank, with cores [[U, δG], [0, V]]."""
        cores = []
        for left, right, change in zip(self.left, self.right, self.changes(tangents), strict=True):
            before, mode, after = left.shape
            core = np.zeros((len(tangents), 2 * before, mode, 2 * after))
            core[:, :before, :, :after] = left
            core[:, :before, :, after:] = change
            core[:, before:, :, after:] = right
            cores.append(core)
        return [cores[0][:, :1], *cores[1:-1], cores[-1][..., 1:]]

    def project(self, train: Sequence[Array], stack: Shape) -> Array:
        """The coordinates of the projections of a stack of trains."""
        overlaps = [np.ones((1, 1))]  # of the trains with V_{k+1} ⋯ V_d, from the last core backwards
        for core, right in zip(train[:0:-1], self.right[:0:-1], strict=True):
            overlaps.append((tall(core) @ overlaps[-1]).reshape(*core.shape[:2], -1) @ wide(right).T)
        changes, before = [], np.ones((1, 1))  # the overlap with U₁ ⋯ U_{k−1}
        for core, left, after in zip(train, self.left, reversed(overlaps), strict=True):
            reduced = (before @ wide(core)).reshape(len(core), -1, core.shape[-1])
            changes.append((reduced @ after).reshape(-1, *left.shape))
            before = tall(left).T @ reduced
        return self.coordinates(changes, stack)


def _orthogonalise(cores: Sequence[Array]) -> list[Array]:
    """The same train, with orthonormal columns in every `tall` core but the last."""
    result = list(cores)
    for k in range(len(result) - 1):
        basis, rest = np.linalg.qr(tall(result[k]))
        result[k], result[k + 1] = (
            basis.reshape(*result[k].shape[:2], -1),
            np.tensordot(rest, result[k + 1], axes=1),
        )
    return result


def _right_orthogonal(cores: Sequence[Array]) -> list[Array]:
    mirrored = _orthogonalise([core.T for core in reversed(cores)])
    return [np.ascontiguousarray(core.T) for core in reversed(mirrored)]


@once_per_point
def _tangent_space(point: Point) -> _TangentSpace:
    return _TangentSpace(point)
