"""Tries methods and ranks, warm-started from one dense fit and judged on frames that it has not seen."""

import logging
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from tnmlip.data import Dataset
from tnmlip.data.sampling import can_be_held_out
from tnmlip.errors import InputError
from tnmlip.model import Errors, Model
from tnmlip.model.factors import Factors, Formats, space_of
from tnmlip.model.model import spell_ranks
from tnmlip.optimize import LevenbergMarquardt
from tnmlip.optimize.problem import with_linear_solved
from tnmlip.training.reduce.truncation import Metric, Rung
from tnmlip.training.running.memory import Resources
from tnmlip.training.running.runner import Frames, Job
from tnmlip.training.search.size import Request, formats_for

logger = logging.getLogger(__name__)

HELD_OUT_SHARE = 0.2
GRADIENTS_PER_STEP = 20
"""What one Levenberg-Marquardt iteration is worth in quasi-Newton ones."""
DENSE_ITERATIONS, TRIAL_ITERATIONS = 15, 6
_MOST_RUNGS = 8


class Trial(NamedTuple):
    """A short refit at some ranks."""

    model: Model
    held_out: Errors


def inner_split(data: Dataset, rng: np.random.Generator) -> tuple[Dataset, Dataset]:
    """Frames to fit and frames to judge by. Every pair of elements that share a frame stays among the first."""
    seen: set[tuple[int, int]] = set()
    spare, judges = [], can_be_held_out(data)
    for index in rng.permutation(len(data)):
        elements = set(data[index].numbers.tolist())
        pairs = {(first, second) for first in elements for second in elements}
        if pairs <= seen and judges[index]:
            spare.append(index)
        elif judges[index]:
            seen |= pairs
    held = np.isin(np.arange(len(data)), spare[: max(1, round(HELD_OUT_SHARE * len(data)))])
    return (data[~held], data[held]) if held.any() else (data, data)


def truncate(job: Job, frames: Frames, metric: Metric, formats: Formats, strength: float) -> Factors:
    """The fitted point of `metric` in lower ranks: the better of its truncations, by their true loss."""
    flat = {name: kind.storage for name, kind in formats.items()}
    space, problem = space_of(job.potential, flat), job.problem(frames, strength)
    solved = [with_linear_solved(problem, space, start.points) for start in metric.truncations(flat)]
    return Factors(
        space_of(job.potential, formats).parametrizations, min(solved, key=lambda each: each[1])[0]
    )


def metric_at(job: Job, resources: Resources, frames: Frames, factors: Factors, strength: float) -> Metric:
    """The metric of the data and the prior at a fitted point."""
    potential, dense = job.potential, Factors.dense(job.potential, factors.arrays)
    if not resources.affords_lm({}):
        return Metric(potential, dense.arrays, None)
    problem = job.problem(frames, strength)
    model = problem.gauss_newton(space_of(potential, {}), dense.points)  # type: ignore[attr-defined]
    return Metric(potential, dense.arrays, model.matrix)


class Survey:
    """A reference fit, and the trials that start from it.

    Args:
        reference: Where the reference fit starts. It is dense unless that is too large.
        max_iter: Caps the iterations of each optimisation.
        iterations: Levenberg-Marquardt's, for the reference fit and for each trial.
    """

    def __init__(
        self,
        job: Job,
        resources: Resources,
        split: tuple[Dataset, Dataset],
        reference: Factors,
        strength: float,
        max_iter: int,
        iterations: tuple[int, int],
    ) -> None:
        self._job, self._resources, self._strength, self._max_iter = job, resources, strength, max_iter
        self.train, self.held_out = map(job.frames, split)
        self.reference = self._refit("reference fit", reference, iterations[0])
        self.metric = metric_at(job, resources, self.train, self.reference.model.factors, strength)
        self._trial_iterations = iterations[1]

    def trial(self, method: str, rung: Rung, options: Mapping[str, int | None] | None = None) -> Trial:
        """Truncate the reference fit to these ranks, and refit it briefly."""
        formats = formats_for(self._job.potential, method, rung.ranks, options)
        start = truncate(self._job, self.train, self.metric, formats, self._strength)
        name = f"{method} {spell_ranks(dict(zip(formats, rung.ranks, strict=True)))}"
        trial = self._refit(f"trying {name[:30]}", start, self._trial_iterations)
        logger.info("%s stores %d: held-out loss %.4g", name, rung.stored, trial.held_out.loss)
        return trial

    def rungs(self, method: str, budget: float, most: int = _MOST_RUNGS) -> list[Rung]:
        """The method's ladder, thinned to about even steps in size. Its top rung stays."""
        ladder = self.metric.ladder(method, budget)
        if len(ladder) <= most:
            return ladder
        sizes = np.array([rung.stored for rung in ladder])
        places = np.searchsorted(sizes, np.linspace(0, sizes[-1], most + 1)[1:], side="right") - 1
        return [ladder[place] for place in np.unique(np.maximum(places, 0))]

    def choose(self, request: Request, accepts: Callable[[Errors], bool] | None = None) -> Factors:
        """The best trial within the request's budget or, given `accepts`, the smallest that it accepts."""
        if accepts is not None:
            return self._smallest(request, accepts).model.factors
        tops = {method: self.metric.ladder(method, request.budget)[-1] for method in request.methods}
        trials = [self.trial(method, rung, request.options) for method, rung in tops.items()]
        if request.least_loss:
            method = _best(trials).model.method
            trials += [
                self.trial(method, rung, request.options) for rung in self.rungs(method, request.budget)[:-1]
            ]
        return _best(trials).model.factors

    def _smallest(self, request: Request, accepts: Callable[[Errors], bool]) -> Trial:
        """Bisect each method's ladder, below the size of the best so far."""
        best, budget = None, request.budget
        for method in request.methods:
            ladder = self.rungs(method, budget, most=15)
            while ladder:
                middle = len(ladder) // 2
                trial = self.trial(method, ladder[middle], request.options)
                if accepts(trial.held_out):
                    best, budget, ladder = trial, ladder[middle].stored - 1, ladder[:middle]
                else:
                    ladder = ladder[middle + 1 :]
        if best is None:
            raise InputError(f"no rank keeps the error within --tolerance {request.tolerance:g}; allow more")
        return best

    def _refit(self, stage: str, start: Factors, iterations: int) -> Trial:
        optimizer = self._resources.automatic(start.formats)
        iterations *= 1 if isinstance(optimizer, LevenbergMarquardt) else GRADIENTS_PER_STEP
        factors = self._job.optimize(
            stage, self.train, start, self._strength, optimizer, min(iterations, self._max_iter)
        ).factors
        return Trial(Model(self._job.potential, factors), self.held_out.errors(factors.arrays))


def _best(trials: list[Trial]) -> Trial:
    return min(trials, key=lambda trial: np.nan_to_num(trial.held_out.loss or 0.0, nan=np.inf))
