"""BFGS with a dense inverse Hessian, in flat spaces and on manifolds."""

from dataclasses import dataclass

import numpy as np

from tnmlip.arrays import Array, Arrays
from tnmlip.optimize.line_search import Line, Trial, double_or_halve, strong_wolfe
from tnmlip.optimize.quasi_newton import Linear, QuasiNewton, has_curvature
from tnmlip.optimize.space import Points, Space


@dataclass(frozen=True, kw_only=True)
class BFGS(QuasiNewton):
    """BFGS from the identity: with a strong Wolfe search in a flat space, and the paper's RBFGS otherwise.

    Args:
        sufficient_decrease: μ of the doubling and halving search on manifolds.
    """

    name = "bfgs"

    sufficient_decrease: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("sufficient_decrease", 0 < self.sufficient_decrease < 1, "between 0 and 1")

    def memory(self, dimension: int) -> int:
        return 4 * 8 * dimension**2

    def _identity(self, dimension: int) -> Arrays:
        return {"inverse_hessian": np.eye(dimension)}

    def _multiply(self, memory: Arrays, gradient: Array, first: Linear = np.copy) -> Array:
        return memory["inverse_hessian"] @ gradient

    def _search(self, line: Line, guess: float) -> Trial | None:
        if line.space.is_flat:
            return strong_wolfe(line, guess, decrease=0.1, curvature=0.5)
        return double_or_halve(line, self.sufficient_decrease)

    def _update(
        self, memory: Arrays, space: Space, points: Points, targets: Points, step: Array, change: Array
    ) -> Arrays:
        inverse = transport_operator(space, points, targets, memory["inverse_hessian"])
        if has_curvature(step, change):
            inverse = secant_update(inverse, step, change)
        return {"inverse_hessian": np.ascontiguousarray(inverse)}


def transport_operator(space: Space, points: Points, targets: Points, operator: Array) -> Array:
    """T H T⁻¹, where T is the transport from `points` to `targets`."""
    # The rows of H T⁻¹ are those of H under T⁻ᵀ, and Tᵀ is the transport in the opposite direction.
    return space.transport(points, targets, space.inverse_transport(targets, points, operator).T).T


def secant_update(inverse: Array, step: Array, change: Array) -> Array:
    """(I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ with ρ = 1 / y·s, which maps y to s. H need not be symmetric."""
    scaled = step / (change @ step)
    column, row = inverse @ change, change @ inverse
    correction = np.column_stack([scaled, column]) @ np.stack([step + (row @ change) * scaled - row, -scaled])
    correction += inverse
    return correction
