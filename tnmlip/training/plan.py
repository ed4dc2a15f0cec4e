"""The stages of a fit, the one loop that runs them, and the loop of repairs around that."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from tnmlip.data import Dataset
from tnmlip.data.sampling import sample_frames
from tnmlip.optimize import Stop
from tnmlip.stability import Stability
from tnmlip.training.guard import Guard
from tnmlip.training.running.runner import Interrupted, Optimized
from tnmlip.training.search.formats import SEARCH_ATOMS, FormatSearch
from tnmlip.training.search.strength import Strength
from tnmlip.training.work import LEG, Draft, Work

MOST_REPAIRS = 8


class Stage(NamedTuple):
    """Some changes to the draft, and then that many steps on these frames, or else as many as it takes to converge.

    Attributes:
        scouts: Whether it only prepares the main fit, and so takes the quickest optimiser rather than the user's.
    """

    name: str
    frames: Dataset
    changes: Sequence[Callable[[Draft], Draft]]
    steps: int | None = None
    scouts: bool = False


class Fitted(NamedTuple):
    """Where a fit ended, its main stage and the repairs that led there, and what its last test showed."""

    draft: Draft
    legs: Sequence[Optimized]
    stability: Stability | None = None


def make_plan(work: Work, formats: FormatSearch, guard: Guard, name: str = "fit") -> list[Stage]:
    """It fits nothing. The last stage is the main fit."""
    data, sample, prior = work.inputs.data, formats.sample, Strength(work, formats.sample)
    if work.inputs.is_fitted:
        return [
            Stage("settling", sample, [guard.hold, formats.take_on, prior.choose], LEG, scouts=True),
            Stage(name, data, [guard.heat, prior.choose]),
        ]
    is_papers = work.strength == 0 and not work.options.is_guarded and not formats.need_scouts
    if is_papers:
        return [Stage(name, data, [formats.restart])]
    best_start = partial(_best_start, work, sample)
    last = [prior.choose, formats.restart] if formats.restarts else [formats.take_on, prior.choose]
    return [
        Stage("first steps", sample, [formats.begin], LEG, scouts=True),
        Stage("settling", sample, [best_start, guard.hold, prior.choose], LEG, scouts=True),
        Stage(name, data, [guard.heat, *last]),
    ]


def _best_start(work: Work, sample: Dataset, draft: Draft) -> Draft:
    """The adapter's other starts take the same first steps, and the lowest goes on."""
    drafts = [draft]
    for start in work.inputs.rivals if draft.factors.is_dense else ():
        drafts.append(draft.after(work.optimize("another start", sample, draft.at(start), LEG)))
    best = min(drafts, key=lambda each: work.runner.sums(sample).loss(each.factors.arrays))
    return best._replace(level=work.runner.errors(sample, best.factors.arrays))


def run_stages(work: Work, stages: Sequence[Stage], draft: Draft) -> Fitted:
    """The anchors are weighed anew as each stage begins. An interrupted fit returns the best point that it has."""
    runner, data = work.runner, work.inputs.data
    for stage in stages:
        runner.position = runner.position[0] + 1, max(runner.position[0] + 1, runner.position[1])
        try:
            draft = draft._replace(level=runner.errors(stage.frames, draft.factors.arrays))
            for change in stage.changes:
                draft = change(draft)
            leg = work.optimize(stage.name, stage.frames, draft, stage.steps, named=not stage.scouts)
        except Interrupted as stopped:
            # The stages had unlike priors and frames, so the plain loss must judge among the points on the way.
            has_scouted = work.inputs.is_fitted and not (runner.checkpoint and runner.checkpoint.older)
            has_formats = stopped.stage == stage.name and (has_scouted or not stage.scouts)
            reached = runner.reached[-1:] if has_formats else runner.reached
            best = min(reversed(reached), key=lambda each: runner.sums(data).loss(each.arrays))
            return Fitted(draft.at(best), [stopped.optimized])
        draft = draft.after(leg)
    return Fitted(draft, [leg])


def let_go(work: Work, main: Stage, fitted: Fitted) -> Fitted:
    """Repeat the main stage for as long as it halves the errors, since its anchors were weighed against larger ones."""
    again = main._replace(changes=[Strength(work, sample_frames(main.frames, SEARCH_ATOMS)).choose])
    while fitted.draft.anchors and fitted.legs[-1].outcome.stop is Stop.CONVERGED:
        before, now = fitted.draft.level, work.runner.errors(main.frames, fitted.draft.factors.arrays)
        if not (before and before.loss and before.loss > 4 * (now.loss or 0.0)):
            break
        fitted = continued(work, again, fitted)
    return fitted


def continued(work: Work, stage: Stage, fitted: Fitted) -> Fitted:
    draft, legs, _ = run_stages(work, [stage], fitted.draft)
    return Fitted(draft, [*fitted.legs, *legs])


def repaired(work: Work, guard: Guard, fitted: Fitted) -> Fitted:
    """Test the model, anchor what failed, go on, and keep the best. Each test is on new cells."""
    tested: list[Fitted] = []
    while work.options.is_tested and not fitted.legs[-1].is_interrupted:
        found = guard.examine(fitted.draft, f"test {len(tested)}")
        if found is None:
            return fitted
        tested.append(fitted._replace(stability=found.stability))
        if found.stability.is_safe or len(tested) > MOST_REPAIRS or not work.options.is_guarded:
            return max(reversed(tested), key=_merit)
        stage = Stage(f"repair {len(tested)}", work.inputs.data, [partial(guard.mend, found=found)], LEG)
        fitted = continued(work, stage, fitted)
    return fitted


def _merit(fitted: Fitted) -> tuple[bool, float]:
    """Whether it is safe, and then how hot its runs got."""
    found = fitted.stability
    assert found is not None
    return found.is_safe, sum(each or found.highest_temperature for each in found.runs)
