"""`--prior auto`: the prior's strength, from the training frames alone.

The fit follows a path of strengths. At each stop, the Gauss-Newton models of five folds give the held-out
loss of any other strength for the price of a few factorisations: one Newton step on four folds, scored on the
fifth. On a tie the stronger prior wins, since it is the safer outside the data.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset
from tnmlip.data.sampling import can_be_held_out
from tnmlip.model.factors import Factors, space_of
from tnmlip.model.sums import Quadratic, Sums, add_up
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points
from tnmlip.training.diagnostics import richest_mixture
from tnmlip.training.objective.frames import Frames
from tnmlip.training.objective.loss import prior_model, solve_semidefinite
from tnmlip.training.state import FitState

logger = logging.getLogger(__name__)

FOLDS = 5
STRENGTHS = np.array([float(f"{digit}e{power}") for power in range(2, -8, -1) for digit in (3, 1)])
"""The candidates, from strong to weak."""
WEAK = 0.01
"""Where the path starts: enough to fix what the data leaves free. From a strong start, unlike elements end in
worse minima."""
_TIE = 0.005
_TIE_FOR_UNSEEN_MIXTURES = 0.06  # no fold can show what the prior is worth there; this is 3 % in the errors
_SHARE_OF_GAIN = 0.5
_WIDEST_TIE = 0.25
_FAILED = 1e100
_VIEW = 5  # candidates to each side; a linearisation cannot be trusted much further
_SHORTEST_MOVE = 3  # that is worth another stop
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
    state: FitState, data: Dataset, start: Factors, *, is_fitted: bool
) -> tuple[float, Factors]:
    """The strength, and the point at the end of the path.

    Args:
        is_fitted: Whether `start` is a good model already, so that the path can begin at its own best strength.
    """
    order, judges = state.rng.permutation(len(data)), can_be_held_out(data)
    order = order[judges[order]]
    if len(order) < FOLDS:
        return WEAK, start
    parts = [*(data[np.sort(order[fold::FOLDS])] for fold in range(FOLDS)), data[~judges]]
    folds = Folds([state.runner.frames(part).sums for part in parts if part])
    frames, factors = Frames(folds, len(data)), start
    tie = _TIE if richest_mixture(data) == len(data.species) else _TIE_FOR_UNSEEN_MIXTURES
    place = int(np.argmin(np.abs(STRENGTHS - WEAK)))
    if is_fitted:
        place = _best_place(state, folds, factors, range(0, len(STRENGTHS), 2), tie)
    iterations, last_move = _LATER_ITERATIONS if is_fitted else _FIRST_ITERATIONS, 0
    while True:
        strength = float(STRENGTHS[place])
        factors = replace(state, strength=strength).refit(f"prior {strength:g}", frames, factors, iterations)
        nearby = range(max(place - _VIEW, 0), min(place + _VIEW + 1, len(STRENGTHS)))
        move = _best_place(state, folds, factors, nearby, tie) - place
        if last_move < 0:  # a linear model cannot fail as a real fit does, so it flatters the way back
            move = min(move, 0)
        if abs(move) < _SHORTEST_MOVE or move * last_move < 0:
            return float(STRENGTHS[place + move]), factors
        place, iterations, last_move = place + move, _LATER_ITERATIONS, move


def _best_place(state: FitState, folds: Folds, factors: Factors, places: Sequence[int], tie: float) -> int:
    """The strongest candidate whose held-out loss ties with the least."""
    assert state.prior is not None
    space = space_of(state.potential, factors.formats)
    models = [part.gauss_newton(space, factors.points) for part in folds.parts]
    _, gradient, matrix = add_up(models)
    prior = prior_model(state.potential, state.prior, space, factors.points)

    def held_out(strength: float, fold: Quadratic) -> float:
        others = matrix - fold.matrix + strength * prior.matrix
        step = -solve_semidefinite(others, gradient - fold.gradient + strength * prior.gradient)
        return float(fold.loss + fold.gradient @ step + step @ fold.matrix @ step / 2)

    losses = np.array([[held_out(STRENGTHS[place], fold) for fold in models[:FOLDS]] for place in places])
    losses = np.clip(np.nan_to_num(losses, nan=_FAILED), 0.0, _FAILED)
    means = losses.mean(axis=1)
    logger.debug(
        "held-out loss by strength: %s", dict(zip(STRENGTHS[places].tolist(), means.tolist(), strict=True))
    )
    return places[strongest_tie(losses, tie)]


def strongest_tie(losses: Array, tie: float) -> int:
    """The first row of held-out losses, (strengths from strong to weak, folds), that ties with the best.

    A tie is the fraction `tie` and one standard error. Where weaker priors are seen to overfit, rarer failures
    are likely that no fold has met, so a share of the prior's gain is given up to guard against those too.
    """
    means = losses.mean(axis=1)
    best, least = means.argmin(), means.min()
    margin = np.clip(_SHARE_OF_GAIN * (means[best:].max() - least), tie * least, _WIDEST_TIE * least)
    excess = losses - losses[best]
    noise = np.minimum(excess.std(axis=1, ddof=1) / np.sqrt(losses.shape[1]), _WIDEST_TIE * least)
    return int(np.argmax(excess.mean(axis=1) <= margin + noise))
