"""`--prior auto`: the prior's strength, from the training frames alone.

A fit does better on its own frames than on new ones, and that gap shows how much of it is noise. The strength is
set so that the prior's penalty is a third of the gap. For a linear model with independent noise, one half gives the
strength of greatest evidence (MacKay, 1992); a little less does best on metals, salts and molecules alike. With very
few frames the gap exceeds the loss itself and its estimate is wild, so the loss then stands in for it.

The gap comes from the Gauss-Newton models of five folds, for the price of five factorisations: one Newton step on
four folds, scored on the fifth. Those models cannot be trusted to rank other strengths, since the point that they
are taken at has seen every fold, and so the weakest prior looks best.
"""

import logging
from dataclasses import replace

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Dataset
from tnmlip.data.sampling import can_be_held_out
from tnmlip.data.species import MANY_SPECIES
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.model.factors import Factors, space_of
from tnmlip.model.sums import Folds, Quadratic, add_up
from tnmlip.training.objective.frames import Frames
from tnmlip.training.objective.prior import prior_model
from tnmlip.training.state import FitState

logger = logging.getLogger(__name__)

FOLDS = 5
STRENGTHS = np.array([float(f"{digit}e{power}") for power in range(3, -8, -1) for digit in (3, 1)])
"""The candidates, from strong to weak."""
WEAK = 0.1
"""Where the search starts, and what serves where it cannot run."""
_STRONGEST_AMONG_MANY = 10.0
"""With many elements most of the gap comes from rare pairs, which no strength mends, and the ranks regularise."""
_SHARE_OF_GAP = 1 / 3
_WILDEST_FOLD = 4.0  # times the median: a linear model can overstate one frame's error without bound
_GAIN = 1.5  # a stronger prior shrinks its own penalty and the gap, so the strength must move further than they differ
_LONGEST_MOVE = 3  # in candidates
_STEPS, _MOST_STOPS = 4, 5


def find_strength(state: FitState, data: Dataset, start: Factors) -> tuple[float, Factors]:
    """The strength, and the point at the end of the short fits that found it."""
    order, judges = (
        np.random.default_rng(0).permutation(len(data)),
        can_be_held_out(data),
    )  # alike at any seed
    order = order[judges[order]]
    if len(order) < FOLDS:
        return WEAK, start
    parts = [*(data[np.sort(order[fold::FOLDS])] for fold in range(FOLDS)), data[~judges]]
    folds = Folds([state.runner.frames(part).sums for part in parts if part])
    place, factors, last_move = int(np.argmin(np.abs(STRENGTHS - WEAK))), start, 0
    if state.inputs.is_fitted:  # a first stop at too strong a prior would spoil the model
        penalty, gap = penalty_and_gap(replace(state, strength=WEAK), folds, start)
        place = max(
            place, min(int(np.sum(STRENGTHS * penalty > WEAK * _SHARE_OF_GAP * gap)), len(STRENGTHS) - 1)
        )
    first = int(np.sum(STRENGTHS > _STRONGEST_AMONG_MANY)) if len(data.species) >= MANY_SPECIES else 0
    for _ in range(_MOST_STOPS):
        trying = replace(state, strength=float(STRENGTHS[place]))
        factors = trying.refit(f"prior {trying.strength:g}", Frames(folds, len(data)), factors, _STEPS)
        move = places_to_move(*penalty_and_gap(trying, folds, factors))
        has_overshot = move * last_move < 0
        move = int(np.clip(move, -abs(last_move // 2), abs(last_move // 2))) if has_overshot else move
        place, last_move = int(np.clip(place + move, first, len(STRENGTHS) - 1)), move
        if has_overshot or abs(move) <= 1 or place in (first, len(STRENGTHS) - 1):
            break
    return float(STRENGTHS[place]), factors


def weaker_strength(state: FitState) -> float | None:
    """A weaker one, if the fit has outgrown its prior, as it does on labels that the model can match closely."""
    if state.options.prior != "auto" or not state.strength or state.prior is None:
        return None
    arrays = state.factors.arrays
    penalty = state.strength * state.prior.penalty(state.potential.flatten(arrays))[0]
    move = places_to_move(penalty, state.runner.frames(state.data).sums.loss(arrays) / _SHARE_OF_GAP)
    weaker = STRENGTHS[state.strength > STRENGTHS][:move]
    return float(weaker[-1]) if move > 1 and len(weaker) else None


def places_to_move(penalty: float, gap: float) -> int:
    """Along `STRENGTHS`, to bring the penalty towards its share of the gap."""
    tiny = np.finfo(float).tiny
    decades = np.log10(max(penalty, tiny)) - np.log10(max(_SHARE_OF_GAP * gap, tiny))
    return int(np.clip(np.round(2 * _GAIN * decades), -_LONGEST_MOVE, _LONGEST_MOVE))


def penalty_and_gap(state: FitState, folds: Folds, factors: Factors) -> tuple[float, float]:
    """The prior's term of the loss, and by how much the folds' loss rises when each is held out.

    The guard is left out, as its curvature would hold each fold's fit near the one that has seen all folds.
    """
    assert state.prior is not None
    space, strength = space_of(state.potential, factors.formats), state.strength or 0.0
    models = [part.gauss_newton(space, factors.points) for part in folds.parts]
    prior = prior_model(state.potential, state.prior, space, factors.points)
    loss, gradient, matrix = add_up(models)
    gradient, matrix = gradient + strength * prior.gradient, matrix + strength * prior.matrix

    def rise(fold: Quadratic, step: Array) -> float:
        return float(fold.gradient @ step + step @ fold.matrix @ step / 2)

    whole = -solve_semidefinite(matrix, gradient)
    gaps = [
        rise(fold, -solve_semidefinite(matrix - fold.matrix, gradient - fold.gradient)) - rise(fold, whole)
        for fold in models[:FOLDS]
    ]
    logger.debug("prior %g: penalty %.3g, gaps %s", strength, strength * prior.loss, np.round(gaps, 3))
    bounded = np.nan_to_num(gaps, nan=np.inf)
    gap = float(np.minimum(bounded, _WILDEST_FOLD * np.median(bounded)).sum())
    return strength * prior.loss, min(gap, loss / _SHARE_OF_GAP)
