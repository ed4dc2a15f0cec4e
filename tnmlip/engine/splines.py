"""Any radial basis, as cubic Hermite splines through its values and slopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.description import RadialBasis
from tnmlip.engine.functions import floor, lookup, where

_HEADER = 2  # intervals per Å, and their number


class Knots(NamedTuple):
    """Functions at equally spaced distances from 0 to `cutoff`; `values` and `slopes` are (knots, functions)."""

    cutoff: float
    values: Array
    slopes: Array


@dataclass(frozen=True)
class _Hermite:
    size: int

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        position, intervals = r * constants[0], constants[1]
        inside = position < intervals
        position = where(inside, position, 0.0)  # keeps the lookup within the table
        interval = floor(position)
        t = position - interval
        cubics = lookup(constants, _HEADER + 4 * self.size * interval, 4 * self.size)
        return [
            where(inside, a + t * (b + t * (c + t * d)), 0.0)
            for a, b, c, d in zip(*[iter(cubics)] * 4, strict=True)
        ]


def spline_basis(tables: Sequence[Knots], rows: Indices | None = None) -> RadialBasis:
    """A basis that interpolates `tables`, each zero from its own cutoff on.

    Args:
        tables: All with the same number of functions.
        rows: The table for each (centre, neighbour) species; None if there is just one.
    """
    size = tables[0].values.shape[1]
    constants = np.zeros((len(tables), _HEADER + 4 * size * max(len(table.values) for table in tables)))
    for row, table in zip(constants, tables, strict=True):
        intervals = len(table.values) - 1
        if intervals < 1 or not table.cutoff > 0 or {table.values.shape[1], table.slopes.shape[1]} != {size}:
            raise ValueError(
                "each spline table needs a positive cutoff, two knots and equally many functions"
            )
        step = table.cutoff / intervals
        rise, first, last = np.diff(table.values, axis=0), step * table.slopes[:-1], step * table.slopes[1:]
        # As powers: in single precision, the difference of two knots would leave few digits of a slope.
        data = np.stack(
            [table.values[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise], -1
        ).ravel()
        row[: _HEADER + len(data)] = np.r_[1 / step, intervals, data]
    return RadialBasis(_Hermite(size), constants, rows)
