"""The tensor train C[i₁, …, i_d] = G₁[i₁] ⋯ G_d[i_d]: the paper's TF."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.algebra import BALANCING_SWEEPS, balance, svd_for_tensorly
from tnmlip.lowrank.base import Flat, Point, join, shapes_of, split, stack_shape
from tnmlip.lowrank.contraction import contract
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.ranked import LowRank, Ranks


class TrainFormat(LowRank):
    """A tensor held as d cores of shapes (r_{k−1}, n_k, r_k) with r₀ = r_d = 1, however it is optimised."""

    def to_dense(self, point: Point) -> Array:
        product, *cores = point.factors
        for core in cores:
            product = product.reshape(-1, len(core)) @ core.reshape(len(core), -1)
        return product.reshape(point.shape)

    def diagram(self, order: int) -> Diagram:
        """Without the outer bonds, which have the size 1."""
        bonds = [(), *((("bond", k),) for k in range(1, order)), ()]
        return Diagram(tuple((*bonds[k], k, *bonds[k + 1]) for k in range(order)), tuple(range(order)))

    def _left_orthogonal_cores(self, dense: Array) -> list[Array]:
        """TT-SVD."""
        from tensorly import backend_context
        from tensorly.decomposition import tensor_train

        with backend_context("numpy", local_threadsafe=True):
            return list(
                tensor_train(
                    self._fold(dense), [1, *self.ranks(np.shape(dense)), 1], svd_for_tensorly
                ).factors
            )

    def _bounds(self, folded: Shape) -> Ranks:
        return tuple(min(prod(folded[:k]), prod(folded[k:])) for k in range(1, len(folded)))

    def _lowered(self, folded: Shape, ranks: Ranks) -> Ranks:
        bonds = (1, *ranks, 1)
        return tuple(
            min(rank, bonds[k] * folded[k], folded[k + 1] * bonds[k + 2]) for k, rank in enumerate(ranks)
        )

    def _factor_shapes(self, folded: Shape, ranks: Ranks) -> tuple[Shape, ...]:
        return tuple(zip((1, *ranks), folded, (*ranks, 1), strict=True))

    def _unfoldings(self, folded: Array) -> list[Array]:
        return [folded.reshape(prod(folded.shape[:k]), -1) for k in range(1, folded.ndim)]

    def _tensorly_type(self) -> Any:
        from tensorly.tt_tensor import TTTensor

        return TTTensor


class TensorTrain(TrainFormat, Flat):
    """A tensor train, optimised over the entries of its cores. `rank` is (r₁, …, r_{d−1})."""

    method = "tf"

    def decompose(self, dense: Array) -> Point:
        return self.balanced(Point(np.shape(dense), tuple(self._left_orthogonal_cores(dense))))

    def balanced(self, point: Point) -> Point:
        cores = list(point.factors)
        for _ in range(BALANCING_SWEEPS):
            for k in range(len(cores) - 1):
                left, right = balance(tall(cores[k]), wide(cores[k + 1]).T)
                cores[k], cores[k + 1] = left.reshape(cores[k].shape), right.T.reshape(cores[k + 1].shape)
        return Point(point.shape, tuple(cores))

    def pull_back(self, point: Point, gradient: Array) -> Array:
        return join(
            core_gradients(point.factors, point.factors, gradient), stack_shape(gradient, point.shape)
        )

    def differential(self, point: Point, tangent: Array) -> Array:
        change = vary_cores(point.factors, point.factors, split(tangent, shapes_of(point.factors)))
        return change.reshape(*tangent.shape[:-1], *point.shape)


def tall(core: Array) -> Array:
    """A core, or a stack of them, as the matrix (r_{k−1} n_k, r_k)."""
    return core.reshape(*core.shape[:-3], -1, core.shape[-1])


def wide(core: Array) -> Array:
    """A core, or a stack of them, as the matrix (r_{k−1}, n_k r_k)."""
    return core.reshape(*core.shape[:-2], -1)


def core_gradients(left: Sequence[Array], right: Sequence[Array], gradient: Array) -> list[Array]:
    """For each k, dL/dC contracted with the `left` cores before k and the `right` cores after k.

    Returns:
        One array of shape (stack, r_{k−1}, n_k, r_k) for each core, the stack's axes merged into one.
    """
    rest = gradient.reshape(-1, prod(core.shape[1] for core in left))  # absorbs a left core at each turn
    gradients = []
    for k, core in enumerate(left[:-1]):
        tail = _multiply_out(right[k + 1 :])
        gradients.append((rest.reshape(-1, tail.shape[1]) @ tail.T).reshape(-1, *core.shape))
        rest = tall(core).T @ rest.reshape(len(rest), -1, tail.shape[1])
    return [*gradients, rest.reshape(-1, *left[-1].shape)]


def vary_cores(left: Sequence[Array], right: Sequence[Array], changes: Sequence[Array]) -> Array:
    """Σ_k left₁ ⋯ left_{k−1} δG_k right_{k+1} ⋯ right_d, the adjoint of `core_gradients`; (stack, size)."""
    total = changes[-1].reshape(-1, left[-1].size)
    for k in reversed(range(len(left) - 1)):
        tail = _multiply_out(right[k + 1 :])
        total = tall(left[k]) @ total.reshape(len(total), *tail.shape)
        total += (changes[k].reshape(-1, len(tail)) @ tail).reshape(total.shape)
    return total.reshape(len(total), -1)


def _multiply_out(cores: Sequence[Array]) -> Array:
    """The end G_{k+1} ⋯ G_d of a train, as a matrix (r_k, n_{k+1} ⋯ n_d)."""
    terms = [(core, (j, ("mode", j), j + 1)) for j, core in enumerate(cores)]
    modes = [("mode", j) for j in range(len(cores))]
    return contract(terms, (0, *modes, len(cores))).reshape(len(cores[0]), -1)
