"""The stages that begin and end every fit, and the loop over stages."""

import logging
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from math import isfinite

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array
from tnmlip.data import pair_statistics
from tnmlip.errors import ClusterError, FitError
from tnmlip.model import Errors, Model
from tnmlip.model.checks import warn_of_short_distances
from tnmlip.model.factors import Factors
from tnmlip.model.sums import LocalSums
from tnmlip.stability.core import with_core
from tnmlip.threads import thread_count
from tnmlip.training.diagnostics import warn_of_odd_stresses, warn_of_unseen_pairs
from tnmlip.training.guarding import add_guard
from tnmlip.training.result import FitResult
from tnmlip.training.running.runner import Interrupted
from tnmlip.training.running.version1 import inherit_best_point
from tnmlip.training.search.stages import plan_search
from tnmlip.training.search.starts import alike
from tnmlip.training.search.strength import weaker_strength
from tnmlip.training.state import FitState, Stage, random_start

logger = logging.getLogger(__name__)


def run_stages(state: FitState, stages: Sequence[Stage]) -> FitResult:
    """The member of least training loss. An interrupted fit returns the best that it has."""
    began = time.perf_counter()
    quick = (check_data, add_prior, inherit_best_point, plan_search, add_guard, keep_result)
    numbers = np.cumsum([getattr(stage, "func", stage) not in quick for stage in stages]).tolist()
    try:
        for stage, number in zip(stages, numbers, strict=True):
            state.runner.position = max(number, 1), numbers[-1]
            state = stage(state)
        ending = {"members": state.results if len(state.results) > 1 else ()}
    except Interrupted as interrupted:
        latest = interrupted.optimized  # a search may use another optimiser than the fit that was asked for
        name = state.options.optimizer or state.budget.automatic(latest.factors.formats).name
        state = keep_result(replace(state, latest=latest._replace(optimizer=name)))
        ending = {"stop": state.results[-1].stop}  # type: ignore[dict-item]
    except ClusterError as error:
        error.model = _salvaged(state)
        raise
    best = min(state.results, key=lambda result: result.train.loss or 0.0)
    return replace(best, seconds=time.perf_counter() - began, **ending)  # type: ignore[arg-type]


def _salvaged(state: FitState) -> Model | None:
    """The best finished member, or else the latest point. Its errors are unknown, since the frames are lost."""
    if state.results:
        return min(state.results, key=lambda result: result.train.loss or 0.0).model
    if state.runner.best is None:
        return None
    potential, factors, distances = _finished(state, state.runner.best)
    return Model(potential, factors, {"stop": "the cluster was lost", "distances": distances.tolist()})


def _finished(state: FitState, factors: Factors) -> tuple[Potential, Factors, Array]:
    """With any core and fixed energies of lone atoms, and each pair's shortest distance."""
    factors = state.isolated.applied(factors) if state.isolated else factors
    distances, potential = _shortest_distances(state), state.potential
    if state.has_core:
        potential = with_core(potential, factors.arrays, distances, state.data)
    return potential, factors, distances


def check_data(state: FitState) -> FitState:
    """Warn of what is odd in the data."""
    potential, start, is_fitted, data, valid, *_ = state.inputs
    counts, shortest = pair_statistics(data, potential.species, potential.cutoff)
    warn_of_unseen_pairs(potential.species, counts)
    if shortest.min() < potential.min_distance:
        warn_of_short_distances(potential, data)
    if valid:
        warn_of_short_distances(potential, valid, "the validation data")
        state.runner.frames(valid)  # a frame that the potential refuses must not end a finished fit
    if state.options.weights.stress:
        warn_of_odd_stresses(potential, start.arrays, data, is_fitted=is_fitted)
    return state


def add_prior(state: FitState) -> FitState:
    """On the scale of the start, unless it is off."""
    if state.strength == 0:
        return state
    return replace(state, prior=state.potential.prior(state.inputs.start.arrays, state.data))


def main_fit(state: FitState, name: str = "fit") -> FitState:
    """Optimise the next member on all frames.

    The first goes on from where the searches ended. Later ones begin at their seeds' random starts.
    """
    options, formats, member = state.options, state.size.formats, len(state.results)
    assert formats is not None
    optimizer, start = state.budget.choose(options.optimizer, formats), state.factors
    if not member:
        needed = state.budget.needed(optimizer, formats)
        logger.info("optimiser %s; its arrays take about %.0f MB", optimizer.name, needed / 1e6)
    if member or not (state.inputs.is_fitted or state.goes_on_from_searches(formats)):
        arrays = random_start(state.potential, state.data, options.seed + member)
        start = Factors.decomposed(
            state.potential, formats, alike(state.potential, arrays) if state.prior else arrays
        )
    max_iter = optimizer.default_max_iter if options.max_iter is None else options.max_iter
    while True:
        latest = state.optimize(name, state.runner.frames(state.data), start, optimizer, max_iter)
        state = replace(state, factors=latest.factors, is_underway=True, latest=latest)
        if member or not max_iter or (weaker := weaker_strength(state)) is None:
            return state
        state, start, name = replace(state, strength=weaker), latest.factors, f"fit, prior {weaker:g}"


def keep_result(state: FitState) -> FitState:
    """Add any core, measure the member's errors, and record how it was made."""
    assert state.latest is not None
    (factors, outcome, optimizer, strength, curve), valid = state.latest, state.inputs.valid
    potential, factors, distances = _finished(state, factors)
    errors = {
        name: state.runner.frames(frames).errors(factors.arrays)
        for name, frames in (("train", state.data), ("valid", valid))
        if frames
    }
    if valid and potential.core is not None:  # those frames may reach the core
        sums = LocalSums(potential, valid, state.options.weights, thread_count(state.options.threads))
        errors["valid"] = Errors.of(sums.error_sums(factors.arrays))
    plain = {name: asdict(each) for name, each in errors.items()}
    if not all(isfinite(value or 0.0) for each in plain.values() for value in each.values()):
        raise FitError("the fitted model's errors are not finite; look for outliers with `tnmlip inspect`")
    record = {
        "seed": int(state.options.seed + len(state.results)),
        "optimizer": optimizer,
        "prior": strength,
        "guard": "auto" if state.guard else "off",
        "weights": asdict(state.options.weights),
        "frames": len(state.data),
        "distances": distances.tolist(),
        **({"isolated_energies": dict(state.isolated.energies)} if state.isolated else {}),
        **({"stability": str(state.stability)} if state.stability else {}),
        **({"compared": list(state.compared)} if len(state.compared) > 1 else {}),
        "stop": outcome.stop.reason,
        "errors": plain,
        "history": list(outcome.history),
        "curve": [row for row in curve if np.isfinite(row).all()],
    }
    model = Model(potential, factors, record)
    result = FitResult(
        model, errors["train"], errors.get("valid"), outcome.stop, outcome.history, strength, optimizer
    )
    return replace(
        state, results=(*state.results, replace(result, stability=state.stability)), stability=None
    )


def _shortest_distances(state: FitState) -> Array:
    """Of each pair in this data and in that of the model that the fit began with, rounded down."""
    potential, earlier = state.potential, state.inputs.distances
    shortest = np.floor(1e4 * pair_statistics(state.data, potential.species, potential.cutoff)[1]) / 1e4
    return np.minimum(shortest, potential.cutoff if earlier is None else earlier)
