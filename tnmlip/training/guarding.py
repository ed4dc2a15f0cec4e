"""The guard's stages: probe around the data, then heat the model and close the holes that this finds."""

import logging
from dataclasses import replace

import numpy as np

from tnmlip.model import Model
from tnmlip.model.checks import warn
from tnmlip.model.sums import ShardSums
from tnmlip.stability import Stability
from tnmlip.stability.heating import Heater, Run
from tnmlip.stability.probes import dimer_probes, hot_probes, pushed_probes
from tnmlip.stability.reference import reference_for
from tnmlip.threads import thread_count
from tnmlip.training.objective.guard import Guard
from tnmlip.training.state import FitState

logger = logging.getLogger(__name__)

WORTH = 2.0
"""G, if every atom of the first probes missed its force by 1.3 tolerances."""
_MOST_PENALTY = 0.04  # G, as the main fit begins
_EARLY_ROUNDS, _EARLY_STEPS = 2, 4
_REPAIRS, _REPAIR_STEPS = 3, 8
_MARGIN, _LEAST_DEMAND = 2.5, 2000.0
"""Breaking down within that factor of the data's temperature, or under that many K, is worth a repair. Closing
hotter holes than those would cost accuracy, since the reference is a poor guide there."""
_LEAST_TOP = 3000.0  # K. Molecules fall apart above it, whatever the model.
_CASCADE_TOP = (
    20_000.0  # K. A model with a core is meant for collisions, which crowd atoms as such heat does.
)
_ESCALATION = 2.0  # of the weight, at each repair after the first
_DATA_ATOMS_A_PROBE_ATOM = 6
_RUN_STEPS, _RUN_ATOMS = 400, 48


def add_guard(state: FitState) -> FitState:
    """Fit the reference, and push pairs together."""
    if not state.options.is_guarded:
        return state
    state = _with_heater(state)
    assert state.heater is not None
    probes = pushed_probes(state.data, state.heater.reference, _probe_atoms(state), state.rng)
    if state.has_core:
        probes += dimer_probes(state.heater.reference, state.rng)
    if not probes:
        return state
    empty = ShardSums(state.potential, [], thread_count(state.options.threads))
    return replace(state, guard=Guard(empty, WORTH / _probe_atoms(state)).with_probes(probes))


def close_holes(state: FitState) -> FitState:
    """Heat the model as it stands, so that the probes of its holes are there while the minimum is chosen."""
    for number in range(_EARLY_ROUNDS if state.guard and state.is_underway else 0):
        runs = _heat(state)
        if not _has_broken(runs):
            break
        state = _with_hot_probes(state, runs)
        frames = state.runner.frames(state.sample)
        state = replace(
            state, factors=state.refit(f"guard {number + 1}", frames, state.factors, _EARLY_STEPS)
        )
    return _with_bounded_guard(state) if state.guard and state.is_underway else state


def _with_bounded_guard(state: FitState) -> FitState:
    """What a fit still misses of its probes is mostly the reference's fault, and must not cost much accuracy."""
    assert state.guard is not None
    penalty = state.guard.factor(state.factors.arrays) - 1
    logger.debug("the guard adds %.3g of the loss", penalty)
    return replace(state, guard=state.guard.with_probes([], _MOST_PENALTY / max(penalty, _MOST_PENALTY)))


def judge_and_repair(state: FitState) -> FitState:
    """Heat the fitted model. While it breaks down, add those runs' probes and fit on, a few times at most."""
    if not state.options.is_judged:
        return state
    state = _with_heater(state)
    heater, latest = state.heater, state.latest
    if heater is None or latest is None or not heater.has_cells:
        return state
    runs = _heat_twice(state)
    for number in range(_REPAIRS if state.guard else 0):
        if not _has_broken(runs, below=max(_MARGIN * heater.data_temperature, _LEAST_DEMAND)):
            break
        state = _with_hot_probes(state, runs, _ESCALATION if number else 1.0)
        frames, name = state.runner.frames(state.data), state.options.optimizer
        factors = state.refit(f"repair {number + 1}", frames, state.factors, _REPAIR_STEPS, name)
        state = replace(state, factors=factors, latest=latest._replace(factors=factors))
        runs = _heat_twice(state)
    stability = Stability(heater.data_temperature, heater.top, tuple(run.breakdown for run in runs))
    if not stability.is_safe:
        way_out = (
            "add hotter frames to the data, or lower the level" if state.guard else "fit it with --guard auto"
        )
        warn(f"the model is not safe for molecular dynamics: it {stability}; {way_out}")
    return replace(state, stability=stability)


def _with_heater(state: FitState) -> FitState:
    if state.heater is not None:
        return state
    if not state.is_underway and all(
        frame.forces is None for frame in state.data
    ):  # the reference needs some
        frames = state.runner.frames(state.sample)
        state = replace(state, factors=state.refit("first steps", frames, state.factors, _EARLY_STEPS))
    reference = reference_for(Model(state.potential, state.factors), state.data)
    heater = Heater(
        state.potential,
        state.data,
        reference,
        thread_count(state.options.threads),
        least_top=_CASCADE_TOP if state.has_core else _LEAST_TOP,
    )
    return replace(state, heater=heater)


def _probe_atoms(state: FitState) -> int:
    """For each batch of probes. An atom of a probe costs what one of the data does."""
    return int(np.clip(state.data.atom_count // _DATA_ATOMS_A_PROBE_ATOM, 500, 2000))


def _heat(state: FitState, top: float | None = None) -> list[Run]:
    assert state.heater is not None
    count = int(np.clip(state.data.atom_count // 600, 2, 8))
    runs = state.heater.runs(state.factors.arrays, count, _RUN_STEPS, _RUN_ATOMS, state.rng, top=top)
    logger.debug("heating runs broke down at %s", [run.breakdown and round(run.breakdown) for run in runs])
    return runs


def _heat_twice(state: FitState) -> list[Run]:
    """A quick ramp overshoots, so spend as long again below the first breakdown."""
    runs = _heat(state)
    lowest = min((run.breakdown for run in runs if run.breakdown), default=None)
    return runs + _heat(state, lowest) if lowest else runs


def _has_broken(runs: list[Run], below: float = np.inf) -> bool:
    return any(run.breakdown is not None and run.breakdown < below for run in runs)


def _with_hot_probes(state: FitState, runs: list[Run], factor: float = 1.0) -> FitState:
    assert state.guard is not None
    assert state.heater is not None
    probes = hot_probes(runs, state.heater.reference, _probe_atoms(state) // 2)
    return replace(state, guard=state.guard.with_probes(probes, factor))
