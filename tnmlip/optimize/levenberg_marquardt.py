"""Levenberg-Marquardt with variable projection."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tnmlip.arrays import Array
from tnmlip.errors import FitError, InputError
from tnmlip.optimize.base import Iterate, Optimizer, Stop
from tnmlip.optimize.problem import LeastSquares, Problem, require_finite, with_linear_solved
from tnmlip.optimize.space import Points, Space

Mask = NDArray[np.bool_]

_ROUNDING = 1e-15
_MAX_TRIALS = 15  # by then the damping has grown by 2¹²⁰
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Optimizer):
    """Damped Gauss-Newton steps in the non-linear blocks, each followed by an exact linear solve.

    An iteration calls `gauss_newton` once, and `solve_linear` once for each trial step.

    Args:
        initial_damping: The first multiple of the identity, as a fraction of the mean curvature.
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
        return 3 * 8 * dimension**2

    def start(self, problem: Problem, space: Space, points: Points) -> Iterate:
        points, loss = with_linear_solved(_least_squares(problem), space, points)
        require_finite(loss)
        return Iterate(points, loss, {"damping": np.zeros(())})  # 0: not chosen yet

    def step(self, problem: Problem, space: Space, iterate: Iterate) -> Iterate | Stop:
        moving, gradient, matrix = _reduced_model(_least_squares(problem), space, iterate.points)
        if not gradient.any():
            return Stop.CONVERGED
        curvature = float(np.abs(matrix.diagonal()).mean()) or 1.0
        damping = float(iterate.memory["damping"]) or self.initial_damping * curvature
        damping, growth = max(damping, _ROUNDING * curvature), 2.0
        for _ in range(_MAX_TRIALS):
            if (step := _damped_step(matrix, gradient, damping)) is not None:
                promised = float(step @ (damping * step - gradient)) / 2
                if promised <= _ROUNDING * abs(iterate.loss):
                    return Stop.CONVERGED if growth == 2 else Stop.STALLED
                tangent = np.zeros(len(moving))
                tangent[moving] = step
                points, loss = with_linear_solved(problem, space, space.retraction(iterate.points, tangent))
                if loss < iterate.loss:  # Nielsen's rule: the better the promise was kept, the less damping
                    gain = min((iterate.loss - loss) / promised, 1.0)
                    damping *= max(1 / 3, 1 - (2 * gain - 1) ** 3)
                    return Iterate(points, loss, {"damping": np.array(damping)})
            damping, growth = damping * growth, 2 * growth
        return Stop.STALLED


def _least_squares(problem: Problem) -> LeastSquares:
    if not isinstance(problem, LeastSquares):
        raise InputError(
            "lm needs a Gauss-Newton matrix, which this problem does not give; use bfgs or lbfgs"
        )
    return problem


def _reduced_model(problem: LeastSquares, space: Space, points: Points) -> tuple[Mask, Array, Array]:
    """Which coordinates are non-linear, and their gradient and curvature when the linear ones follow.

    The linear blocks are at their optimum, so the gradient needs no correction. The curvature is the Schur
    complement M_nn − M_nl M_ll⁻¹ M_ln.
    """
    from scipy.linalg import solve_triangular

    loss, gradient, matrix = problem.gauss_newton(space, points)
    require_finite(loss, gradient, matrix)
    moving = np.ones(len(gradient), dtype=bool)
    slices = space.slices(points)
    for name in problem.linear:
        moving[slices[name]] = False
    linear = np.flatnonzero(~moving & (matrix.diagonal() > 0))
    reduced = matrix[np.ix_(moving, moving)]
    if linear.size and reduced.size:
        scale = 1 / np.sqrt(matrix.diagonal()[linear])  # to a unit diagonal, so that one ridge suits all
        block = matrix[np.ix_(linear, linear)] * scale * scale[:, None]
        factor = next((found for ridge in _RIDGES if (found := _cholesky(block, ridge)) is not None), None)
        if factor is None:
            raise FitError("lm: the Gauss-Newton matrix is not positive semidefinite; check it, or use bfgs")
        coupling = matrix[np.ix_(linear, moving)] * scale[:, None]
        coupling = solve_triangular(factor, coupling, lower=True, check_finite=False)
        reduced -= coupling.T @ coupling
    return moving, gradient[moving], reduced


def _damped_step(matrix: Array, gradient: Array, damping: float) -> Array | None:
    """−(M + λ I)⁻¹ g, or None if the damping is too weak to outweigh rounding errors."""
    from scipy.linalg import cho_solve

    factor = _cholesky(matrix, damping)
    return None if factor is None else -cho_solve((factor, True), gradient, check_finite=False)


def _cholesky(matrix: Array, shift: float) -> Array | None:
    """The lower Cholesky factor of M + shift · I, made in a single copy, or None if there is none."""
    from scipy.linalg import cholesky

    shifted = matrix.copy().T  # M is symmetric, and LAPACK works in place on this layout
    shifted[np.diag_indices_from(shifted)] += shift
    try:
        return cholesky(shifted, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
