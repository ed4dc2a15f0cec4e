"""Low-rank approximations of a fitted potential, in the metric of the data.

A plain SVD ruins a potential, since the Frobenius norm knows nothing of the loss. The Gauss-Newton matrix H does:
moving the parameters by d raises the loss by about ½ d·H·d. `tnmlip.lowrank` truncates the radial blocks in that
metric, while the other blocks follow at their best. None of this needs another pass over the data.
"""

from typing import NamedTuple

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.lowrank import Point
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.lowrank.ladder import Rung, ladder
from tnmlip.lowrank.metric import Metric
from tnmlip.lowrank.truncation import Nearest
from tnmlip.model.factors import Factors, Formats, space_of, storage_of
from tnmlip.training.objective.loss import linear_blocks
from tnmlip.training.search.size import block_format, radial_blocks

_HELD = 0.05
"""The share of a change's cost that the other blocks cannot make up for. To first order they can undo the whole of
a radial function's scale, but that holds only for small changes."""
RIDGE = 1e-4  # on non-linear weights, for the same reason


class Truncation(NamedTuple):
    """A weighted SVD, the nearest point from there, and the rise in loss that H foretells for the latter."""

    rough: Factors
    nearest: Factors
    rise: float


class Truncator:
    """A fitted point and the curvature of the loss there.

    Args:
        matrix: H over the flat vector, or over the radial blocks alone, or None where even that is too large.
    """

    def __init__(self, potential: Potential, arrays: Arrays, matrix: Array | None) -> None:
        self._potential, self._arrays, self._blocks = potential, arrays, radial_blocks(potential)
        self._radial = radial = potential.mask(self._blocks)
        self._following = np.zeros(((~radial).sum(), 0))
        if matrix is not None and len(matrix) > radial.sum():
            coupling, others = matrix[np.ix_(~radial, radial)], matrix[np.ix_(~radial, ~radial)]
            others[np.diag_indices_from(others)] *= (
                1 + RIDGE * ~potential.mask(linear_blocks(potential))[~radial]
            )
            self._following = np.nan_to_num(solve_semidefinite(others, coupling))
            matrix = matrix[np.ix_(radial, radial)] - (1 - _HELD) * coupling.T @ self._following
        self.has_metric = matrix is not None
        metric = Metric([block.shape for block in self._blocks.values()], matrix)
        self._nearest = Nearest([arrays[name] for name in self._blocks], metric)

    def ladder(self, method: str, budget: float) -> list[Rung]:
        """The method's ranks within the budget that no smaller ones beat, by rising size."""
        return ladder(
            [block_format(method, (1,), block) for block in self._blocks.values()], self._nearest, budget
        )

    def truncate(self, formats: Formats) -> Truncation:
        """The results are in the formats' flat `storage`."""
        flat = space_of(self._potential, storage_of(formats))
        kinds = [flat.parametrizations[name].storage for name in self._blocks]

        def factors(points: list[Point]) -> Factors:
            vector = self._potential.flatten(self._arrays)
            if self._following.size:
                vector[~self._radial] -= self._following @ self._nearest.change(kinds, points)
            others = Factors.dense(self._potential, self._potential.unflatten(vector)).points
            return Factors(flat.parametrizations, {**others, **dict(zip(self._blocks, points, strict=True))})

        rough = self._nearest.start(kinds)
        nearest = self._nearest.refined(kinds, rough) if self.has_metric else rough
        return Truncation(factors(rough), factors(nearest), self._nearest.distance(kinds, nearest) / 2)
