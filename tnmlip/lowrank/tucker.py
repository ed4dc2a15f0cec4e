"""The Tucker decomposition C = G ×₁ U₁ ⋯ ×_d U_d."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.algebra import BALANCING_SWEEPS, balance, contract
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
        rest: Array = gradient.reshape(-1, prod(point.shape))  # absorbs a factor at each turn
        gradients = []
        for k, factor in enumerate(point.factors[1:]):
            others = _expanded_after(k, point)
            rest = rest.reshape(len(rest), len(others), len(factor), -1)
            gradients.append(np.tensordot(rest, others, axes=((1, 3), (0, 2))))
            rest = factor.T @ rest
        return join([rest, *gradients], stack_shape(gradient, point.shape))

    def differential(self, point: Point, tangent: Array) -> Array:
        total, *changes = split(tangent.reshape(-1, tangent.shape[-1]), shapes_of(point.factors))
        for k, factor in reversed(list(enumerate(point.factors[1:]))):
            others = _expanded_after(k, point)
            total = factor @ total.reshape(len(total), *others.shape)
            total += changes[k][:, None] @ others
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


def _expanded_after(k: int, point: Point) -> Array:
    """The core times the factors after the k-th, shape (r₁ ⋯ r_{k−1}, r_k, n_{k+1} ⋯ n_d)."""
    core, *factors = point.factors
    later = range(k + 1, core.ndim)
    terms = [(core, tuple(range(core.ndim))), *((factors[j], (("mode", j), j)) for j in later)]
    expanded = contract(terms, (*range(k + 1), *(("mode", j) for j in later)))
    return expanded.reshape(prod(core.shape[:k]), core.shape[k], -1)
