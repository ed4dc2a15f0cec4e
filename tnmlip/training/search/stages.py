"""The stages that settle what the user left open: the prior's strength, the method and the ranks."""

import logging
from collections.abc import Callable
from dataclasses import replace

from tnmlip.arrays import Arrays
from tnmlip.data import Dataset
from tnmlip.data.sampling import sample_frames
from tnmlip.model import Errors
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors, Formats
from tnmlip.training.objective.frames import Frames
from tnmlip.training.reduce.truncation import Metric
from tnmlip.training.search.size import Size, formats_for, is_matrix_method, radial_blocks, stored
from tnmlip.training.search.strength import WEAK, find_strength
from tnmlip.training.search.trials import Trials, inner_split, metric_at, truncate
from tnmlip.training.state import SEARCH_ATOMS, FitState

logger = logging.getLogger(__name__)

_DENSE_STEPS, _TRIAL_STEPS = 10, 4
_LARGEST_STAND_IN = 2000

Acceptance = Callable[[Frames], Callable[[Errors], bool]]
"""Turns the held-out frames into a test of a trial's errors there, for `--tolerance`."""


def plan_search(state: FitState) -> FitState:
    """Decide whether formats will be compared, on which frames, and in which format the search begins."""
    potential, start, is_fitted, data, *_ = state.inputs
    size = replace(state.size, formats=_formats_without_trials(state))
    if size.formats is None:
        if not state.budget.affords_search({}):
            size = replace(size, methods=size.methods[:1])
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
        warn(
            "this model is too large to cross-validate, or has no Jacobian, so the prior has the "
            f"strength {strength:g}; try others with --prior NUMBER"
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
        dense_steps = _DENSE_STEPS if state.budget.affords_search({}) or not is_fitted else 0
        trials = Trials(
            state, dense_steps, 0 if size.fills_budget and len(size.methods) == 1 else _TRIAL_STEPS
        )
        factors = trials.choose(size, acceptance(trials.held_out) if acceptance else None)
        return replace(state, size=Size(factors.formats), factors=factors)
    is_other = is_fitted and size.formats is not state.inputs.start.formats
    if size.formats and (is_other or factors.is_dense):
        frames = state.runner.frames(state.sample)
        factors = factors if is_fitted else state.refit("dense fit", frames, factors, _DENSE_STEPS)
        return replace(
            state, factors=truncate(state, frames, metric_at(state, frames, factors), size.formats)
        )
    return replace(state, factors=Factors({**factors.formats, **size.formats}, factors.points))


def _formats_without_trials(state: FitState) -> Formats | None:
    size, (potential, start, is_fitted, *_) = state.size, state.inputs
    if size.formats is not None or not size.fills_budget:
        return size.formats
    one_ladder = len(size.methods) == len(radial_blocks(potential)) == 1 and is_matrix_method(size.methods[0])
    if one_ladder or not (is_fitted or state.budget.affords_search({})):
        return _largest(state, start.arrays, size)
    return None


def _affordable(state: FitState, formats: Formats) -> Formats | None:
    """These formats if a search can afford them, or else a skeleton that it can."""
    if state.budget.affords_search(formats):
        return formats
    budget = min(_LARGEST_STAND_IN, stored(state.potential, formats))
    stand_in = _largest(state, state.inputs.start.arrays, Size(None, ("mf",), budget))
    return stand_in if stand_in and state.budget.affords_search(stand_in) else None


def _largest(state: FitState, arrays: Arrays, size: Size) -> Formats | None:
    """The first method's ranks within the budget that lose least of these arrays."""
    ladder = Metric(state.potential, arrays, None).ladder(size.methods[0], size.budget)
    return formats_for(state.potential, size.methods[0], ladder[-1].ranks, size.options) if ladder else None
