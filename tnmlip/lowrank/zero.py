"""The zero tensor in any format, as a start from which gradients lead away."""

from dataclasses import replace

import numpy as np

from tnmlip.arrays import Array
from tnmlip.errors import InputError
from tnmlip.lowrank.base import Parametrization, Point
from tnmlip.lowrank.network import Network
from tnmlip.lowrank.sum import Sum
from tnmlip.lowrank.tensor_train import TrainFormat

_NOISE = 0.1  # of the tensor's typical entry


def zero_like(kind: Parametrization, dense: Array) -> Point:
    """A point whose tensor is zero, and whose other factors have the directions and the scale of `dense`.

    If two factors of a product were zero, none would have a gradient. So this decomposes `dense`, with some noise so
    that it has full rank, and clears just one factor of each product: the one that an SVD leaves its values in.
    """
    noise = _NOISE * (np.sqrt(np.mean(dense**2)) or 1.0) * np.random.default_rng(0).normal(size=dense.shape)
    point = kind.decompose(dense + noise)
    numbers = [number for number, uses in enumerate(_uses(kind, point)) if uses == 1]
    for number in reversed(numbers) if isinstance(kind, TrainFormat) else numbers:
        factors = [0 * each if k == number else each for k, each in enumerate(point.factors)]
        cleared = replace(point, factors=tuple(factors))
        if not np.array_equal(kind.to_dense(cleared), kind.to_dense(point)):
            point = cleared
    if kind.to_dense(point).any():
        raise InputError(
            f"{kind} does not vanish with one unshared factor, so it cannot start at zero; choose another format"
        )
    return point


def _uses(kind: Parametrization, point: Point) -> list[int]:
    """How often each factor stands in its product. A shared one at zero would be two zeros."""
    if isinstance(kind, Sum):
        return [uses for part in kind.separate(point) for uses in _uses(*part)]
    if isinstance(kind, Network):
        return np.bincount(kind.diagram(len(point.shape)).sources).tolist()
    return [1] * len(point.factors)
