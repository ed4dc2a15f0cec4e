"""Limited-memory BFGS, for spaces too large for a dense matrix."""

from dataclasses import dataclass

import numpy as np

from tnmlip.arrays import Array, Arrays
from tnmlip.optimize.line_search import Line, Trial, strong_wolfe
from tnmlip.optimize.quasi_newton import Linear, QuasiNewton, has_curvature
from tnmlip.optimize.space import Points, Space


@dataclass(frozen=True, kw_only=True)
class LBFGS(QuasiNewton):
    """BFGS that keeps only its latest steps. On a manifold they are transported along with the point.

    Args:
        pairs: How many pairs (s, y) of a step and its change of the gradient are kept.
    """

    name = "lbfgs"

    pairs: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("pairs", self.pairs >= 1, "at least 1")

    def memory(self, dimension: int) -> int:
        return 3 * 8 * 2 * self.pairs * dimension

    def _identity(self, dimension: int) -> Arrays:
        return {"pairs": np.zeros((0, 2, dimension))}

    def _multiply(self, memory: Arrays, gradient: Array, first: Linear = np.copy) -> Array:
        """The two-loop recursion, from the multiple of `first` that fits the latest pair."""
        pairs = [(step, change, step @ change) for step, change in memory["pairs"]]
        result, weights = gradient.copy(), []
        for step, change, curvature in reversed(pairs):
            weights.append(step @ result / curvature)
            result -= weights[-1] * change
        if not pairs:
            return first(result)
        _, change, curvature = pairs[-1]
        result, scaled = first(np.stack([result, change]))
        result *= curvature / (change @ scaled)
        for step, change, curvature in pairs:
            result += (weights.pop() - change @ result / curvature) * step
        return result

    def _search(self, line: Line, guess: float) -> Trial | None:
        return strong_wolfe(line, guess, decrease=1e-4, curvature=0.9)

    def _update(
        self, memory: Arrays, space: Space, points: Points, targets: Points, step: Array, change: Array
    ) -> Arrays:
        carried = space.transport(points, targets, memory["pairs"]) if len(memory["pairs"]) else ()
        kept = [pair for pair in (*carried, (step, change)) if has_curvature(*pair)][-self.pairs :]
        return {"pairs": np.array(kept).reshape(-1, 2, len(step))}
