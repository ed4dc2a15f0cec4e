"""`--prior auto`: the prior's strength, from the training frames alone.

The fit follows a path from strong to weak. At each stop, the Gauss-Newton models of five folds give the held-out
loss of any other strength for the price of a few factorisations: one Newton step on four folds, scored on the
fifth. On a tie the stronger prior wins, since it is the safer outside the data.
"""

import logging
from collections.abc import Collection, Sequence

import numpy as np

from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset
from tnmlip.model.factors import Factors, space_of
from tnmlip.model.sums import Quadratic, Sums, add_up
from tnmlip.optimize import LevenbergMarquardt, Space
from tnmlip.optimize.space import Points
from tnmlip.training.job import Frames, Job
from tnmlip.training.problem import prior_model, solve_semidefinite

logger = logging.getLogger(__name__)

FOLDS = 5
STRENGTHS = np.array([float(f"{digit}e{power}") for power in range(2, -8, -1) for digit in (3, 1)])
"""The candidates, from strong to weak."""
FALLBACK = 0.01
"""For fits that leave nothing to cross-validate: enough to fix what the data leaves free."""
_FIRST = 10.0
_TIE = 0.02
_LONGEST_MOVE = 3  # places among the candidates; a linearisation cannot be trusted much further
_FIRST_ITERATIONS, _LATER_ITERATIONS = 10, 5


class Folds:
    """`Sums` over several sets of frames together."""

    def __init__(self, parts: Sequence[Sums]) -> None:
        self.parts = parts

    def loss(self, arrays: Arrays) -> float:
        return sum(part.loss(arrays) for part in self.parts)

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        loss, gradient = add_up(part.loss_and_gradient(arrays) for part in self.parts)
        return loss, gradient

    def normal_equations(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        return Quadratic(*add_up(part.normal_equations(arrays, names) for part in self.parts))

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        return Quadratic(*add_up(part.gauss_newton(space, points) for part in self.parts))

    def error_sums(self, arrays: Arrays) -> Array:
        return np.sum([part.error_sums(arrays) for part in self.parts], axis=0)


def find_strength(
    job: Job, data: Dataset, start: Factors, *, is_fitted: bool, max_iter: int, rng: np.random.Generator
) -> tuple[float, Factors]:
    """The strength, and the point at the end of the path.

    Args:
        is_fitted: Whether `start` is a good model already, which a strong prior must not first pull apart.
        max_iter: Caps the iterations at each stop.
    """
    if len(data) < FOLDS:
        return FALLBACK, start
    order = rng.permutation(len(data))
    folds = Folds([job.frames(data[np.sort(order[fold::FOLDS])]).sums for fold in range(FOLDS)])
    frames, factors = Frames(folds, len(data)), start
    place = int(np.argmin(np.abs(STRENGTHS - _FIRST)))
    if is_fitted:
        place = _best_place(job, folds, factors, range(0, len(STRENGTHS), 2))
    iterations = _LATER_ITERATIONS if is_fitted else _FIRST_ITERATIONS
    while True:
        strength = float(STRENGTHS[place])
        stage = f"prior {strength:g}"
        factors = job.optimize(
            stage, frames, factors, strength, LevenbergMarquardt(), min(iterations, max_iter)
        ).factors
        best = _best_place(job, folds, factors, range(max(place - 2, 0), min(place + 7, len(STRENGTHS))))
        if best <= place + 1:
            return float(STRENGTHS[best]), factors
        place, iterations = min(best, place + _LONGEST_MOVE), _LATER_ITERATIONS


def _best_place(job: Job, folds: Folds, factors: Factors, places: Sequence[int]) -> int:
    """The strongest candidate whose held-out loss ties with the least."""
    assert job.prior is not None
    space = space_of(job.potential, factors.formats)
    models = [part.gauss_newton(space, factors.points) for part in folds.parts]
    _, gradient, matrix = add_up(models)
    prior = prior_model(job.potential, job.prior, space, factors.points)

    def held_out(strength: float) -> float:
        total = 0.0
        for fold in models:
            step = -solve_semidefinite(
                matrix - fold.matrix + strength * prior.matrix,
                gradient - fold.gradient + strength * prior.gradient,
            )
            total += fold.loss + fold.gradient @ step + step @ fold.matrix @ step / 2
        return max(total, 0.0) if np.isfinite(total) else np.inf

    losses = np.array([held_out(STRENGTHS[place]) for place in places])
    logger.debug(
        "held-out loss by strength: %s", dict(zip(STRENGTHS[places].tolist(), losses.tolist(), strict=True))
    )
    return places[int(np.argmax(losses <= (1 + _TIE) * losses.min()))]
