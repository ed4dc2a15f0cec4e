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
from tnmlip.optimize.problem import with_linear_solved
from tnmlip.training.objective.frames import Frames
from tnmlip.training.reduce.truncation import Candidate, Metric
from tnmlip.training.search.size import Size, formats_for
from tnmlip.training.state import FitState

logger = logging.getLogger(__name__)

HELD_OUT_SHARE = 0.2
_MOST_CANDIDATES = 8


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


def truncate(state: FitState, frames: Frames, metric: Metric, formats: Formats) -> Factors:
    """The fitted point of `metric` in lower ranks: the better of its truncations, by their true loss."""
    flat = {name: kind.storage for name, kind in formats.items()}
    space, problem = space_of(state.potential, flat), state.problem(frames)
    solved = [with_linear_solved(problem, space, start.points) for start in metric.truncations(flat)]
    return Factors(
        space_of(state.potential, formats).parametrizations, min(solved, key=lambda each: each[1])[0]
    )


def metric_at(state: FitState, frames: Frames, factors: Factors) -> Metric:
    """The metric of the data and the prior at a fitted point."""
    potential, dense = state.potential, Factors.dense(state.potential, factors.arrays)
    if not state.budget.affords_lm({}):
        return Metric(potential, dense.arrays, None)
    problem = state.problem(frames)
    model = problem.gauss_newton(space_of(potential, {}), dense.points)  # type: ignore[union-attr]
    return Metric(potential, dense.arrays, model.matrix)


class Trials:
    """One fit from where `state` stands, and short refits of its truncations.

    Args:
        dense_steps: For that fit.
        trial_steps: For each refit.
    """

    def __init__(self, state: FitState, dense_steps: int, trial_steps: int) -> None:
        assert state.split is not None
        self._state, self._trial_steps = state, trial_steps
        self.train, self.held_out = map(state.runner.frames, state.split)
        self.dense = self._refit("dense fit", state.factors, dense_steps)
        self.metric = metric_at(state, self.train, self.dense.model.factors)

    def trial(
        self, method: str, candidate: Candidate, options: Mapping[str, int | None] | None = None
    ) -> Trial:
        """Truncate the dense fit to these ranks, and refit it briefly."""
        formats = formats_for(self._state.potential, method, candidate.ranks, options)
        start = truncate(self._state, self.train, self.metric, formats)
        name = f"{method} {spell_ranks(dict(zip(formats, candidate.ranks, strict=True)))}"
        trial = self._refit(f"trying {name[:30]}", start, self._trial_steps)
        logger.info("%s stores %d: held-out loss %.4g", name, candidate.stored, trial.held_out.loss)
        return trial

    def candidates(self, method: str, budget: float, most: int = _MOST_CANDIDATES) -> list[Candidate]:
        """The method's ladder, thinned to about even steps in size. Its largest stays."""
        ladder = self.metric.ladder(method, budget)
        if len(ladder) <= most:
            return ladder
        sizes = np.array([candidate.stored for candidate in ladder])
        places = np.searchsorted(sizes, np.linspace(0, sizes[-1], most + 1)[1:], side="right") - 1
        return [ladder[place] for place in np.unique(np.maximum(places, 0))]

    def choose(self, size: Size, accepts: Callable[[Errors], bool] | None = None) -> Factors:
        """The best trial within the budget or, given `accepts`, the smallest that it accepts."""
        if accepts is not None:
            return self._smallest(size, accepts).model.factors
        tops = {method: self.metric.ladder(method, size.budget)[-1] for method in size.methods}
        trials = [self.trial(method, candidate, size.options) for method, candidate in tops.items()]
        if size.least_loss:
            method = _best(trials).model.method
            trials += [
                self.trial(method, candidate, size.options)
                for candidate in self.candidates(method, size.budget)[:-1]
            ]
        return _best(trials).model.factors

    def _smallest(self, size: Size, accepts: Callable[[Errors], bool]) -> Trial:
        """Bisect each method's ladder, below the size of the best so far."""
        best, budget = None, size.budget
        for method in size.methods:
            ladder = self.candidates(method, budget, most=15)
            while ladder:
                middle = len(ladder) // 2
                trial = self.trial(method, ladder[middle], size.options)
                if accepts(trial.held_out):
                    best, budget, ladder = trial, ladder[middle].stored - 1, ladder[:middle]
                else:
                    ladder = ladder[middle + 1 :]
        if best is None:
            raise InputError(f"no rank keeps the error within --tolerance {size.tolerance:g}; allow more")
        return best

    def _refit(self, stage: str, start: Factors, steps: int) -> Trial:
        factors = self._state.refit(stage, self.train, start, steps)
        return Trial(Model(self._state.potential, factors), self.held_out.errors(factors.arrays))


def _best(trials: list[Trial]) -> Trial:
    return min(trials, key=lambda trial: np.nan_to_num(trial.held_out.loss or 0.0, nan=np.inf))
