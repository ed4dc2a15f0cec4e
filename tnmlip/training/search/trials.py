"""Tries methods and ranks, each warm-started from one fit."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.data import Dataset
from tnmlip.data.sampling import can_be_held_out
from tnmlip.errors import InputError
from tnmlip.lowrank.ladder import Rung
from tnmlip.model import Errors, Model
from tnmlip.model.factors import Factors, Formats, space_of
from tnmlip.model.model import spell_ranks
from tnmlip.optimize.problem import with_linear_solved
from tnmlip.training.objective.frames import Frames
from tnmlip.training.reduce.truncation import Truncation, Truncator
from tnmlip.training.search.budget import LARGEST_MATRIX, can_solve_linear
from tnmlip.training.search.size import Size, formats_for, radial_blocks, stored
from tnmlip.training.state import FitState

logger = logging.getLogger(__name__)

HELD_OUT_SHARE = 0.2
_MOST_CANDIDATES = 8
_FINALISTS = 3
_NEGLIGIBLE = 0.03  # a rise of the loss. If the best format foretells less, no refit of another can matter.


class Trial(NamedTuple):
    """A short refit at some ranks."""

    model: Model
    held_out: Errors


@dataclass
class Candidate:
    """A method at some ranks, and the evidence on it.

    Attributes:
        rise: The share by which the Gauss-Newton model foretells that truncating raises the loss.
        loss: After a short refit: on held-out frames if there are any, and else with prior and guard.
        factors: Where that refit ended.
    """

    formats: Formats
    room: float
    rise: float | None = None
    loss: float | None = None
    truncation: Truncation | None = field(default=None, repr=False)
    factors: Factors | None = field(default=None, repr=False)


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


def better_start(state: FitState, frames: Frames, truncation: Truncation, formats: Formats) -> Factors:
    """The nearest point can lie too far out for the metric to hold, so the true loss decides."""
    space, problem = space_of(state.potential, truncation.rough.formats), state.problem(frames)
    points, loss = with_linear_solved(problem, space, truncation.nearest.points)
    if not loss < (1 + _NEGLIGIBLE) * (problem.loss(state.factors.arrays) + 2 * truncation.rise):
        other = with_linear_solved(problem, space, truncation.rough.points)
        points = other[0] if other[1] < loss else points
    return Factors(space_of(state.potential, formats).parametrizations, points)


def truncator_at(state: FitState, frames: Frames, factors: Factors) -> Truncator:
    """With the metric of the data, the prior and the guard at a fitted point, over as many blocks as is affordable."""
    potential, arrays, matrix = state.potential, factors.arrays, None
    problem: Any = state.problem(frames)
    if state.budget.affords_lm({}):
        matrix = problem.normal_equations(arrays, potential.blocks).matrix / frames.size
    elif can_solve_linear(potential) and stored(potential, {}) <= LARGEST_MATRIX:
        matrix = problem.normal_equations(arrays, radial_blocks(potential)).matrix / frames.size
    return Truncator(potential, arrays, matrix)


class Trials:
    """One fit from where `state` stands, and short refits of its truncations.

    Args:
        dense_steps: For that fit.
        trial_steps: For each refit.

    Attributes:
        compared: Every candidate so far.
    """

    def __init__(self, state: FitState, dense_steps: int, trial_steps: int) -> None:
        assert state.split is not None
        self._state, self._trial_steps, self.compared = state, trial_steps, list[Candidate]()
        self.train, self.held_out = map(state.runner.frames, state.split)
        self.dense = self._refit(
            "dense fit" if state.factors.is_dense else "first fit", state.factors, dense_steps
        )
        self._state = replace(state, factors=self.dense.model.factors)
        self._truncator = truncator_at(state, self.train, self.dense.model.factors)
        self._loss = state.problem(self.train).loss(self.dense.model.arrays)

    def rungs(self, method: str, budget: float, most: int = _MOST_CANDIDATES) -> list[Rung]:
        """The method's ladder, thinned to about even steps in size. Its largest stays."""
        ladder = self._truncator.ladder(method, budget)
        if len(ladder) <= most:
            return ladder
        sizes = np.array([rung.room for rung in ladder])
        places = np.searchsorted(sizes, np.linspace(0, sizes[-1], most + 1)[1:], side="right") - 1
        return [ladder[place] for place in np.unique(np.maximum(places, 0))]

    def candidate(
        self, method: str, rung: Rung, options: Mapping[str, int | None] | None = None
    ) -> Candidate:
        """Truncate the dense fit to these ranks. That takes no pass over the data."""
        formats = formats_for(self._state.potential, method, rung.ranks, options)
        truncation = self._truncator.truncate(formats)
        rise = truncation.rise / self._loss if self._truncator.has_metric and self._loss else None
        self.compared.append(Candidate(formats, rung.room, rise, truncation=truncation))
        logger.info(
            "%s takes %d: foretold rise %.3g", self._name(formats), rung.room, rise or truncation.rise
        )
        return self.compared[-1]

    def tried(self, candidate: Candidate) -> Trial:
        """Refit it briefly, unless that is done."""
        if candidate.factors is not None:
            return self._judged(candidate.factors)
        assert candidate.truncation is not None
        start = better_start(self._state, self.train, candidate.truncation, candidate.formats)
        name = self._name(candidate.formats)
        trial = self._refit(f"trying {name[:30]}", start, self._trial_steps)
        is_held_out, candidate.factors = self.train is not self.held_out, trial.model.factors
        loss = (
            trial.held_out.loss if is_held_out else self._state.problem(self.train).loss(trial.model.arrays)
        )
        candidate.loss = float(np.nan_to_num(loss or 0.0, nan=np.finfo(float).max))
        logger.info("%s: loss %.4g after a refit", name, candidate.loss)
        return trial

    def choose(self, size: Size, accepts: Callable[[Errors], bool] | None = None) -> Factors:
        """The best trial within the budget or, given `accepts`, the smallest that it accepts."""
        budget = size.budget if accepts is None else min(size.budget, stored(self._state.potential, {}) / 2)
        tops = {
            method: self.candidate(method, ladder[-1], size.options)
            for method in size.methods_to_try(self._state.potential)
            if (ladder := self.rungs(method, budget))
        }
        ranked = sorted(tops, key=lambda method: tops[method].truncation.rise)  # type: ignore[union-attr]
        if accepts is not None:
            return self._smallest([*ranked[:_FINALISTS]] or [*size.methods], size, accepts).model.factors
        best = tops[ranked[0]]
        if size.fills_budget and (len(tops) == 1 or (best.rise is not None and best.rise < _NEGLIGIBLE)):
            assert best.truncation is not None
            return better_start(self._state, self.train, best.truncation, best.formats)
        best = self._best([tops[method] for method in ranked[:_FINALISTS]])
        if size.least_loss:
            method = self.tried(best).model.method
            smaller = [self.candidate(method, rung, size.options) for rung in self.rungs(method, budget)[:-1]]
            best = self._best([best, *smaller])
        return self.tried(best).model.factors

    def _best(self, candidates: list[Candidate]) -> Candidate:
        for candidate in candidates:
            self.tried(candidate)
        return min(candidates, key=lambda candidate: candidate.loss or 0.0)

    def _smallest(self, methods: list[str], size: Size, accepts: Callable[[Errors], bool]) -> Trial:
        """Bisect each method's ladder, below the size of the best so far."""
        best, budget = None, size.budget
        for method in methods:
            ladder = self.rungs(method, budget, most=15)
            while ladder:
                middle = len(ladder) // 2
                trial = self.tried(self.candidate(method, ladder[middle], size.options))
                if accepts(trial.held_out):
                    best, budget, ladder = trial, ladder[middle].room - 1, ladder[:middle]
                else:
                    ladder = ladder[middle + 1 :]
        if best is None:
            raise InputError(f"no rank keeps the error within --tolerance {size.tolerance:g}; allow more")
        return best

    def _refit(self, stage: str, start: Factors, steps: int) -> Trial:
        return self._judged(self._state.refit(stage, self.train, start, steps))

    def _judged(self, factors: Factors) -> Trial:
        return Trial(Model(self._state.potential, factors), self.held_out.errors(factors.arrays))

    def _name(self, formats: Formats) -> str:
        return " ".join(spell_formats(self._state.potential, formats))


def spell_formats(potential: Potential, formats: Formats) -> tuple[str, str]:
    """As `--method` and `--rank` take them."""
    ranks = {name: kind.ranks(potential.blocks[name].shape) for name, kind in formats.items()}
    return next(iter(formats.values())).method, spell_ranks(ranks)


def evidence(potential: Potential, candidates: list[Candidate]) -> list[dict[str, Any]]:
    """What was compared, as JSON values."""
    return [
        dict(zip(("method", "rank"), spell_formats(potential, each.formats), strict=True))
        | {"stored": stored(potential, each.formats), "foretold_rise": each.rise, "loss": each.loss}
        for each in candidates
    ]
