"""`--prior auto`: the more of its frames a fit has learned by heart, the larger the prior's part in its loss.

Five-fold cross-validation of the linearised model tells how much that is, with no further fits. The strength of least
held-out loss would be too weak: no fold shows the error on mixtures and distances that the data lacks.
"""

import logging
from collections.abc import Callable

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Dataset
from tnmlip.data.sampling import can_be_held_out, richest_mixture
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.model.factors import space_of
from tnmlip.model.sums import Sums, add_up
from tnmlip.training.objective.prior import prior_model
from tnmlip.training.plan import FOLDS
from tnmlip.training.work import Draft, Work

logger = logging.getLogger(__name__)

_ODD_SHARE = 0.04
"""Of the frames: the worst count as no worse than the rest."""
_LEAST_PART, _FOR_MIXTURES = 0.005, 0.15
_DECADES = 4


def learned_by_heart(labels: Array, seen: Array, unseen: Array) -> tuple[float, float]:
    """The loss, and the share of the held-out loss that is gap.

    Frames have that many labels, and these losses when they are fitted and when they are held out.
    """
    each = np.nan_to_num(np.array([seen, unseen - seen]) / labels, nan=np.inf)
    loss, gap = np.minimum(each, np.quantile(each, 1 - _ODD_SHARE, 1, method="lower", keepdims=True)) @ labels
    return float(loss), float(1 - loss / (loss + gap)) if gap > 0 else 0.0


def due_penalty(loss: float, by_heart: float, unmixed: float = 0.0) -> float:
    """`unmixed` is the share of the elements that even the richest frame lacks. No fold shows richer ones."""
    return loss * (_LEAST_PART + by_heart**3 / 2 + _FOR_MIXTURES * unmixed)


def strength_for(due: float, penalty_at: Callable[[float], float], strength: float) -> float:
    """To one digit, and within a few decades of the present one. That stays if its penalty is near enough."""
    penalty = penalty_at(strength)
    if not (due > 0 and penalty > 0) or 2 / 3 < penalty / due < 3 / 2:
        return strength
    factor = 10.0 if penalty < due else 0.1
    for _ in range(_DECADES):
        further = penalty_at(factor * strength)
        if not 0 < further < np.inf or (factor > 1 and further <= penalty):
            break  # a stronger prior has no more to take
        if (further > due) != (penalty > due):
            strength *= factor ** (np.log(due / penalty) / np.log(further / penalty))
            break
        strength, penalty = factor * strength, further
    return float(f"{strength:.0e}")


class CrossValidation:
    """The folds of some frames. They are alike at any seed."""

    def __init__(self, work: Work, data: Dataset) -> None:
        order, judges = np.random.default_rng(0).permutation(len(data)), can_be_held_out(data)
        folds = [np.sort(order[judges[order]][first::FOLDS]) for first in range(FOLDS)]
        self._work, self._folds = work, [work.runner.frames(data[fold]).sums for fold in folds if len(fold)]
        self._unmixed = 1 - richest_mixture(data) / len(data.species)
        self._lone = [] if judges.all() else [work.runner.frames(data[~judges]).sums]

    def first_strength(self, draft: Draft) -> float:
        """For a model that is fitted already, and that too strong a prior would spoil. At most the draft's.

        Such a prior would also cause the very loss that it is then judged by. So the look starts where the penalty
        is no more than the model's own loss.
        """
        arrays, most = draft.factors.arrays, draft.strength
        loss = sum(part.loss(arrays) for part in (*self._folds, *self._lone))
        penalty = self._work.prior.penalty(self._work.potential.flatten(arrays))[0]
        start = float(f"{max(loss / penalty, most / 10**_DECADES):.0e}") if loss < most * penalty else most
        return min(most, self.tuned(draft._replace(strength=start)).strength)

    def tuned(self, draft: Draft) -> Draft:
        """With the strength that it should go on with, and what it learns by heart there. The guard has no say."""
        factors, strength, potential = draft.factors, draft.strength, self._work.potential
        if len(self._folds) < 2:
            return draft
        space, points = space_of(potential, factors.formats), factors.points
        prior = prior_model(potential, self._work.prior, space, points)
        models = [part.gauss_newton(space, points) for part in (*self._folds, *self._lone)]
        _, gradient, matrix = add_up(models)

        def step(strength: float, pull: Array | float = 0.0, stiffness: Array | float = 0.0) -> Array:
            """To the least of the linearised loss, without a fold that has this pull and stiffness."""
            slope = gradient - pull + strength * prior.gradient
            return solve_semidefinite(matrix - stiffness + strength * prior.matrix, -slope)

        def losses(fold: Sums, change: Array) -> Array:
            return fold.frame_losses(factors.arrays, potential.flatten(space.differential(points, change)))

        def share_at(strength: float) -> float:
            """Of the penalty that is due. That too depends on the strength, since a strong prior closes the gap."""
            change, without = step(strength), zip(self._folds, models, strict=False)
            labels, seen = np.vstack([losses(fold, change) for fold in self._folds]).T
            _, unseen = np.vstack([losses(fold, step(strength, *own[1:])) for fold, own in without]).T
            penalty = strength * (prior.loss + change @ (prior.gradient + prior.matrix @ change / 2))
            loss, gaps[strength] = learned_by_heart(labels, seen, unseen)
            logger.debug(
                "at %g the loss is %.3g, and %.2f of the held-out loss is gap", strength, loss, gaps[strength]
            )
            return (
                float(penalty / due) if (due := due_penalty(loss, gaps[strength], self._unmixed)) > 0 else 0.0
            )

        gaps: dict[float, float] = {}
        strength = strength_for(1.0, share_at, strength)
        nearest = min(gaps, key=lambda each: abs(np.log(each / strength)))
        return draft._replace(strength=strength, unmendable=gaps[nearest])
