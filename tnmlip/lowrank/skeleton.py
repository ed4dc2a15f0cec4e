"""The skeleton decomposition C = U Vᵀ of a tensor folded into a matrix: the paper's MF."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.algebra import balance, share, truncated_svd
from tnmlip.lowrank.base import Flat, Point, as_numpy, join, shapes_of, split, stack_shape
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.ranked import LowRank, Ranks


class MatrixFormat(LowRank):
    """An m × n matrix held as the factors U (m, r) and V (n, r), however it is optimised."""

    def folded_shape(self, shape: Shape) -> Shape:
        folded = super().folded_shape(shape)
        if self.folding is not None and len(folded) != 2:
            raise InputError(f"{self.method}: the folding {folded} is no matrix; give (rows, columns)")
        half = len(folded) // 2
        return prod(folded[:half]), prod(folded[half:])

    def to_dense(self, point: Point) -> Array:
        left, right = point.factors
        return (left @ right.T).reshape(point.shape)

    def to_tensorly(self, point: Point) -> Any:
        return self._tensorly_type()((None, self._for_tensorly(point)))

    def diagram(self, order: int) -> Diagram:
        return Diagram(((0, "r"), (1, "r")), (0, 1))

    def _leading(self, tensor: Any) -> tuple[Array, Array, Array]:
        """SVD_r of the folded tensor. A sparse one of SciPy's stays sparse."""
        if not hasattr(tensor, "tocsr"):
            return truncated_svd(self._fold(tensor), *self.ranks(np.shape(tensor)))
        matrix = tensor.reshape(self.folded_shape(tensor.shape)).tocsr().astype(float, copy=False)
        return truncated_svd(matrix, *self.ranks(tensor.shape))

    def _bounds(self, folded: Shape) -> Ranks:
        return (min(folded),)

    def _lowered(self, folded: Shape, ranks: Ranks) -> Ranks:
        return (min(*folded, *ranks),)

    def _factor_shapes(self, folded: Shape, ranks: Ranks) -> tuple[Shape, ...]:
        return tuple((size, *ranks) for size in folded)

    def _unfoldings(self, folded: Array) -> list[Array]:
        return [folded]

    def _tensorly_type(self) -> Any:
        from tensorly.cp_tensor import CPTensor

        return CPTensor

    def _unpack(self, tensor: Any) -> Sequence[Array]:
        return [as_numpy(tensor.factors[0]) * as_numpy(tensor.weights), *tensor.factors[1:]]


class Skeleton(MatrixFormat, Flat):
    """C = U Vᵀ, optimised over the entries of U and V. It stores r (m + n) numbers."""

    method = "mf"

    def decompose(self, dense: Array) -> Point:
        u, values, v = self._leading(dense)
        return Point(np.shape(dense), share(u, values, v, values[0]))

    def balanced(self, point: Point) -> Point:
        return Point(point.shape, balance(*point.factors))

    def pull_back(self, point: Point, gradient: Array) -> Array:
        """dL/dU = (dL/dC) V and dL/dV = (dL/dC)ᵀ U."""
        left, right = point.factors
        matrices = gradient.reshape(-1, len(left), len(right))
        return join([matrices @ right, matrices.mT @ left], stack_shape(gradient, point.shape))

    def differential(self, point: Point, tangent: Array) -> Array:
        """δC = δU Vᵀ + U δVᵀ."""
        left, right = point.factors
        left_change, right_change = split(tangent, shapes_of(point.factors))
        change = left_change @ right.T
        change += left @ right_change.mT
        return change.reshape(*tangent.shape[:-1], *point.shape)
