"""Chooses the method and the ranks, by successive halving.

The candidates are truncations of a dense fit. Where that is too large, as it is with many elements, they race from
one random start instead.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.errors import InputError
from tnmlip.lowrank.ladder import Rung
from tnmlip.model import Errors
from tnmlip.model.factors import Factors, Formats, space_of, storage_of
from tnmlip.model.model import spell_ranks
from tnmlip.optimize.problem import with_linear_solved
from tnmlip.training.plan import LEG, Plan, even_rungs
from tnmlip.training.reduce.truncation import Truncation, Truncator
from tnmlip.training.search.budget import LARGEST_MATRIX, LARGEST_SEARCH, can_solve_linear
from tnmlip.training.search.size import formats_for, radial_blocks, stored
from tnmlip.training.search.starts import alike
from tnmlip.training.work import Draft, Work

logger = logging.getLogger(__name__)

FIELD = 3
"""A round keeps one candidate in that many, and a truncation's foretold rise admits that many to the first."""
_RUNGS = 8


@dataclass
class Candidate:
    """A method at some ranks, and the evidence on it.

    Attributes:
        rise: The share by which the Gauss-Newton model foretells that truncating raises the loss.
        loss: After its latest leg: on held-out frames if there are any, and else with prior and guard.
        factors: Where that leg ended.
    """

    formats: Formats
    room: float
    rise: float | None = None
    loss: float | None = None
    truncation: Truncation | None = field(default=None, repr=False)
    factors: Factors | None = field(default=None, repr=False)


def halve(candidates: Sequence[Candidate], advance: Callable[[Candidate], None]) -> Candidate:
    """The last one left, if each round takes all a leg further and keeps the best third."""
    while len(candidates) > 1:
        for each in candidates:
            advance(each)
        kept = max(1, round(len(candidates) / FIELD))
        candidates = sorted(candidates, key=lambda each: each.loss or 0.0)[:kept]
    return candidates[0]


def run_leg(work: Work, plan: Plan, draft: Draft, candidate: Candidate, steps: int = LEG) -> None:
    """Fit a candidate on from `draft`, and note its loss."""
    name = " ".join(spell_formats(work.potential, candidate.formats))
    candidate.factors = factors = work.refit(f"trying {name[:30]}", plan.sample, draft, steps).factors
    if plan.held_out:
        loss = work.runner.frames(plan.held_out).errors(factors.arrays).loss
    else:
        loss = work.problem(plan.sample, draft).loss(factors.arrays)
    candidate.loss = float(np.nan_to_num(loss or 0.0, nan=np.finfo(float).max))
    logger.info("%s: loss %.4g", name, candidate.loss)


def race(work: Work, plan: Plan) -> tuple[Candidate, list[Candidate]]:
    """The winner, and all that ran. Formats of a large budget are compared at a smaller one."""
    potential, size, ran = work.potential, plan.size, list[Candidate]()
    room, start = min(size.budget, 2 * LARGEST_SEARCH / 3), alike(potential, work.inputs.start.arrays)

    def largest(method: str, room: float) -> list[Candidate]:
        rungs = even_rungs(work.inputs, method, room)[-1:]
        return [
            Candidate(formats_for(potential, method, each.ranks, size.options), each.room) for each in rungs
        ]

    def advance(each: Candidate) -> None:
        ran.extend([each] * (each.factors is None))
        factors = each.factors or Factors.decomposed(potential, storage_of(each.formats), start)
        run_leg(work, plan, Draft(factors, 1.0 if plan.tunes else plan.strength), each)

    # A sparse pattern can only be chosen from a dense fit.
    methods = [each for each in size.methods_to_try(potential) if "sparse" not in each or not size.is_open]
    entrants = [
        each for method in methods for each in largest(method, room) if work.budget.is_small(each.formats)
    ]
    if not entrants:
        return largest(size.methods[0], size.budget)[0], ran
    best = halve(entrants, advance)
    method = spell_formats(potential, best.formats)[0]
    if size.least_loss:
        return halve([each for part in (1, 2, 4) for each in largest(method, room / part)], advance), ran
    return best if room == size.budget else largest(method, size.budget)[0], ran


class Trials:
    """Truncations of a draft, in the metric of the data, the prior and the guard there.

    Attributes:
        compared: Every candidate so far.
    """

    def __init__(self, work: Work, plan: Plan, draft: Draft) -> None:
        self._work, self._plan, self._draft, self.compared = work, plan, draft, list[Candidate]()
        potential, arrays, matrix = work.potential, draft.factors.arrays, None
        self._problem = problem = cast(Any, work.problem(plan.sample, draft))
        if work.budget.affords_lm({}):
            matrix = problem.normal_equations(arrays, potential.blocks).matrix / len(plan.sample)
        elif can_solve_linear(potential) and stored(potential, {}) <= LARGEST_MATRIX:
            matrix = problem.normal_equations(arrays, radial_blocks(potential)).matrix / len(plan.sample)
        self._truncator, self._loss = Truncator(potential, arrays, matrix), self._problem.loss(arrays)

    def errors(self, factors: Factors) -> Errors:
        """On the frames that judge."""
        return self._work.runner.frames(self._plan.held_out or self._plan.sample).errors(factors.arrays)

    def truncated(self, formats: Formats, truncation: Truncation | None = None) -> Factors:
        """The nearest point can lie too far out for the metric to hold, so the true loss decides."""
        potential, truncation = self._work.potential, truncation or self._truncator.truncate(formats)
        space = space_of(potential, truncation.rough.formats)
        starts = [with_linear_solved(self._problem, space, each.points) for each in truncation[:2]]
        points, _ = min(starts, key=lambda each: each[1])
        return Factors(space_of(potential, formats).parametrizations, points)

    def rungs(self, method: str, budget: float, most: int = _RUNGS) -> list[Rung]:
        """The method's ladder, thinned to about even steps in size. Its largest stays."""
        ladder = self._truncator.ladder(method, budget)
        if len(ladder) <= most:
            return ladder
        sizes = np.array([rung.room for rung in ladder])
        places = np.searchsorted(sizes, np.linspace(0, sizes[-1], most + 1)[1:], side="right") - 1
        return [ladder[place] for place in np.unique(np.maximum(places, 0))]

    def candidate(self, method: str, rung: Rung) -> Candidate:
        """Truncate the draft to these ranks. That takes no pass over the data."""
        formats = formats_for(self._work.potential, method, rung.ranks, self._plan.size.options)
        truncation = self._truncator.truncate(formats)
        rise = truncation.rise / self._loss if self._truncator.has_metric and self._loss else None
        self.compared.append(Candidate(formats, rung.room, rise, truncation=truncation))
        logger.info("%s takes %d: foretold rise %.3g", method, rung.room, rise or truncation.rise)
        return self.compared[-1]

    def advance(self, candidate: Candidate, steps: int = LEG) -> None:
        run_leg(
            self._work,
            self._plan,
            self._draft._replace(factors=self.point_of(candidate), damping=None),
            candidate,
            steps,
        )

    def point_of(self, candidate: Candidate) -> Factors:
        return candidate.factors or self.truncated(candidate.formats, candidate.truncation)

    def choose(self, accepts: Callable[[Errors], bool] | None = None) -> Factors:
        """The best trial within the budget or, given `accepts`, the smallest that it accepts."""
        potential, size = self._work.potential, self._plan.size
        budget = size.budget if accepts is None else min(size.budget, stored(potential, {}) / 2)
        tops = {
            method: self.candidate(method, ladder[-1])
            for method in size.methods_to_try(potential)
            if (ladder := self.rungs(method, budget))
        }
        ranked = sorted(tops, key=lambda method: tops[method].truncation.rise)[:FIELD]  # type: ignore[union-attr]
        if accepts is not None:
            return self._smallest(ranked or [*size.methods], accepts)
        best = halve([tops[method] for method in ranked], self.advance)
        if size.least_loss:
            method = spell_formats(potential, best.formats)[0]
            smaller = [self.candidate(method, each) for each in self.rungs(method, budget)[:-1]]
            best = halve([best, *smaller], self.advance)
        return self.point_of(best)

    def _smallest(self, methods: list[str], accepts: Callable[[Errors], bool]) -> Factors:
        """Bisect each method's ladder, below the size of the best so far."""
        best, size = None, self._plan.size
        budget = size.budget
        for method in methods:
            ladder = self.rungs(method, budget, most=2 * _RUNGS - 1)
            while ladder:
                middle = len(ladder) // 2
                self.advance(trial := self.candidate(method, ladder[middle]))
                if accepts(self.errors(self.point_of(trial))):
                    best, budget, ladder = trial.factors, trial.room - 1, ladder[:middle]
                else:
                    ladder = ladder[middle + 1 :]
        if best is None:
            raise InputError(f"no rank keeps the error within --tolerance {size.tolerance:g}; allow more")
        return best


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
