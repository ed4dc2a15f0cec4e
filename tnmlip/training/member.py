"""Fits one model by its plan: start, scout, take on the formats, then fit, test and repair."""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from tnmlip.data import Dataset
from tnmlip.model import Errors
from tnmlip.model.factors import Factors, Formats, storage_of
from tnmlip.optimize import Optimizer, Stop
from tnmlip.stability import Stability
from tnmlip.training.guarding import Examiner, bounded
from tnmlip.training.plan import FIRST_STRENGTH, LEG, SCOUTING_LEGS, Plan, make_plan
from tnmlip.training.running.runner import Interrupted, Optimized
from tnmlip.training.search.formats import Candidate, Trials, evidence, race
from tnmlip.training.search.size import Size
from tnmlip.training.search.starts import alike
from tnmlip.training.search.strength import CrossValidation
from tnmlip.training.work import Draft, Work, iterations_for

logger = logging.getLogger(__name__)

Acceptance = Callable[[Errors], Callable[[Errors], bool]]
"""For `--tolerance`: turns the original's errors on the sample into a test of a trial's errors there."""


class Fitted(NamedTuple):
    """A member's main fit, what testing it showed, and the evidence on the formats that were compared."""

    optimized: Optimized
    stability: Stability | None = None
    examiner: Examiner | None = None
    compared: Sequence[dict[str, Any]] = ()
    unmendable: float = 0.0


class Member:
    """One model on its way.

    Attributes:
        draft: Where it stands.
    """

    def __init__(self, work: Work, plan: Plan) -> None:
        self._work, self._plan, self._compared = work, plan, list[Candidate]()
        self.draft = Draft(work.inputs.start, plan.strength, unmendable=work.inputs.unmendable)

    def fit(self, name: str = "fit", acceptance: Acceptance | None = None) -> Fitted:
        """An interrupted fit returns the best point that it has."""
        work, runner, data = self._work, self._work.runner, self._work.inputs.data
        runner.reached = [work.inputs.start] * work.inputs.is_fitted
        try:
            self.scout()
            runner.advance()
            self._take_on_formats(acceptance)
        except Interrupted as stopped:
            # These legs had unlike priors and frames, so the plain loss must judge.
            best = min(reversed(runner.reached), key=lambda each: runner.frames(data).sums.loss(each.arrays))
            named = work.options.optimizer or stopped.optimized.optimizer
            return Fitted(stopped.optimized._replace(factors=best, optimizer=named))
        runner.advance()
        formats = self.draft.factors.formats
        optimizer = work.budget.choose(work.options.optimizer, formats)
        needed = work.budget.needed(optimizer, formats)
        logger.info("optimiser %s; its arrays take about %.0f MB", optimizer.name, needed / 1e6)
        budget = optimizer.default_max_iter if work.options.max_iter is None else work.options.max_iter
        try:
            optimized, stability = self._improve(data, optimizer, budget, name)
        except Interrupted as stopped:
            return Fitted(stopped.optimized)
        examiner = self._examiner if stability else None
        return Fitted(
            optimized, stability, examiner, evidence(work.potential, self._compared), self.draft.unmendable
        )

    def scout(self) -> None:
        """Reach a fitted point in the scout's formats, with a strength and a guard that suit it."""
        work, plan, start = self._work, self._plan, self._work.inputs.start
        work.runner.advance()
        if plan.scout is None:
            winner, self._compared = race(work, plan)
            self._plan = plan = make_plan(work.inputs, work.options, Size(winner.formats), work.budget)
            start = winner.factors or start
        assert plan.scout is not None
        if work.inputs.is_fitted or not start.is_dense:
            stored = Factors({**start.formats, **plan.scout}, start.points)
            self._move_to(stored if plan.scout else Factors.dense(work.potential, start.arrays))
            if plan.tunes and work.inputs.is_fitted:
                self.draft = self.draft._replace(strength=self._folds.first_strength(self.draft))
        else:
            self._move_to(self._random_start(plan.scout))
            if plan.scouts:
                gentle = self.draft._replace(strength=min(FIRST_STRENGTH, plan.strength))
                self.draft = work.refit("first steps", plan.sample, gentle)._replace(strength=plan.strength)
        self._original = self.draft  # a tolerance judges what the ranks cost this, and not the guard
        if work.options.is_guarded:
            self.draft = self.draft._replace(guard=self._examiner.first_guard(self.draft.factors))
        if plan.scouts:
            optimizer = work.budget.automatic(plan.scout)
            steps = iterations_for(optimizer, SCOUTING_LEGS * LEG)
            self._improve(plan.sample, optimizer, min(steps, work.options.iteration_cap))
        if self.draft.guard:
            self.draft = self.draft._replace(guard=bounded(self.draft.guard, self.draft.factors))

    def _take_on_formats(self, acceptance: Acceptance | None) -> None:
        work, plan, factors = self._work, self._plan, self.draft.factors
        formats = plan.size.formats
        if formats is None:
            trials = Trials(work, plan, self._original if acceptance else self.draft)
            accepts = acceptance and acceptance(trials.errors(work.inputs.start))
            self._move_to(trials.choose(accepts))
            self._compared = trials.compared
        elif plan.restarts:
            self._move_to(self._random_start(formats))
        elif plan.scout == storage_of(formats):
            self.draft = self.draft._replace(factors=Factors({**factors.formats, **formats}, factors.points))
        elif plan.scout:  # a stand-in, which learns less by heart than the model will
            self._move_to(Factors.decomposed(work.potential, formats, factors.arrays))
            if plan.tunes and work.budget.affords_lm(formats):
                self.draft = self._folds.tuned(self.draft)
        else:
            self._move_to(Trials(work, plan, self.draft).truncated(formats))

    def _improve(
        self, data: Dataset, optimizer: Optimizer, budget: int, main: str | None = None
    ) -> tuple[Optimized, Stability | None]:
        """Fit in legs, within that many iterations in all. After each, tune the prior, and probe what fails a test.

        Scouts probe every breakdown, while that is cheap. The main fit probes only what makes the model unsafe,
        since the reference is a poor guide in hotter holes, and closing them would cost accuracy.

        Args:
            main: The name of the main fit, if this is it. Its legs make one history.
        """
        work, options, share = self._work, self._work.options, iterations_for(optimizer, LEG)
        tests = options.heats and (options.is_judged if main else self.draft.guard is not None)
        tunes = self._plan.tunes and work.budget.affords_lm(self.draft.factors.formats)
        in_hand = budget // SCOUTING_LEGS if tunes or (tests and self.draft.guard) else 0
        steps = budget - in_hand if main else min(share, budget)
        left, stage, leg, repairs = budget, main, None, 0
        while True:
            stage = stage or (f"prior {self.draft.strength:g}" if self.draft.strength else "dense fit")
            leg = work.optimize(stage, data, self.draft, optimizer, steps, leg if main else None)
            left = budget - leg.outcome.iterations if main else left - steps
            draft, purpose = self.draft.after(leg), f"{stage}, {left} left"
            found = self._examiner.examine(leg.factors, purpose, closely=bool(main)) if tests else None
            if main and not left:
                return leg, found and found.stability
            draft = self._folds.tuned(draft) if tunes else draft
            fails = found and (
                found.stability.has_failed or (not main and found.stability.breakdown_temperature)
            )
            if draft.guard and found and fails and repairs < SCOUTING_LEGS:
                guard = self._examiner.tightened(draft.guard, leg.factors, found, purpose)
                draft = draft._replace(guard=guard.with_probes([], 2.0 if main and repairs else 1.0))
                repairs, stage = repairs + 1, main and f"repair {repairs + 1}"
                steps = max(min(left, share), left // 2 if main else 0)
            else:
                stage, steps, tests = main, left if main else min(left, share), tests and bool(main)
            is_settled = draft.guard is self.draft.guard and draft.strength == self.draft.strength
            self.draft = draft
            if not left or (is_settled and self._has_arrived(leg, main)):
                return leg, found and found.stability

    def _has_arrived(self, leg: Optimized, main: str | None) -> bool:
        """Scouts only need to converge if their point is to be truncated, and then just roughly."""
        history = leg.outcome.history
        is_enough = self._plan.scout == self._plan.size.formats or history[-1] > 0.9 * history[0]
        return leg.outcome.stop is not Stop.MAX_ITER or (not main and is_enough)

    @cached_property
    def _examiner(self) -> Examiner:
        return Examiner(self._work, self.draft.factors)

    @cached_property
    def _folds(self) -> CrossValidation:
        return CrossValidation(self._work, self._plan.sample)

    def _random_start(self, formats: Formats) -> Factors:
        """Without a prior a fit begins as in the paper."""
        potential, arrays = self._work.potential, self._work.inputs.start.arrays
        arrays = alike(potential, arrays) if self._plan.strength else arrays
        return Factors.decomposed(potential, formats, arrays)

    def _move_to(self, factors: Factors) -> None:
        self.draft = self.draft._replace(factors=factors, damping=None)
