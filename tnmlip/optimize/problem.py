"""What the optimisers ask of a loss. Apart from `gauss_newton`, a problem sees dense arrays only."""

from math import inf, isfinite
from typing import Protocol, runtime_checkable

import numpy as np

from tnmlip.arrays import Array, Arrays
from tnmlip.errors import FitError
from tnmlip.optimize.space import Points, Space


class Problem(Protocol):
    """A smooth loss of named dense blocks. A non-finite loss at a trial point only rejects that step."""

    def loss(self, arrays: Arrays) -> float:
        """The loss alone."""

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Arrays]:
        """The loss, and its gradient with respect to every block."""


@runtime_checkable
class LeastSquares(Problem, Protocol):
    """A sum of squares, in which some blocks may enter linearly."""

    @property
    def linear(self) -> tuple[str, ...]:
        """The names of the dense blocks in which the residuals are linear. There may be none."""

    def solve_linear(self, arrays: Arrays) -> tuple[Arrays, float]:
        """The arrays with the best values in the linear blocks, and the loss there."""

    def gauss_newton(self, space: Space, points: Points) -> tuple[float, Array, Array]:
        """(L, g, M) in the coordinates at `points`, such that a step d gives about L + g·d + ½ dᵀ M d."""


# The optimisers call a problem through the functions below, which turn every non-finite loss into +inf.


def loss_at(problem: Problem, space: Space, points: Points) -> float:
    """The loss at a position."""
    return _comparable(problem.loss(space.to_dense(points)))


def gradient_at(problem: Problem, space: Space, points: Points) -> tuple[float, Array]:
    """The loss and its gradient in coordinates, which is all NaN if any part of it is not finite."""
    loss, gradients = problem.loss_and_gradient(space.to_dense(points))
    if not all(np.isfinite(gradient).all() for gradient in gradients.values()):
        return _comparable(loss), np.full(space.dimension(points), np.nan)
    return _comparable(loss), space.pull_back(points, gradients)


def linear_blocks(problem: Problem) -> tuple[str, ...]:
    """The blocks that the problem can solve for."""
    return problem.linear if isinstance(problem, LeastSquares) else ()


def with_linear_solved(problem: Problem, space: Space, points: Points) -> tuple[Points, float]:
    """The position with its linear blocks at their best, if it has any, and the loss there."""
    if not (isinstance(problem, LeastSquares) and problem.linear):
        return points, loss_at(problem, space, points)
    arrays, loss = problem.solve_linear(space.to_dense(points))
    solved = {name: space.parametrizations[name].decompose(arrays[name]) for name in problem.linear}
    return {**points, **solved}, _comparable(loss)


def require_finite(loss: float, *derivatives: Array) -> None:
    """Raise `FitError` unless all is finite at a point that the optimiser has accepted."""
    if not isfinite(loss):
        raise FitError("the loss is not finite; look for non-finite or huge values in the data and the start")
    if not all(np.isfinite(derivative).all() for derivative in derivatives):
        raise FitError(
            f"the loss is {loss:.6g}, but its gradient is not finite; "
            "look for huge values in the data, or for a point where the loss is not smooth"
        )


def _comparable(loss: float) -> float:
    return float(loss) if isfinite(loss) else inf
