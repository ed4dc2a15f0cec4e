"""Searches for the length of a step along a curve t ↦ R(t η)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import isfinite
from typing import NamedTuple

from tnmlip.arrays import Array
from tnmlip.optimize.problem import Problem, gradient_at, loss_at, require_finite
from tnmlip.optimize.space import Points, Space

_MAX_TRIALS = 30
_MAX_HALVINGS = 80


class Trial(NamedTuple):
    """A point on a line, with its loss, its gradient and the slope of the loss along the line."""

    length: float
    points: Points
    loss: float
    gradient: Array
    slope: float


@dataclass(frozen=True)
class Line:
    """The curve that leaves `origin`, the trial of length 0, in a direction of descent."""

    problem: Problem
    space: Space
    origin: Trial
    direction: Array

    def loss(self, length: float) -> float:
        """The loss alone."""
        return loss_at(self.problem, self.space, self._points(length))

    def trial(self, length: float) -> Trial:
        """Loss and gradient. On a manifold the slope is taken along the transported direction."""
        points = self._points(length)
        loss, gradient = gradient_at(self.problem, self.space, points)
        slope = gradient @ self.space.transport(self.origin.points, points, self.direction)
        return Trial(length, points, loss, gradient, float(slope))

    def _points(self, length: float) -> Points:
        return self.space.retraction(self.origin.points, length * self.direction)


def strong_wolfe(line: Line, length: float, decrease: float, curvature: float) -> Trial | None:
    """A step with L(t) ≤ L(0) + decrease · t L′(0) and |L′(t)| ≤ curvature · |L′(0)|, trying `length` first.

    Failing that, the best step that meets the first condition, or None.
    """
    origin = best = line.origin
    beyond: Trial | None = None  # once it is known, a minimum lies between `best` and this
    for _ in range(_MAX_TRIALS):
        trial = line.trial(length)
        if trial.loss >= best.loss or trial.loss > origin.loss + decrease * length * origin.slope:
            beyond = trial
        else:
            require_finite(trial.loss, trial.gradient)
            if abs(trial.slope) <= -curvature * origin.slope:
                return trial
            if trial.slope * (trial.length - best.length) > 0:
                beyond = best
            best = trial
        if beyond is None:
            length *= 4
            continue
        width = beyond.length - best.length
        if best.loss + width * best.slope == best.loss:  # what is left to gain is below rounding
            break
        fraction = _vertex(best.loss, width * best.slope, beyond.loss)
        length = best.length + width * min(max(fraction, 0.02 if best is origin else 0.1), 0.9)
    return None if best is origin else best


def double_or_halve(line: Line, decrease: float) -> Trial | None:
    """The paper's search: from t = 1, double while 2t lowers the loss enough, then halve until t does."""

    @cache
    def is_enough(length: float) -> bool:
        return line.loss(length) - line.origin.loss < decrease * length * line.origin.slope

    length = 1.0
    for _ in range(_MAX_TRIALS):
        if not is_enough(2 * length):
            break
        length *= 2
    for _ in range(_MAX_HALVINGS):
        if is_enough(length):
            trial = line.trial(length)
            require_finite(trial.loss, trial.gradient)
            return trial
        length /= 2
        if line.origin.loss + length * line.origin.slope == line.origin.loss:
            break
    return None


def lowest(loss_of: Callable[[float], float], loss: float, slope: float, length: float) -> float:
    """Roughly the t ≥ 0 with the lowest loss, by parabolas through L(0) and L′(0); 0 if none is lower."""
    best = (loss, 0.0)
    for _ in range(_MAX_TRIALS):
        if loss + length * slope >= loss:
            break
        trial = loss_of(length)
        if best[1] > 0 and trial >= best[0]:
            break
        best = min(best, (trial, length))
        fraction = _vertex(loss, length * slope, trial)
        if abs(fraction - 1) < 0.05:
            break
        length *= min(max(fraction, 0.01), 10)
    return best[1]


def _vertex(start: float, slope: float, end: float) -> float:
    """Where the parabola with p(0) = start, p′(0) = slope < 0 and p(1) = end is lowest; inf if nowhere."""
    if not isfinite(end):
        return 0.1
    bend = end - start - slope
    return -slope / (2 * bend) if bend > 0 else float("inf")
