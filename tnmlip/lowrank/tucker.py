"""The Tucker decomposition C = G ×₁ U₁ ⋯ ×_d U_d."""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import Any

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.algebra import BALANCING_SWEEPS, balance, svd_for_tensorly
from tnmlip.lowrank.base import Point
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.network import Contracted
from tnmlip.lowrank.ranked import Ranks


class Tucker(Contracted):
    """A core G of shape `rank` = (r₁, …, r_d), then one factor U_k of shape (n_k, r_k) for each axis."""

    method = "tucker"

    def decompose(self, dense: Array) -> Point:
        from tensorly import backend_context
        from tensorly.decomposition import tucker

        with backend_context("numpy", local_threadsafe=True):  # no iterations: the higher-order SVD
            core, factors = tucker(
                self._fold(dense), list(self.ranks(np.shape(dense))), n_iter_max=0, svd=svd_for_tensorly
            )
        return self.balanced(Point(np.shape(dense), (core, *factors)))

    def balanced(self, point: Point) -> Point:
        core, *factors = point.factors
        for _ in range(BALANCING_SWEEPS):
            for k in range(core.ndim):
                turned = np.moveaxis(core, k, -1)
                factors[k], rest = balance(factors[k], turned.reshape(-1, core.shape[k]))
                core = np.moveaxis(rest.reshape(turned.shape), -1, k)
        return Point(point.shape, (core, *factors))

    def to_dense(self, point: Point) -> Array:
        """It needs no plan, so loading a model does not import opt_einsum."""
        product, *factors = point.factors
        for factor in factors:  # each turn expands the first axis, and moves it to the end
            product = product.reshape(factor.shape[1], -1).T @ factor.T
        return product.reshape(point.shape)

    def diagram(self, order: int) -> Diagram:
        return _diagram(order)

    def to_tensorly(self, point: Point) -> Any:
        core, *factors = self._for_tensorly(point)
        return self._tensorly_type()((core, factors))

    def _bounds(self, folded: Shape) -> Ranks:
        return self._lowered(folded, folded)

    def _lowered(self, folded: Shape, ranks: Ranks) -> Ranks:
        size = prod(ranks)
        return tuple(min(rank, mode, size // rank) for rank, mode in zip(ranks, folded, strict=True))

    def _unfoldings(self, folded: Array) -> list[Array]:
        return [np.moveaxis(folded, k, 0).reshape(size, -1) for k, size in enumerate(folded.shape)]

    def _tensorly_type(self) -> Any:
        from tensorly.tucker_tensor import TuckerTensor

        return TuckerTensor

    def _unpack(self, tensor: Any) -> Sequence[Array]:
        return [tensor.core, *tensor.factors]


@cache
def _diagram(order: int) -> Diagram:
    bonds = tuple(("bond", axis) for axis in range(order))
    return Diagram((bonds, *enumerate(bonds)), tuple(range(order)))
