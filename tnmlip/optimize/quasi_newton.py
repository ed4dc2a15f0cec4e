"""The iteration that BFGS and L-BFGS share. They differ in how they hold the inverse Hessian."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import TypeAlias

import numpy as np

from tnmlip.arrays import Array, Arrays
from tnmlip.optimize.base import Iterate, Optimizer, Stop
from tnmlip.optimize.line_search import Line, Trial
from tnmlip.optimize.problem import Problem, gradient_at, linear_blocks, require_finite, with_linear_solved
from tnmlip.optimize.space import Points, Space

Linear: TypeAlias = Callable[[Array], Array]

VANISHED = 1e-5  # of the first gradient
_ROUNDING = 1e-14


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Optimizer):
    """Search along −H g, then correct the inverse Hessian H by the change of the gradient.

    Args:
        solve_every: The iterations between two solves of the linear blocks, if the problem offers them.
    """

    default_max_iter = 2000

    tolerance: float = 1e-4
    window: int = 50
    solve_every: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("solve_every", self.solve_every >= 1, "at least 1")

    def start(self, problem: Problem, space: Space, points: Points) -> Iterate:
        if linear_blocks(problem):
            points, loss = with_linear_solved(problem, space, points)
            require_finite(loss)
        loss, gradient = gradient_at(problem, space, points)
        require_finite(loss, gradient)
        memory = {"gradient": gradient, "steps": np.zeros(()), "drop": np.zeros(())}
        memory["first_slope"] = np.array(np.linalg.norm(gradient))
        return Iterate(points, loss, {**memory, **self._identity(len(gradient))})

    def step(self, problem: Problem, space: Space, iterate: Iterate) -> Iterate | Stop:
        gradient = iterate.memory["gradient"]
        if not gradient.any():
            return Stop.CONVERGED
        moved = self._descend(problem, space, iterate)
        if moved is None and iterate.memory["steps"] > 0:  # H has gone bad: try once more without it
            memory = {**iterate.memory, "drop": np.zeros(()), **self._identity(len(gradient))}
            moved = self._descend(problem, space, iterate._replace(memory=memory))
        if moved is None:
            return Stop.CONVERGED if self._is_solved(iterate) else Stop.STALLED
        if moved.memory["steps"] % self.solve_every == 0 and linear_blocks(problem):
            points, loss = with_linear_solved(problem, space, moved.points)
            if loss < moved.loss:
                loss, gradient = gradient_at(problem, space, points)
                require_finite(loss, gradient)
                if loss < moved.loss:  # the two ways to the loss may round differently
                    return Iterate(points, loss, {**moved.memory, "gradient": gradient})
        return moved

    def _is_solved(self, iterate: Iterate) -> bool:
        """Where no step lowers the loss: has the gradient all but vanished, or would the drop be lost in rounding?"""
        gradient = iterate.memory["gradient"]
        has_vanished = np.linalg.norm(gradient) <= VANISHED * iterate.memory.get("first_slope", 0.0)
        return bool(
            has_vanished
            or abs(gradient @ self._multiply(iterate.memory, gradient)) <= _ROUNDING * abs(iterate.loss)
        )

    def _descend(self, problem: Problem, space: Space, iterate: Iterate) -> Iterate | None:
        points, loss, memory = iterate
        gradient = memory["gradient"]
        direction = -self._multiply(memory, gradient, partial(space.preconditioned, points))
        slope = float(gradient @ direction)
        if not -inf < slope < 0:
            return None
        drop = float(memory["drop"])  # expect it again
        guess = min(4 * drop / -slope, 1.0) if drop else space.first_step(points, direction)
        line = Line(problem, space, Trial(0.0, points, loss, gradient, slope), direction)
        if (trial := self._search(line, guess)) is None:
            return None
        step, carried = space.transport(points, trial.points, np.stack([trial.length * direction, gradient]))
        learned = self._update(memory, space, points, trial.points, step, trial.gradient - carried)
        counts = {"steps": np.array(memory["steps"] + 1), "drop": np.array(loss - trial.loss)}
        counts["first_slope"] = memory.get("first_slope", np.zeros(()))
        return Iterate(trial.points, trial.loss, {"gradient": trial.gradient, **counts, **learned})

    @abstractmethod
    def _identity(self, dimension: int) -> Arrays:
        """The memory that stands for H = I."""

    @abstractmethod
    def _multiply(self, memory: Arrays, gradient: Array, first: Linear = np.copy) -> Array:
        """H g. A memory that holds only corrections makes them to a multiple of `first`."""

    @abstractmethod
    def _search(self, line: Line, guess: float) -> Trial | None:
        """An acceptable step along the line, if there is one."""

    @abstractmethod
    def _update(
        self, memory: Arrays, space: Space, points: Points, targets: Points, step: Array, change: Array
    ) -> Arrays:
        """H carried to `targets` and corrected by the step s and the change y of the gradient, both there."""


def has_curvature(step: Array, change: Array) -> bool:
    """Whether y·s is positive by more than rounding, as an update needs it to be."""
    return bool(step @ change > 1e-14 * np.linalg.norm(step) * np.linalg.norm(change))
