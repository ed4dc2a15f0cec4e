"""The format that compresses nothing."""

from dataclasses import dataclass

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.base import Flat, Point, as_numpy, join, stack_shape
from tnmlip.lowrank.entries import Listed
from tnmlip.lowrank.tables import Sliced


@dataclass(frozen=True)
class Dense(Flat):
    """Every entry is a parameter. The one factor is the tensor itself."""

    method = "dense"

    def factor_shapes(self, shape: Shape) -> tuple[Shape, ...]:
        return (tuple(shape),)

    def decompose(self, dense: Array) -> Point:
        return Point(np.shape(dense), (as_numpy(dense).copy(),))

    def to_dense(self, point: Point) -> Array:
        tensor = point.factors[0]
        return tensor.copy() if isinstance(tensor, np.ndarray) else tensor * 1

    def pull_back(self, point: Point, gradient: Array) -> Array:
        return join([gradient], stack_shape(gradient, point.shape))

    def differential(self, point: Point, tangent: Array) -> Array:
        return tangent.reshape((*tangent.shape[:-1], *point.shape))

    def _parts(self, point: Point, dtype: type = float) -> list[Sliced | Listed]:
        return [Listed(point.factors[0], None)]
