"""Chooses the method and the ranks, by successive halving.

The candidates are truncations of a dense fit. Where that is too large, as it is with many elements, they race from
one random start instead.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.data import Dataset
from tnmlip.data.sampling import sample_frames
from tnmlip.errors import InputError
from tnmlip.lowrank import AugmentedSkeleton
from tnmlip.lowrank.ladder import Rung, even_ladder
from tnmlip.lowrank.methods import takes_matrix_folding
from tnmlip.model import Errors
from tnmlip.model.factors import Factors, Formats, space_of, storage_of
from tnmlip.model.parameters import spell_ranks
from tnmlip.model.sums import LARGEST_MATRIX
from tnmlip.optimize.problem import with_linear_solved
from tnmlip.training.reduce.truncation import Truncation, Truncator
from tnmlip.training.search.budget import LARGEST_SEARCH, can_solve_linear
from tnmlip.training.search.size import Size, block_format, formats_for, radial_blocks, stored
from tnmlip.training.search.strength import inner_split
from tnmlip.training.work import LEG, Draft, Work

logger = logging.getLogger(__name__)

SEARCH_ATOMS = 15_000
"""In the sample that the stages before the main fit take. What they settle hardly depends on the amount of data."""
FIELD = 3
"""A round keeps one candidate in that many, and a truncation's foretold rise admits that many to the first."""
Acceptance = Callable[[Errors], Callable[[Errors], bool]]
"""For `--tolerance`: turns the original's errors on the sample into a test of a trial's errors there."""


class FormatSearch:
    """How a fit gets from its start to the formats that were asked for.

    Attributes:
        sample: The frames that the stages before the main fit take.
        held_out: The frames that judge formats, or None if those are settled.
        need_scouts: Whether the formats can only be had from a dense fit.
        restarts: Whether the main fit begins at the start again, as the paper's own methods do. A rank that is to
            grow could not do so from a fit that has its final rank.
    """

    def __init__(self, work: Work, size: Size, acceptance: Acceptance | None = None) -> None:
        self.work, self.size, self._acceptance = work, _settled_if_plain(work.potential, size), acceptance
        formats, data = self.size.formats, work.inputs.data
        self.need_scouts = formats is None or any("sparse" in kind.method for kind in formats.values())
        grows = any(isinstance(kind, AugmentedSkeleton) for kind in (formats or {}).values())
        self.restarts = not self.need_scouts and (grows or work.options.optimizer not in (None, "lm"))
        self.sample, self.held_out = sample_frames(data, SEARCH_ATOMS), cast(Dataset | None, None)
        if formats is None:  # the best rank rises with the data, so for that all of it counts
            self.sample, self.held_out = inner_split(data if size.least_loss else self.sample)

    def begin(self, draft: Draft) -> Draft:
        """Dense if that is affordable, since such a fit has fewer bad minima, and its truncation is the best start."""
        work, budget = self.work, self.work.budget
        if budget.affords_search({}) and not self.restarts:
            return draft
        if self.size.formats is None:
            winner, ran = race(self, draft)
            self.size, draft = Size(winner.formats), draft._replace(compared=evidence(work.potential, ran))
            if winner.factors:
                return draft.at(winner.factors)
        formats = storage_of(self.size.formats or {})
        if work.strength is None and not budget.affords_search(formats):
            formats = stand_in(work, formats)
        return draft.at(Factors.decomposed(work.potential, formats, draft.factors.arrays))

    def restart(self, draft: Draft) -> Draft:
        arrays = self.work.inputs.start.arrays
        return draft.at(Factors.decomposed(self.work.potential, self.size.formats or {}, arrays))

    def take_on(self, draft: Draft) -> Draft:
        potential, factors, formats = self.work.potential, draft.factors, self.size.formats
        if formats is None:
            trials = Trials(self, draft)
            accepts = self._acceptance and self._acceptance(trials.errors(self.work.inputs.start))
            return draft.at(trials.choose(accepts))._replace(compared=evidence(potential, trials.compared))
        wanted = space_of(potential, formats).parametrizations
        if storage_of(wanted) == storage_of(factors.formats):
            return draft._replace(factors=Factors(wanted, factors.points))
        gains_room = not formats or not (factors.is_dense or self.work.inputs.is_fitted)  # as from a stand-in
        if gains_room:
            return draft.at(Factors.decomposed(potential, formats, factors.arrays))
        return draft.at(Trials(self, draft).truncated(formats))


def _settled_if_plain(potential: Potential, size: Size) -> Size:
    """One matrix has no choice of ranks but the largest."""
    if size.formats is not None or not size.fills_budget:
        return size
    is_alone = len(size.methods_to_try(potential)) == len(radial_blocks(potential)) == 1
    if not (is_alone and takes_matrix_folding(method := size.methods[0])):
        return size
    ranks = even_rungs(potential, method, size.budget)[-1].ranks
    return replace(size, formats=formats_for(potential, method, ranks, size.options))


def even_rungs(potential: Potential, method: str, room: float) -> list[Rung]:
    """The method's even ranks within that many radial parameters, by rising size."""
    blocks = radial_blocks(potential).values()
    kinds = [block_format(method, (1,), each) for each in blocks]
    return even_ladder(kinds, [each.shape for each in blocks], room)


def stand_in(work: Work, formats: Formats) -> Formats:
    """Smaller formats, in which a model that is too large can still find its prior's strength."""
    rungs = even_rungs(work.potential, "tucker", min(LARGEST_SEARCH / 2, stored(work.potential, formats)))
    smaller = formats_for(work.potential, "tucker", rungs[-1].ranks) if rungs else formats
    return smaller if work.budget.affords_search(smaller) else formats


@dataclass
class Candidate:
    """A method at some ranks, and the evidence on it.

    Attributes:
        rise: The share by which the Gauss-Newton model foretells that truncating raises the loss.
        loss: After its latest leg: on held-out frames if there are any, and else of the whole objective.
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


def run_leg(search: FormatSearch, draft: Draft, candidate: Candidate, steps: int = LEG) -> None:
    """Fit a candidate on from `draft`, and note its loss."""
    work, name = search.work, " ".join(spell_formats(search.work.potential, candidate.formats))
    candidate.factors = factors = work.optimize(f"trying {name[:30]}", search.sample, draft, steps).factors
    if search.held_out:
        loss = work.runner.errors(search.held_out, factors.arrays).loss
    else:
        loss = work.problem(search.sample, draft).loss(factors.arrays)
    candidate.loss = float(np.nan_to_num(loss or 0.0, nan=np.finfo(float).max))
    logger.info("%s: loss %.4g", name, candidate.loss)


def race(search: FormatSearch, draft: Draft) -> tuple[Candidate, list[Candidate]]:
    """The winner, and all that ran. Formats of a large budget are compared at a smaller one."""
    work, potential, size, ran = search.work, search.work.potential, search.size, list[Candidate]()
    room, start = min(size.budget, 2 * LARGEST_SEARCH / 3), draft.factors.arrays

    def largest(method: str, room: float) -> list[Candidate]:
        rungs = even_rungs(potential, method, room)[-1:]
        return [
            Candidate(formats_for(potential, method, each.ranks, size.options), each.room) for each in rungs
        ]

    def advance(each: Candidate) -> None:
        ran.extend([each] * (each.factors is None))
        factors = each.factors or Factors.decomposed(potential, storage_of(each.formats), start)
        run_leg(search, Draft(factors, 1.0 if work.strength is None else work.strength), each)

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
    """Truncations of a draft, in the metric of the data, the anchors and the prior there.

    Attributes:
        compared: Every candidate so far.
    """

    def __init__(self, search: FormatSearch, draft: Draft) -> None:
        self._work = work = search.work
        self._search, self._draft, self.compared = search, draft, list[Candidate]()
        potential, arrays, matrix = work.potential, draft.factors.arrays, None
        self._problem = problem = cast(Any, work.problem(search.sample, draft))
        if work.budget.affords_lm({}):
            matrix = problem.normal_equations(arrays, potential.blocks).matrix / len(search.sample)
        elif can_solve_linear(potential) and stored(potential, {}) <= LARGEST_MATRIX:
            matrix = problem.normal_equations(arrays, radial_blocks(potential)).matrix / len(search.sample)
        self._truncator, self._loss = Truncator(potential, arrays, matrix), self._problem.loss(arrays)

    def errors(self, factors: Factors) -> Errors:
        """On the frames that judge."""
        return self._work.runner.errors(self._search.held_out or self._search.sample, factors.arrays)

    def truncated(self, formats: Formats, truncation: Truncation | None = None) -> Factors:
        """The nearest point can lie too far out for the metric to hold, so the true loss decides."""
        potential, truncation = self._work.potential, truncation or self._truncator.truncate(formats)
        space = space_of(potential, truncation.rough.formats)
        starts = [with_linear_solved(self._problem, space, each.points) for each in truncation[:2]]
        points, _ = min(starts, key=lambda each: each[1])
        return Factors(space_of(potential, formats).parametrizations, points)

    def rungs(self, method: str, budget: float, most: int = 8) -> list[Rung]:
        """The method's ladder, thinned to about even steps in size. Its largest stays."""
        ladder = self._truncator.ladder(method, budget)
        if len(ladder) <= most:
            return ladder
        sizes = np.array([rung.room for rung in ladder])
        places = np.searchsorted(sizes, np.linspace(0, sizes[-1], most + 1)[1:], side="right") - 1
        return [ladder[place] for place in np.unique(np.maximum(places, 0))]

    def candidate(self, method: str, rung: Rung) -> Candidate:
        """Truncate the draft to these ranks. That takes no pass over the data."""
        formats = formats_for(self._work.potential, method, rung.ranks, self._search.size.options)
        truncation = self._truncator.truncate(formats)
        rise = truncation.rise / self._loss if self._truncator.has_metric and self._loss else None
        self.compared.append(Candidate(formats, rung.room, rise, truncation=truncation))
        if rise is not None:
            logger.info("%s in %d numbers should raise the loss by %.1f %%", method, rung.room, 100 * rise)
        return self.compared[-1]

    def advance(self, candidate: Candidate, steps: int = LEG) -> None:
        run_leg(self._search, self._draft.at(self.point_of(candidate)), candidate, steps)

    def point_of(self, candidate: Candidate) -> Factors:
        return candidate.factors or self.truncated(candidate.formats, candidate.truncation)

    def choose(self, accepts: Callable[[Errors], bool] | None = None) -> Factors:
        """The best trial within the budget or, given `accepts`, the smallest that it accepts."""
        potential, size = self._work.potential, self._search.size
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
        best, size = None, self._search.size
        budget = size.budget
        for method in methods:
            ladder = self.rungs(method, budget, most=15)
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
