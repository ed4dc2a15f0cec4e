"""Settles what the user left open, from the training frames alone: the prior's strength, the method, the ranks."""

import logging
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Arrays
from tnmlip.data import Dataset
from tnmlip.data.sampling import sample_frames
from tnmlip.errors import TnmlipWarning
from tnmlip.model import Errors
from tnmlip.model.factors import Factors, Formats, space_of
from tnmlip.training.reduce.truncation import Metric
from tnmlip.training.running.memory import Resources
from tnmlip.training.running.runner import Frames, Job
from tnmlip.training.search.size import Request, formats_for, is_matrix_method, radial_blocks, stored
from tnmlip.training.search.strength import WEAK, find_strength
from tnmlip.training.search.trials import (
    DENSE_ITERATIONS,
    TRIAL_ITERATIONS,
    Survey,
    inner_split,
    metric_at,
    truncate,
)

logger = logging.getLogger(__name__)

SEARCH_ATOMS = 15_000
"""The prior's strength does not depend on the amount of data, so this much is enough to find it."""
_LARGEST_SEARCH = 3000
"""Unknowns. A search takes dozens of factorisations."""
_LARGEST_STAND_IN = 2000
_NEGLIGIBLE = WEAK / 100
"""Data that wants no more prior than this is fitted afresh, since the search's stronger ones chose the minimum."""

Acceptance = Callable[[Frames], Callable[[Errors], bool]]
"""Turns the held-out frames into a test of a trial's errors there, for `--tolerance`."""


class Plan(NamedTuple):
    """The prior's strength, and where the main fit starts."""

    strength: float
    start: Factors


@dataclass
class Planner:
    """Plans one fit.

    Attributes:
        arrays: The start.
        is_fitted: Whether that is a fitted model rather than a random one.
        strength: The prior's, or None to find it.
        max_iter: Caps the iterations of each optimisation on the way.
    """

    job: Job
    resources: Resources
    data: Dataset
    arrays: Arrays
    is_fitted: bool
    strength: float | None
    max_iter: int
    rng: np.random.Generator

    def plan(self, request: Request, acceptance: Acceptance | None) -> Plan:
        """The strength, and a start in the formats that meet the request."""
        formats = self.settled_formats(request)
        sample = sample_frames(self.data, SEARCH_ATOMS)
        if formats is None:
            return self._surveyed(request, sample, acceptance)
        flat = {name: kind.storage for name, kind in formats.items()}
        if self.is_fitted and formats:
            strength, dense = self._with_strength(sample, self.job.factors({}, self.arrays))
            frames = self.job.frames(sample)
            metric = metric_at(self.job, self.resources, frames, dense, strength)
            return Plan(strength, truncate(self.job, frames, metric, formats, strength))
        first = self.job.factors(flat, self.arrays)
        strength, searched = self._with_strength(sample, first)
        start = first if strength <= _NEGLIGIBLE and not self.is_fitted else searched
        return Plan(strength, Factors({**start.formats, **formats}, start.points))

    def _surveyed(self, request: Request, sample: Dataset, acceptance: Acceptance | None) -> Plan:
        # The best rank rises with the data, so only a choice at a fixed budget can be made on a sample.
        has_budget = not (request.least_loss or acceptance)
        if not self._is_searchable({}):
            request = replace(request, methods=request.methods[:1])
        iterations = (
            DENSE_ITERATIONS if self._is_searchable({}) or not self.is_fitted else 0,
            0 if has_budget and len(request.methods) == 1 else TRIAL_ITERATIONS,
        )
        strength, survey = self.survey(inner_split(sample if has_budget else self.data, self.rng), iterations)
        return Plan(strength, survey.choose(request, acceptance(survey.held_out) if acceptance else None))

    def continuing(self, fitted: Factors) -> Plan:
        """Go on from a fitted model in its own formats."""
        flat = Factors({name: kind.storage for name, kind in fitted.formats.items()}, fitted.points)
        strength, searched = self._with_strength(sample_frames(self.data, SEARCH_ATOMS), flat)
        return Plan(strength, Factors(fitted.formats, searched.points))

    def survey(self, split: tuple[Dataset, Dataset], iterations: tuple[int, int]) -> tuple[float, Survey]:
        """The prior's strength, and a survey at that strength."""
        formats = {} if self.is_fitted else self._affordable({}) or {}
        sample = sample_frames(split[0], SEARCH_ATOMS)
        strength, reference = self._with_strength(sample, self.job.factors(formats, self.arrays))
        return strength, Survey(
            self.job, self.resources, split, reference, strength, self.max_iter, iterations
        )

    def settled_formats(self, request: Request) -> Formats | None:
        """The formats, if they need no survey."""
        if request.formats is not None or request.least_loss or request.tolerance is not None:
            return request.formats
        potential, method = self.job.potential, request.methods[0]
        one_ladder = len(request.methods) == len(radial_blocks(potential)) == 1 and is_matrix_method(method)
        if one_ladder or not (self.is_fitted or self._is_searchable({})):
            return _largest(potential, self.arrays, method, request.budget, request.options)
        return None

    def _with_strength(self, sample: Dataset, start: Factors) -> tuple[float, Factors]:
        """The strength, and `start` as far as the search for it has fitted that."""
        if self.strength is not None:
            return self.strength, start
        formats = self._affordable(start.formats)
        if formats is None:
            strength = 0.0 if self.is_fitted else WEAK  # a fitted model has its own regularity
            warnings.warn(
                "this model is too large to cross-validate, or has no Jacobian, so the prior has the "
                f"strength {strength:g}; try others with --prior NUMBER",
                TnmlipWarning,
                stacklevel=2,
            )
            return strength, start
        stand_in = formats is not start.formats
        first = self.job.factors(formats, start.arrays) if stand_in else start
        strength, searched = find_strength(
            self.job,
            sample,
            first,
            is_fitted=self.is_fitted and not stand_in,
            max_iter=self.max_iter,
            rng=self.rng,
        )
        logger.info("prior strength %g", strength)
        if stand_in:
            searched = start if self.is_fitted else self.job.factors(start.formats, searched.arrays)
        return strength, searched

    def _is_searchable(self, formats: Formats) -> bool:
        is_small = space_of(self.job.potential, formats).dimension() <= _LARGEST_SEARCH
        return is_small and self.resources.affords_lm(formats)

    def _affordable(self, formats: Formats) -> Formats | None:
        """These formats if a search can afford them, or else a skeleton that it can."""
        if self._is_searchable(formats):
            return formats
        potential = self.job.potential
        stand_in = _largest(potential, self.arrays, "mf", min(_LARGEST_STAND_IN, stored(potential, formats)))
        return stand_in if stand_in and self._is_searchable(stand_in) else None


def _largest(
    potential: Potential,
    arrays: Arrays,
    method: str,
    budget: float,
    options: Mapping[str, int | None] | None = None,
) -> Formats | None:
    """The ranks within the budget that lose least of these arrays."""
    ladder = Metric(potential, arrays, None).ladder(method, budget)
    return formats_for(potential, method, ladder[-1].ranks, options) if ladder else None
