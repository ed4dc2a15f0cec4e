"""`--prior auto`: the strongest prior whose held-out error is within a hundredth of the least, or one standard error.

That error comes from cross-validation of the linearised model, so it takes no further fits. That holds only near the
present strength, which is why a fit looks again before each stage.
"""

import logging
from functools import cached_property
from itertools import compress, product

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array
from tnmlip.data import Dataset
from tnmlip.data.sampling import can_be_held_out, families
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.model.factors import space_of
from tnmlip.model.sums import Quadratic, Sums, add_up
from tnmlip.training.objective.prior import prior_model
from tnmlip.training.work import Draft, Work

logger = logging.getLogger(__name__)

FOLDS = 4
"""One family of frames in that many is held out, to judge by."""
_AS_GOOD = 0.01
_MOST_STRENGTHS = 5
"""That one look tries, a factor of ten apart."""


def folds_of(data: Dataset) -> np.ndarray:
    """A fold for each frame, the same for frames that are nearly alike, or −1 for one that cannot judge."""
    labels = families(data)
    return np.where(
        can_be_held_out(data), np.random.default_rng(0).permutation(labels.max() + 1)[labels] % FOLDS, -1
    )


def inner_split(data: Dataset) -> tuple[Dataset, Dataset]:
    """Frames to fit, and a fold to judge by. Every pair of elements that share a frame stays among the first."""
    held, pairs = folds_of(data) == 0, [set(product(set(each.numbers.tolist()), repeat=2)) for each in data]
    seen = set[tuple[int, ...]]().union(*compress(pairs, ~held))
    held &= [each <= seen for each in pairs]
    return (data[~held], data[held]) if held.any() else (data, data)


@np.errstate(invalid="ignore")
def strongest_near_best(errors: dict[int, Array]) -> int:
    """From each frame's error. No fold is unlike the data, so of strengths that do equally well, the largest is safest.

    On a small set a few frames can make all of a difference, which its standard error then shows.
    """
    best = min(errors, key=lambda decade: errors[decade].sum())

    def is_as_good(decade: int) -> bool:
        excess = errors[decade] - errors[best]
        return bool(excess.mean() <= max(_AS_GOOD * errors[best].mean(), excess.std() / np.sqrt(len(excess))))

    return max([best, *filter(is_as_good, errors)])


def first_draft(work: Work) -> Draft:
    given, start = work.strength, work.inputs.start
    first = Potential.first_strength if work.falls_back else work.potential.first_strength
    return Draft(start, first if given is None else given if work.inputs.is_fitted else min(given, first))


class Strength:
    """Chooses the prior's strength for a fit to these frames."""

    def __init__(self, work: Work, data: Dataset) -> None:
        self._work, self._data = work, data

    @cached_property
    def _parts(self) -> dict[int, Sums]:
        labels = folds_of(self._data)
        return {
            number: self._work.runner.sums(self._data[labels == number])
            for number in np.unique(labels).tolist()
        }

    def choose(self, draft: Draft) -> Draft:
        """It stays as it is where Levenberg-Marquardt cannot run, or where there is nothing to hold out."""
        work = self._work
        if work.strength is not None:
            return draft._replace(strength=work.strength)
        can_tune = work.options.max_iter != 0 and work.budget.affords_lm(draft.factors.formats)
        has_folds = can_tune and len({*self._parts} - {-1}) > 1
        return _tuned(work, self._data, self._parts, draft) if has_folds else draft


def _tuned(work: Work, data: Dataset, parts: dict[int, Sums], draft: Draft) -> Draft:
    """With the strength that it should go on with, and its gap there."""
    potential, factors = work.potential, draft.factors
    space, points = space_of(potential, factors.formats), factors.points
    models = [part.gauss_newton(space, points) for part in (*parts.values(), *work.anchor_sums(data, draft))]
    folds = [
        (part, model) for (number, part), model in zip(parts.items(), models, strict=False) if number >= 0
    ]
    whole, prior = Quadratic(*add_up(models)), prior_model(potential, work.prior, space, points)

    def change(decade: int, pull: Array | float = 0.0, stiffness: Array | float = 0.0) -> Array:
        """To the least of the linearised objective, without a fold that has this pull and stiffness."""
        strength = draft.strength * 10.0**decade
        matrix = strength * prior.matrix
        matrix += whole.matrix
        matrix -= stiffness
        step = solve_semidefinite(matrix, pull - whole.gradient - strength * prior.gradient, least_ridge=1e-9)
        return potential.flatten(space.differential(points, step))

    def misses(fold: Sums, moved: Array) -> Array:
        """Each frame's root mean square miss, times its labels. Unlike squares, one odd frame cannot sway their sum."""
        roots = np.sqrt(fold.frame_losses(factors.arrays, moved).prod(axis=1))
        return np.where(np.isnan(roots), np.inf, roots)

    unseen, decade = dict[int, Array](), 0
    while len(unseen) < _MOST_STRENGTHS and (
        untried := [each for each in (decade, decade + 1, decade - 1) if each not in unseen]
    ):
        unseen[untried[0]] = np.concatenate(
            [misses(fold, change(untried[0], *own[1:])) for fold, own in folds]
        )
        decade = strongest_near_best(unseen)
    moved = change(decade)
    seen = np.concatenate([misses(fold, moved) for fold, _ in folds])
    gap = float(np.clip(1 - np.median(seen / np.maximum(unseen[decade], 1e-100)) ** 2, 0, 1))
    strength = float(f"{draft.strength * 10.0**decade:.0e}")
    logger.debug(
        "the prior's strength is %g, and %.2f of a typical frame's held-out loss is gap", strength, gap
    )
    return draft._replace(strength=strength, gap=gap)
