"""Raising a block's rank during a fit: the inner step of the paper's MFRA algorithm."""

import numpy as np

from tnmlip.optimize.line_search import lowest
from tnmlip.optimize.problem import Problem, loss_at, require_finite
from tnmlip.optimize.space import Points, Space


def growing_blocks(space: Space, points: Points) -> list[str]:
    """The blocks that are still below the rank asked for."""
    return [name for name, block in space.parametrizations.items() if block.can_augment(points[name])]


def augment(problem: Problem, space: Space, points: Points, name: str) -> Points:
    """Raise one block's rank along the gradient, by the step that lowers the loss most, which may be 0."""
    arrays = space.to_dense(points)
    loss, gradients = problem.loss_and_gradient(arrays)
    gradient = gradients[name]
    require_finite(loss, gradient)

    def widened(step: float) -> Points:
        return space.augment(points, name, gradient, step)

    if not gradient.any():
        return widened(0.0)
    guess = float(0.1 * (np.linalg.norm(arrays[name]) or 1.0) / np.linalg.norm(gradient))
    slope = float(np.vdot(gradient, space.to_dense(widened(guess))[name] - arrays[name])) / guess
    return widened(lowest(lambda step: loss_at(problem, space, widened(step)), float(loss), slope, guess))
