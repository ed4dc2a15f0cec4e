"""Heats and squeezes a draft, and turns what that finds into probes for its guard."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnmlip.model import Model
from tnmlip.model.factors import Factors
from tnmlip.model.sums import ShardSums
from tnmlip.stability import Stability
from tnmlip.stability.heating import Heater, Run
from tnmlip.stability.probes import dimer_probes, first_of, hot_probes, pushed_probes, squeezed_probes
from tnmlip.stability.reference import reference_for
from tnmlip.stability.squeezing import Press, ground_states, squeezed_cells
from tnmlip.threads import thread_count
from tnmlip.training.objective.guard import Guard
from tnmlip.training.plan import stream
from tnmlip.training.work import Work, is_rough

logger = logging.getLogger(__name__)

WORTH = 2.0
"""G, if every atom of the first probes missed its force by 1.3 tolerances."""
_MOST_PENALTY = 0.04  # G, as the main fit begins
_PROBE_ATOMS = 500, 2000
"""In a batch of probes: a sixth of the data's, within these bounds. Each costs what an atom of the data does."""
_TOPS = 3000.0, 20_000.0
"""K. Molecules fall apart above the first, whatever the model. A core is meant for collisions, which crowd atoms as
the second does."""
_RUNS = 8, 400, 48
"""How many, their steps, and their atoms. Little data leaves more holes, so it must not get fewer."""


class Findings(NamedTuple):
    """The verdict, and the runs that a repair should learn from."""

    stability: Stability
    runs: list[Run]


class Examiner:
    """Made once the factors fit the data roughly, since they tell which frames are ground states."""

    def __init__(self, work: Work, factors: Factors) -> None:
        self._work, model, data = work, Model(work.potential, factors), work.inputs.data
        self._threads, self._reference = thread_count(work.options.threads), reference_for(model, data)
        self._heater = Heater(
            work.potential, data, self._reference, self._threads, least_top=_TOPS[work.has_core]
        )
        self._press = Press(
            work.potential, ground_states(model, data, self._reference), self._reference, self._threads
        )
        self._atoms = int(np.clip(data.atom_count // 6, *_PROBE_ATOMS))

    def first_guard(self, factors: Factors) -> Guard | None:
        """Its probes are pairs that are pushed together, and cells that are squeezed."""
        work, reference, grounds = self._work, self._reference, self._press.grounds
        rng = stream(work.options.seed, "probes")
        probes = pushed_probes(work.inputs.data, reference, 2 * self._atoms // 3, rng)
        probes += dimer_probes(reference, self._atoms, rng) if work.has_core else []
        cells = squeezed_cells(grounds, np.linspace(0.75, 0.35, 5))  # on both sides of those tested
        cells = [cells[each] for each in rng.permutation(len(cells))]
        energies = self._press.ground_energies(factors.arrays)
        for group in (
            [cell for cell in cells if (len(cell.frame) > 2) == is_large] for is_large in (False, True)
        ):
            probes += first_of(squeezed_probes(group, grounds, energies, reference, rng), self._atoms / 3)
        sums = ShardSums(work.potential, [], self._threads)
        empty = Guard(sums, WORTH / self._atoms, is_rough(work.inputs, work.options))
        return empty.with_probes(probes) if probes else None

    def examine(self, factors: Factors, purpose: str, *, closely: bool) -> Findings | None:
        """None if there is nothing to heat.

        Args:
            closely: A quick ramp overshoots, so spend as long again below its first breakdown. Also let the squeezed
                cells move.
        """
        heater, rng = self._heater, stream(self._work.options.seed, purpose)
        if not heater.has_cells:
            return None
        runs = heater.runs(factors.arrays, *_RUNS, rng)
        if closely and (lowest := min((run.breakdown for run in runs if run.breakdown), default=None)):
            runs += heater.runs(factors.arrays, *_RUNS, rng, top=lowest)
        pressed = self._press.runs(factors.arrays, *_RUNS, rng) if closely else []
        breakdowns = tuple(run.breakdown for run in runs)
        collapse = self._press.collapse(factors.arrays, pressed)
        stability = Stability(heater.data_temperature, heater.top, breakdowns, collapse=collapse)
        logger.debug("after %s the model %s", purpose, stability)
        heated = runs if any(breakdowns) else []
        return Findings(stability, heated + [run for run in pressed if run.breakdown])

    def tightened(self, guard: Guard, factors: Factors, found: Findings, purpose: str) -> Guard:
        """With probes of what went wrong."""
        press, rng = self._press, stream(self._work.options.seed, f"probes of {purpose}")
        sunken, energies = press.sunken(factors.arrays), press.ground_energies(factors.arrays)
        hot = hot_probes(found.runs, self._reference)
        squeezed = squeezed_probes(sunken, press.grounds, energies, self._reference, rng)
        cells = first_of(squeezed, self._atoms / 6)  # however few, they are worth their whole batch
        cells = [probe._replace(worth=self._atoms / 6 / len(cells)) for probe in cells]
        return guard.with_probes([*first_of(hot, self._atoms / 2), *cells])

    def with_core(self, stability: Stability, model: Model) -> Stability:
        """A core changes the squeezed cells, and answers for smaller ones."""
        press = Press(model.potential, self._press.grounds, self._reference, self._threads)
        runs = press.runs(model.arrays, *_RUNS, stream(self._work.options.seed, "core"))
        return replace(stability, collapse=press.collapse(model.arrays, runs))


def bounded(guard: Guard, factors: Factors) -> Guard:
    """What scouting leaves of the penalty is mostly the reference's fault, and must not cost much accuracy."""
    penalty = guard.factor(factors.arrays) - 1
    logger.debug("the guard adds %.3g of the loss", penalty)
    return guard.with_probes([], _MOST_PENALTY / max(penalty, _MOST_PENALTY))
