"""Levenberg-Marquardt with variable projection."""

from dataclasses import dataclass

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.errors import FitError, InputError
from tnmlip.optimize.base import Iterate, Optimizer, Stop
from tnmlip.optimize.problem import LeastSquares, Problem, require_finite, with_linear_solved
from tnmlip.optimize.space import Points, Space

_ROUNDING = 1e-15
_FLOOR = 2e-6  # of the largest curvature
_MAX_TRIALS = 15  # by then the damping has grown by 2¹²⁰
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Optimizer):
    """Damped Gauss-Newton steps in the non-linear blocks, each followed by an exact linear solve.

    An iteration calls `gauss_newton` once, and `solve_linear` once for each trial step. That solve may be
    inexact. The damping is a multiple of the identity, unless the problem has a method `damping_groups(space,
    points)` that returns a label for each coordinate: then it is of the matrix's own entries within each group.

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
        gradient, matrix, metric = model.gradient, model.matrix, model.metric
        if not gradient.any():
            return Stop.CONVERGED
        curvature = float(np.abs(matrix.diagonal()).mean()) or 1.0 if metric is None else 1.0
        damping = float(iterate.memory["damping"]) or self.initial_damping * curvature
        damping, growth = max(damping, _ROUNDING * curvature), 2.0
        for _ in range(_MAX_TRIALS):
            if (step := _damped_step(matrix, gradient, damping, metric)) is not None:
                promised = (
                    float(step @ (damping * (step if metric is None else metric @ step) - gradient)) / 2
                )
                if promised <= _ROUNDING * abs(iterate.loss):
                    return Stop.CONVERGED if growth == 2 else Stop.STALLED
                moved = space.retraction(iterate.points, model.tangent(step))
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


class _ReducedModel:
    """The Gauss-Newton model in the non-linear coordinates, when the linear ones follow at their best.

    Attributes:
        gradient: g_n − M_nl M_ll⁻¹ g_l.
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
        self.gradient, self.matrix = gradient[moving], matrix[np.ix_(moving, moving)]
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
            right = np.c_[gradient[linear], matrix[np.ix_(linear, moving)]] * scale[:, None]
            solved = solve_triangular(self._factor, right, lower=True, check_finite=False)
            self._slope, self._coupling = solved[:, 0], np.ascontiguousarray(solved[:, 1:])
            self.gradient -= self._slope @ self._coupling
            self.matrix -= self._coupling.T @ self._coupling
        groups = problem.damping_groups(space, points) if hasattr(problem, "damping_groups") else None
        self.metric = None if groups is None or not moving.any() else _grouped(self.matrix, groups[moving])

    def tangent(self, step: Array) -> Array:
        """The step in all coordinates, which gives the linear solve a good start."""
        from scipy.linalg import solve_triangular

        tangent = np.zeros(len(self._moving))
        tangent[self._moving] = step
        if self._linear.size:
            whitened = self._slope + self._coupling @ step
            following = solve_triangular(self._factor, whitened, lower=True, trans="T", check_finite=False)
            tangent[self._linear] = -self._scale * following
        return tangent


def _grouped(matrix: Array, groups: Indices) -> Array:
    """The entries within each group, made definite."""
    metric = matrix * (groups[:, None] == groups)
    metric[np.diag_indices_from(metric)] += _FLOOR * np.abs(matrix.diagonal()).max() or 1.0
    return metric


def _damped_step(matrix: Array, gradient: Array, damping: float, metric: Array | None) -> Array | None:
    """−(M + λ D)⁻¹ g, or None if the damping is too weak to outweigh rounding errors."""
    from scipy.linalg import cho_solve

    factor = _cholesky(matrix, damping, metric)
    return None if factor is None else -cho_solve((factor, True), gradient, check_finite=False)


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
