"""Any radial basis, as cubic Hermite splines through its values and slopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.description import RadialBasis
from tnmlip.engine.functions import floor, is_single, lookup, where

_HEADER = 2  # intervals per Å, and their number


class Knots(NamedTuple):
    """Functions at equally spaced distances from 0 to `cutoff`; `values` and `slopes` are (knots, functions)."""

    cutoff: float
    values: Array
    slopes: Array


@dataclass(frozen=True)
class _Hermite:
    """Its table has each knot's values and slopes, and is as small as can be, since it barely fits the cache.

    In single precision the difference of two knots would have few digits. So a second table follows, with the values,
    the slopes, that difference and the next slopes for each interval.
    """

    size: int

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        position, intervals = r * constants[0], constants[1]
        inside = position < intervals
        position = where(inside, position, 0.0)  # keeps the lookup within the table
        interval = floor(position)
        t = position - interval
        single, rise = is_single(r), t * t * (3.0 - 2.0 * t)
        knots = lookup(
            constants,
            _HEADER + 2 * self.size * (interval + single * (interval + intervals + 1.0)),
            4 * self.size,
        )
        shapes = (1.0 - (1.0 - single) * rise, t * (1.0 - t) ** 2, rise, t * t * (t - 1.0))
        masked = [where(inside, shape, 0.0) for shape in shapes]
        return [
            sum(shape * knot for shape, knot in zip(masked, knots[n :: self.size], strict=True))
            for n in range(self.size)
        ]


def spline_basis(tables: Sequence[Knots], rows: Indices | None = None) -> RadialBasis:
    """A basis that interpolates `tables`, each zero from its own cutoff on.

    Args:
        tables: All with the same number of functions.
        rows: The table for each (centre, neighbour) species; None if there is just one.
    """
    size = tables[0].values.shape[1]
    constants = np.zeros((len(tables), _HEADER + 6 * size * max(len(table.values) for table in tables)))
    for row, table in zip(constants, tables, strict=True):
        intervals = len(table.values) - 1
        if intervals < 1 or not table.cutoff > 0 or {table.values.shape[1], table.slopes.shape[1]} != {size}:
            raise ValueError(
                "each spline table needs a positive cutoff, two knots and equally many functions"
            )
        step = table.cutoff / intervals
        values, slopes = table.values, step * table.slopes
        second = np.hstack([values[:-1], slopes[:-1], np.diff(values, axis=0), slopes[1:]])
        data = np.concatenate([np.hstack([values, slopes]), second], axis=None)
        row[: _HEADER + len(data)] = np.r_[1 / step, intervals, data]
    return RadialBasis(_Hermite(size), constants, rows)
