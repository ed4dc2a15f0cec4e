"""The loss and the prior, in the forms that the optimisers take."""

from collections.abc import Collection

import numpy as np

from tnmlip.adapter import Potential, Prior
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.model.sums import Folds, Quadratic, Sums
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points
from tnmlip.training.objective.damping import damping_groups
from tnmlip.training.objective.offsets import Isolated
from tnmlip.training.objective.prior import block_curvature, prior_model

_LOST_DIGITS = 1e6


def linear_blocks(potential: Potential) -> tuple[str, ...]:
    """The names of the blocks in which the energy is linear."""
    return tuple(name for name, block in potential.blocks.items() if block.linear)


class GradientProblem:
    """(Σ_frames loss + strength · penalty) / frames, for optimisers that need only gradients.

    Args:
        isolated: Its entries get no gradient and no curvature, so they stay as they are. Or else its rows count.
    """

    def __init__(
        self,
        potential: Potential,
        sums: Sums,
        frame_count: int,
        prior: Prior | None,
        strength: float,
        isolated: Isolated | None = None,
    ) -> None:
        self.potential, self.sums, self.frame_count = potential, sums, frame_count
        self.prior, self.strength = prior if strength else None, strength
        if isolated and isolated.rows:
            self.sums, isolated = Folds([sums, isolated.rows]), None
        self._isolated, self.is_free = isolated, np.ones(potential.parameter_count, dtype=bool)
        if isolated:
            self.is_free[potential.indices(isolated.block)[isolated.places]] = False

    def loss(self, arrays: Arrays) -> float:
        return (self.sums.loss(arrays) + self._penalty(arrays)[0]) / self.frame_count

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Arrays]:
        (loss, gradient), (penalty, slope) = self.sums.loss_and_gradient(arrays), self._penalty(arrays)
        return (loss + penalty) / self.frame_count, self.potential.unflatten(
            self.is_free * (gradient + slope) / self.frame_count
        )

    @np.errstate(over="ignore", invalid="ignore")
    def _penalty(self, arrays: Arrays) -> tuple[float, Array]:
        if self.prior is None:
            return 0.0, np.zeros(self.potential.parameter_count)
        value, gradient = self.prior.penalty(self.potential.flatten(arrays))
        return self.strength * value, self.strength * gradient


class LeastSquaresProblem(GradientProblem):
    """The same with normal equations, for an adapter that has a Jacobian."""

    @property
    def linear(self) -> tuple[str, ...]:
        return linear_blocks(self.potential)

    def damping_groups(self, space: Space, points: Points) -> Indices | None:
        """Without a prior, only even damping holds what the data leaves free."""
        return damping_groups(self.potential, space, points) if self.prior and space.is_flat else None

    def normal_equations(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        """In the entries of the named blocks, and not divided by the frames."""
        loss, gradient, matrix = self.sums.normal_equations(arrays, names)
        if self.prior:
            penalty, slope = self._penalty(arrays)
            loss += penalty
            gradient += slope[self.potential.mask(names)]
            matrix += self.strength * block_curvature(self.potential, self.prior, arrays, names)
        return self.held_among(names, Quadratic(loss, gradient, matrix))

    def held_among(self, names: Collection[str], model: Quadratic) -> Quadratic:
        """The same model of those blocks, with no pull on the entries that are to stay."""
        return _held(model, ~self.is_free[self.potential.mask(names)])

    def held_in(self, space: Space, points: Points, model: Quadratic) -> Quadratic:
        """Likewise in the coordinates at `points`."""
        fixed = self._isolated
        return _held(model, space.slices(points)[fixed.block].start + fixed.places) if fixed else model

    def solve_linear(self, arrays: Arrays) -> tuple[Arrays, float]:
        """Solves for the change of the linear blocks, so repeating it refines the result.

        That is done when the loss fell so far, as it does from a new start, that rounding would show.
        """
        potential, linear = self.potential, self.potential.mask(self.linear)
        vector = potential.flatten(arrays)
        for _ in range(3):
            before, gradient, matrix = self.normal_equations(arrays, self.linear)
            if not (np.isfinite(gradient).all() and np.isfinite(matrix).all()):
                return arrays, np.inf
            vector[linear] -= solve_semidefinite(matrix, gradient)
            arrays = potential.unflatten(vector)
            loss = self.loss(arrays)
            if not before > _LOST_DIGITS * loss * self.frame_count:
                break
        return arrays, loss

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        loss, gradient, matrix = self.sums.gauss_newton(space, points)
        if self.prior:
            penalty = prior_model(self.potential, self.prior, space, points)
            loss += self.strength * penalty.loss
            gradient += self.strength * penalty.gradient
            matrix += self.strength * penalty.matrix
        matrix /= self.frame_count
        return self.held_in(
            space, points, Quadratic(loss / self.frame_count, gradient / self.frame_count, matrix)
        )


def _held(model: Quadratic, fixed: np.ndarray) -> Quadratic:
    model.gradient[fixed] = model.matrix[fixed] = model.matrix[:, fixed] = 0.0
    return model
