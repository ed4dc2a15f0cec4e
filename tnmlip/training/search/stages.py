"""The stages that settle what the user left open: the prior's strength, the method and the ranks."""

import logging
from collections.abc import Callable
from dataclasses import replace

from tnmlip.data import Dataset
from tnmlip.data.sampling import sample_frames
from tnmlip.data.species import MANY_SPECIES
from tnmlip.lowrank.methods import takes_matrix_folding
from tnmlip.model import Errors
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors, Formats
from tnmlip.training.objective.frames import Frames
from tnmlip.training.search.race import LARGEST_RACED, largest_within
from tnmlip.training.search.size import Size, radial_blocks, stored
from tnmlip.training.search.strength import WEAK, find_strength
from tnmlip.training.search.trials import Trials, better_start, evidence, inner_split, truncator_at
from tnmlip.training.state import SEARCH_ATOMS, FitState

logger = logging.getLogger(__name__)

_DENSE_STEPS, _TRIAL_STEPS = 10, 4
_MUCH_BETTER = 0.8

Acceptance = Callable[[Frames], Callable[[Errors], bool]]
"""Turns the held-out frames into a test of a trial's errors there, for `--tolerance`."""


def plan_search(state: FitState) -> FitState:
    """Decide whether formats will be compared, on which frames, and in which format the search begins."""
    potential, start, is_fitted, data, *_ = state.inputs
    size = replace(state.size, formats=_formats_without_trials(state))
    if size.formats is None:
        if not (is_fitted or state.budget.affords_search({})):
            return state  # the formats will race
        # Formats of one size are compared by their loss. Sizes need held-out frames, and all the data, since
        # the best rank rises with it.
        sample = sample_frames(data, SEARCH_ATOMS)
        split = (sample, sample) if size.fills_budget else inner_split(data, state.rng)
        return begin_trials(replace(state, size=size), split)
    flat = {name: kind.storage for name, kind in size.formats.items()}
    if size.formats is start.formats:
        return replace(state, factors=Factors(flat, start.points))
    # A dense fit has fewer bad minima, so its truncation is a better start than random factors are.
    can_go_by_dense = (
        state.prior and state.goes_on_from_searches(size.formats) and state.budget.affords_search({})
    )
    return replace(
        state,
        size=size,
        factors=Factors.decomposed(potential, {} if is_fitted or can_go_by_dense else flat, start.arrays),
    )


def begin_trials(state: FitState, split: tuple[Dataset, Dataset]) -> FitState:
    """Trials start from one fit to the first of `split`, which is dense unless that is too large."""
    formats = {} if state.inputs.is_fitted else _affordable(state, {}) or {}
    factors = Factors.decomposed(state.potential, formats, state.inputs.start.arrays)
    return replace(state, split=split, factors=factors)


def choose_strength(state: FitState) -> FitState:
    """`--prior auto`. The fit goes on from as far as this search has taken it."""
    if state.strength is not None:
        return state
    potential, start, is_fitted = state.potential, state.factors, state.inputs.is_fitted
    formats = _affordable(state, start.formats)
    if formats is None:
        strength = 0.0 if is_fitted else WEAK  # a fitted model has its own regularity
        cause = (
            "is too large to cross-validate"
            if potential.provides("jacobian")
            else "has no Jacobian to cross-validate by"
        )
        warn(
            f"this model {cause}, so the prior has the strength {strength:g}; try others with --prior NUMBER"
        )
        return replace(state, strength=strength)
    stand_in = formats is not start.formats
    first = Factors.decomposed(potential, formats, start.arrays) if stand_in else start
    strength, searched = find_strength(state, state.sample, first)
    logger.info("prior strength %g", strength)
    if stand_in:
        searched = start if is_fitted else Factors.decomposed(potential, start.formats, searched.arrays)
    return replace(state, strength=strength, factors=searched, is_underway=True)


def choose_format(state: FitState, acceptance: Acceptance | None = None) -> FitState:
    """Bring the factors into the formats that were asked for, or into the best of those on trial."""
    size, factors, is_fitted = state.size, state.factors, state.inputs.is_fitted
    if size.formats is None:
        state, dense_steps = _for_truncating(state) if is_fitted else (state, _DENSE_STEPS)
        trials = Trials(state, dense_steps, _TRIAL_STEPS)
        factors = trials.choose(size, acceptance(trials.held_out) if acceptance else None)
        return replace(
            state,
            size=Size(factors.formats),
            factors=factors,
            compared=evidence(state.potential, trials.compared),
        )
    is_other = is_fitted and size.formats is not state.inputs.start.formats
    if size.formats and (is_other or factors.is_dense):
        frames = state.runner.frames(sample_frames(state.data, SEARCH_ATOMS))
        factors = (
            _for_truncating(state)[0].factors
            if is_fitted
            else state.refit("dense fit", frames, factors, _DENSE_STEPS)
        )
        truncation = truncator_at(state, frames, factors).truncate(size.formats)
        return replace(
            state, factors=better_start(replace(state, factors=factors), frames, truncation, size.formats)
        )
    return replace(state, factors=Factors({**factors.formats, **size.formats}, factors.points))


def _for_truncating(state: FitState) -> tuple[FitState, int]:
    """The given model, unless the searches have found that it can fit these frames much better; then more steps."""
    problem, given = (
        state.problem(state.runner.frames(sample_frames(state.data, SEARCH_ATOMS))),
        state.inputs.start,
    )
    before, after = problem.loss(given.arrays), problem.loss(state.factors.arrays)
    has_more_to_gain = after < _MUCH_BETTER * before and state.budget.affords_search({})
    return replace(state, factors=given) if before < after else state, _DENSE_STEPS * has_more_to_gain


def _formats_without_trials(state: FitState) -> Formats | None:
    """One matrix has no choice of ranks but the largest."""
    size, potential = state.size, state.potential
    if size.formats is not None or not size.fills_budget:
        return size.formats
    is_alone = len(size.methods_to_try(potential)) == len(radial_blocks(potential)) == 1
    largest = (
        is_alone
        and takes_matrix_folding(size.methods[0])
        and largest_within(state, size.methods[0], size.budget)
    )
    return largest.formats if largest else None


def _affordable(state: FitState, formats: Formats) -> Formats | None:
    """These formats if a search can afford them, or else a stand-in that it can."""
    if state.budget.affords_search(formats):
        return formats
    method = "mf" if len(state.potential.species) < MANY_SPECIES else "tucker"
    budget = min(LARGEST_RACED, stored(state.potential, formats))
    stand_in = largest_within(replace(state, size=Size(None)), method, budget) if budget else None
    return stand_in.formats if stand_in and state.budget.affords_search(stand_in.formats) else None
