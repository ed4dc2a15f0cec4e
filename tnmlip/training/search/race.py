"""Chooses the format where a dense fit is too large to start from, as it is with many elements.

Each format is fitted for a few steps from the same random start. So early, a few wild frames would decide the
held-out loss, so the three of least training loss go on. Those are judged on frames that they have not seen.
"""

import logging
from dataclasses import replace

import numpy as np

from tnmlip.data.sampling import sample_frames
from tnmlip.lowrank.ladder import even_ladder
from tnmlip.model.factors import Factors
from tnmlip.training.search.size import Size, block_format, formats_for, radial_blocks
from tnmlip.training.search.starts import alike
from tnmlip.training.search.trials import Candidate, evidence, inner_split, spell_formats
from tnmlip.training.state import SEARCH_ATOMS, FitState

logger = logging.getLogger(__name__)

LARGEST_RACED = 2000
"""Radial parameters. Formats of a larger budget are compared at this size."""
_STEPS, _FINAL_STEPS, _FINALISTS = 4, 6, 3
_STRENGTH = 1.0
_SMALLER = (1 / 2, 1 / 4)  # of the budget, for `--rank auto`


def largest_within(state: FitState, method: str, budget: float) -> Candidate | None:
    """The method at even ranks that fill the budget, if even rank 1 is within it."""
    blocks = radial_blocks(state.potential).values()
    ladder = even_ladder(
        [block_format(method, (1,), each) for each in blocks], [each.shape for each in blocks], budget
    )
    if not ladder:
        return None
    return Candidate(
        formats_for(state.potential, method, ladder[-1].ranks, state.size.options), ladder[-1].room
    )


def race_formats(state: FitState) -> FitState:
    """Settle the format of a new model, unless trials from a dense fit are to do so."""
    size, potential = state.size, state.potential
    if size.formats is not None or state.split is not None:
        return state
    # A sparse pattern can only be chosen from a dense fit.
    methods = [each for each in size.methods_to_try(potential) if "sparse" not in each or not size.is_open]
    field = [
        found
        for method in methods
        if (found := largest_within(state, method, min(size.budget, LARGEST_RACED)))
        and state.budget.is_small(found.formats)
    ]
    race = _Race(state)
    if len(field) > 1:
        order = np.argsort(race.run(field, _STEPS), kind="stable")
        field = [field[place] for place in order[:_FINALISTS]]
        race.run(field, _FINAL_STEPS)
    best = min(field, key=lambda each: each.loss or 0.0, default=None)
    method = spell_formats(potential, best.formats)[0] if best else size.methods[0]
    if best and size.least_loss:
        smaller = [found for share in _SMALLER if (found := largest_within(state, method, share * best.room))]
        race.run(smaller + [best] * (best.loss is None), _STEPS + _FINAL_STEPS)
        best = min([best, *smaller], key=lambda each: each.loss or 0.0)
    elif best is None or size.budget > LARGEST_RACED:
        best = largest_within(state, method, size.budget)
    assert best is not None
    return replace(
        state,
        size=Size(best.formats),
        factors=best.factors or race.start(best),
        is_underway=best.factors is not None,
        compared=evidence(potential, race.entrants),
    )


class _Race:
    def __init__(self, state: FitState) -> None:
        self._state = replace(state, strength=_STRENGTH if state.strength is None else state.strength)
        train, self._held_out = inner_split(state.data, state.rng)
        self._train, self.entrants = sample_frames(train, SEARCH_ATOMS), list[Candidate]()

    def start(self, candidate: Candidate) -> Factors:
        flat, potential = (
            {name: kind.storage for name, kind in candidate.formats.items()},
            self._state.potential,
        )
        return Factors.decomposed(potential, flat, alike(potential, self._state.inputs.start.arrays))

    def run(self, candidates: list[Candidate], steps: int) -> list[float]:
        """That many more steps for each. It returns their training losses."""
        state, losses = self._state, []
        for each in candidates:
            self.entrants += [each] * (each.factors is None)
            name = " ".join(spell_formats(state.potential, each.formats))
            start = each.factors or self.start(each)
            each.factors = state.refit(f"trying {name[:30]}", state.runner.frames(self._train), start, steps)
            loss = (
                state.runner.frames(sample_frames(self._held_out, SEARCH_ATOMS))
                .errors(each.factors.arrays)
                .loss
            )
            each.loss = float(np.nan_to_num(loss or 0.0, nan=np.finfo(float).max))
            logger.info("%s: held-out loss %.4g", name, each.loss)
            losses.append(state.problem(state.runner.frames(self._train)).loss(each.factors.arrays))
        return losses
