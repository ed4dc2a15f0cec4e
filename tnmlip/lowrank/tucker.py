"""The Tucker decomposition C = G ×₁ U₁ ⋯ ×_d U_d."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.algebra import BALANCING_SWEEPS, Labels, balance, contract
from tnmlip.lowrank.base import Flat, Point, join, shapes_of, split, stack_shape
from tnmlip.lowrank.ranked import LowRank, Ranks


class Tucker(LowRank, Flat):
    """A core G of shape `rank` = (r₁, …, r_d), then one factor U_k of shape (n_k, r_k) for each axis."""

    method = "tucker"

    def decompose(self, dense: Array) -> Point:
        from tensorly import backend_context
        from tensorly.decomposition import tucker

        with backend_context("numpy", local_threadsafe=True):  # no iterations: the higher-order SVD
            core, factors = tucker(self._fold(dense), list(self.ranks(np.shape(dense))), n_iter_max=0)
        for _ in range(BALANCING_SWEEPS):
            for k in range(core.ndim):
                turned = np.moveaxis(core, k, -1)
                factors[k], rest = balance(factors[k], turned.reshape(-1, core.shape[k]))
                core = np.moveaxis(rest.reshape(turned.shape), -1, k)
        return Point(np.shape(dense), (core, *factors))

    def to_dense(self, point: Point) -> Array:
        product, *factors = point.factors
        for factor in factors:  # each turn expands the first axis, and moves it to the end
            product = np.tensordot(product, factor, axes=(0, 1))
        return product.reshape(point.shape)

    def pull_back(self, point: Point, gradient: Array) -> Array:
        factors = point.factors[1:]
        rest = gradient.reshape(-1, *map(len, factors))  # absorbs one more factor at each turn
        gradients = []
        for k, factor in enumerate(factors):
            others, labels = _beside(k, point)
            gradients.append(contract([(rest, labels), *others], ("stack", ("mode", k), k)))
            rest = _multiply(factor.T, rest, k + 1)
        return join([rest, *gradients], stack_shape(gradient, point.shape))

    def differential(self, point: Point, tangent: Array) -> Array:
        total, *changes = split(tangent.reshape(-1, tangent.shape[-1]), shapes_of(point.factors))
        for k, factor in reversed(list(enumerate(point.factors[1:]))):
            others, labels = _beside(k, point)
            total = _multiply(factor, total, k + 1)
            total += contract([(changes[k], ("stack", ("mode", k), k)), *others], labels)
        return total.reshape(*tangent.shape[:-1], *point.shape)

    def to_tensorly(self, point: Point) -> Any:
        core, *factors = (factor.copy() for factor in point.factors)
        return self._tensorly_type()((core, factors))

    def _bounds(self, folded: Shape) -> Ranks:
        return self._lowered(folded, folded)

    def _lowered(self, folded: Shape, ranks: Ranks) -> Ranks:
        size = prod(ranks)
        return tuple(min(rank, mode, size // rank) for rank, mode in zip(ranks, folded, strict=True))

    def _factor_shapes(self, folded: Shape, ranks: Ranks) -> tuple[Shape, ...]:
        return (ranks, *zip(folded, ranks, strict=True))

    def _unfoldings(self, folded: Array) -> list[Array]:
        return [np.moveaxis(folded, k, 0).reshape(size, -1) for k, size in enumerate(folded.shape)]

    def _tensorly_type(self) -> Any:
        from tensorly.tucker_tensor import TuckerTensor

        return TuckerTensor

    def _unpack(self, tensor: Any) -> Sequence[Array]:
        return [tensor.core, *tensor.factors]


def _multiply(matrix: Array, tensor: Array, axis: int) -> Array:
    """Apply `matrix` along one axis of `tensor`, without transposing the tensor."""
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    return (matrix @ tensor.reshape(prod(before), -1, prod(after))).reshape(*before, -1, *after)


def _beside(k: int, point: Point) -> tuple[list[tuple[Array, Labels]], Labels]:
    """The core and the factors after k, labelled, and the axes of a stack that is reduced before axis k."""
    core, *factors = point.factors
    terms: list[tuple[Array, Labels]] = [(core, tuple(range(core.ndim)))]
    terms += [(factors[j], (("mode", j), j)) for j in range(k + 1, core.ndim)]
    return terms, ("stack", *range(k), *(("mode", j) for j in range(k, core.ndim)))
