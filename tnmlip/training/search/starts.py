"""The start. The loss has many minima, and the first steps decide among them.

Two things make that choice good at any seed: all pairs of elements begin with the same radial functions, and the
prior is weak at first. Racing several starts does not: the loss after ten steps says little of the last.
"""

from dataclasses import replace

from tnmlip.adapter import Potential
from tnmlip.arrays import Arrays
from tnmlip.model.factors import Factors
from tnmlip.training.state import FitState

FIRST_STRENGTH = 3e-3
_STEPS = 6
_UNLIKE = 0.1  # of each pair's own noise: with none, a low-rank start would have factors of zero


def alike(potential: Potential, arrays: Arrays) -> Arrays:
    """A random start whose radial functions are nearly the first pair's for all pairs.

    A function then plays one role for all elements. Such fits end lower, and carry over to new mixtures.
    """
    return {
        name: array[:1, :1] + _UNLIKE * (array - array[:1, :1])
        if potential.blocks[name].axes[:2] == ("centre", "neighbour")
        else array
        for name, array in arrays.items()
    }


def first_steps(state: FitState) -> FitState:
    """From a random start, on the sample of the searches. Without a prior a fit begins as in the paper."""
    if state.is_underway or state.prior is None:
        return state
    start = Factors.decomposed(
        state.potential, state.factors.formats, alike(state.potential, state.inputs.start.arrays)
    )
    if not state.budget.affords_search(start.formats):
        return replace(state, factors=start)
    gentle = replace(state, strength=min(FIRST_STRENGTH, state.strength or FIRST_STRENGTH))
    factors = gentle.refit("first steps", state.runner.frames(state.sample), start, _STEPS)
    return replace(state, factors=factors, is_underway=True)
