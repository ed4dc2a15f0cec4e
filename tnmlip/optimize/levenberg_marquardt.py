"""Levenberg-Marquardt with variable projection and geodesic acceleration."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.errors import FitError, InputError
from tnmlip.optimize.base import Iterate, Optimizer, Stop
from tnmlip.optimize.problem import LeastSquares, Problem, require_finite, with_linear_solved
from tnmlip.optimize.space import Points, Space

_ROUNDING = 1e-15
_FLOOR = 2e-6  # of the largest curvature
_MAX_TRIALS = 25
_PROBE = 0.1  # of a step, for a second difference
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Optimizer):
    """Damped Gauss-Newton steps in the non-linear blocks, each followed by an exact linear solve.

    An iteration calls `gauss_newton` once, and `solve_linear` once for each trial step. That solve may be
    inexact. The damping is a multiple of the identity, unless the problem has a method `damping_groups(space,
    points)` that returns a label for each coordinate: then it is of the matrix's own entries within each group.

    A problem may also have `bend(behind, arrays, ahead)`: the gradient that its loss would have at `arrays`, if the
    residuals were their second difference. Steps then follow the curve of a valley (Transtrum and Sethna, 2012).

    Args:
        initial_damping: The first damping, as a fraction of the mean curvature.
    """

    name = "lm"
    default_max_iter = 60

    tolerance: float = 3e-3
    window: int = 5
    initial_damping: float = 1e-2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("initial_damping", self.initial_damping > 0, "positive")

    def memory(self, dimension: int) -> int:
        return 4 * 8 * dimension**2

    def start(self, problem: Problem, space: Space, points: Points) -> Iterate:
        points, loss = with_linear_solved(_least_squares(problem), space, points)
        require_finite(loss)
        return Iterate(points, loss, {"damping": np.zeros(())})  # 0: not chosen yet

    def step(self, problem: Problem, space: Space, iterate: Iterate) -> Iterate | Stop:
        model = _ReducedModel(_least_squares(problem), space, iterate.points)
        gradient, matrix, metric = model.slope.moving, model.matrix, model.metric
        if not gradient.any():
            return Stop.CONVERGED
        curvature = float(np.abs(matrix.diagonal()).mean()) or 1.0 if metric is None else 1.0
        damping = float(iterate.memory["damping"]) or self.initial_damping * curvature
        damping, growth = max(damping, _ROUNDING * curvature), 2.0
        for _ in range(_MAX_TRIALS):
            if (factor := _cholesky(matrix, damping, metric)) is not None:
                step, tangent = model.downhill(factor, model.slope)
                promised = (damping * model.square(step) - float(step @ gradient)) / 2
                if promised <= _ROUNDING * abs(iterate.loss):
                    return Stop.CONVERGED if growth == 2 else Stop.STALLED
                turn, correction = model.downhill(
                    factor, model.reduced(_bend(problem, space, iterate, tangent))
                )
                if not model.square(turn) < model.square(step):  # so the step is too long to be worth a trial
                    damping *= 3
                    continue
                moved = space.retraction(iterate.points, tangent + correction)
                points, loss = with_linear_solved(problem, space, moved)
                if loss < iterate.loss:  # Nielsen's rule: the better the promise was kept, the less damping
                    gain = min((iterate.loss - loss) / promised, 1.0)
                    damping *= max(1 / 3, 1 - (2 * gain - 1) ** 3)
                    memory = {"damping": np.array(damping), "relative_damping": np.array(damping / curvature)}
                    return Iterate(points, loss, memory)
            damping, growth = damping * growth, 2 * growth
        return Stop.STALLED


def _least_squares(problem: Problem) -> LeastSquares:
    if not isinstance(problem, LeastSquares):
        raise InputError(
            "lm needs a Gauss-Newton matrix, which this problem does not give; use bfgs or lbfgs"
        )
    return problem


def _bend(problem: Problem, space: Space, iterate: Iterate, tangent: Array) -> Array:
    """What the residuals' curvature along that step adds to the gradient; zero if the problem cannot tell."""
    if not hasattr(problem, "bend"):
        return np.zeros_like(tangent)
    behind, ahead = (space.retraction(iterate.points, each * tangent) for each in (-_PROBE, _PROBE))
    pulls = problem.bend(*map(space.to_dense, (behind, iterate.points, ahead)))
    return space.pull_back(iterate.points, pulls) / (2 * _PROBE**2)


class _Slope(NamedTuple):
    """A gradient g, as g_n − M_nl M_ll⁻¹ g_l, and as g_l in units of M_ll's factor."""

    moving: Array
    linear: Array


class _ReducedModel:
    """The Gauss-Newton model in the non-linear coordinates, when the linear ones follow at their best.

    Attributes:
        slope: The loss's gradient.
        matrix: The Schur complement M_nn − M_nl M_ll⁻¹ M_ln.
        metric: What the damping multiplies; None for the identity.
    """

    def __init__(self, problem: LeastSquares, space: Space, points: Points) -> None:
        from scipy.linalg import solve_triangular

        loss, gradient, matrix = problem.gauss_newton(space, points)
        require_finite(loss, gradient, matrix)
        self._moving = moving = np.ones(len(gradient), dtype=bool)
        slices = space.slices(points)
        for name in problem.linear:
            moving[slices[name]] = False
        self.matrix = matrix[np.ix_(moving, moving)]
        self._linear = linear = np.flatnonzero(~moving & (matrix.diagonal() > 0) & moving.any())
        if linear.size:
            self._scale = scale = 1 / np.sqrt(matrix.diagonal()[linear])  # so that one ridge suits all
            block = matrix[np.ix_(linear, linear)] * scale * scale[:, None]
            self._factor = next(
                (found for ridge in _RIDGES if (found := _cholesky(block, ridge)) is not None), None
            )
            if self._factor is None:
                raise FitError(
                    "lm: the Gauss-Newton matrix is not positive semidefinite; check it, or use bfgs"
                )
            right = matrix[np.ix_(linear, moving)] * scale[:, None]
            self._coupling = solve_triangular(self._factor, right, lower=True, check_finite=False)
            self.matrix -= self._coupling.T @ self._coupling
        self.slope = self.reduced(gradient)
        groups = problem.damping_groups(space, points) if hasattr(problem, "damping_groups") else None
        self.metric = None if groups is None or not moving.any() else _grouped(self.matrix, groups[moving])

    def reduced(self, gradient: Array) -> _Slope:
        from scipy.linalg import solve_triangular

        if not self._linear.size:
            return _Slope(gradient[self._moving], np.zeros(0))
        linear = solve_triangular(
            self._factor, gradient[self._linear] * self._scale, lower=True, check_finite=False
        )
        return _Slope(gradient[self._moving] - linear @ self._coupling, linear)

    def downhill(self, factor: Array, slope: _Slope) -> tuple[Array, Array]:
        """The step for that factor of the damped matrix; and the same in all coordinates, for the linear solve."""
        from scipy.linalg import cho_solve, solve_triangular

        tangent = np.zeros(len(self._moving))
        tangent[self._moving] = step = -cho_solve((factor, True), slope.moving, check_finite=False)
        if self._linear.size:
            whitened = slope.linear + self._coupling @ step
            following = solve_triangular(self._factor, whitened, lower=True, trans="T", check_finite=False)
            tangent[self._linear] = -self._scale * following
        return step, tangent

    @np.errstate(over="ignore", invalid="ignore")
    def square(self, step: Array) -> float:
        """Of its length in the metric."""
        return float(step @ (step if self.metric is None else self.metric @ step))


def _grouped(matrix: Array, groups: Indices) -> Array:
    """The entries within each group, made definite."""
    metric = matrix * (groups[:, None] == groups)
    metric[np.diag_indices_from(metric)] += _FLOOR * np.abs(matrix.diagonal()).max() or 1.0
    return metric


def _cholesky(matrix: Array, shift: float, metric: Array | None = None) -> Array | None:
    """The lower Cholesky factor of M + shift · D, made in a single copy, or None if there is none."""
    from scipy.linalg import cholesky

    if metric is None:
        shifted = matrix.copy()
        shifted[np.diag_indices_from(shifted)] += shift
    else:
        shifted = shift * metric
        shifted += matrix
    try:  # M is symmetric, and LAPACK works in place on its transpose
        return cholesky(shifted.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
