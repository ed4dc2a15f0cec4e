"""`prune`."""

import time
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from math import ceil, log
from numbers import Real
from typing import Any

import numpy as np

from tnmlip.adapter import Costs
from tnmlip.data import Source
from tnmlip.data.sampling import sample_frames
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Errors, Model, load
from tnmlip.model.checks import warn
from tnmlip.optimize import Stop
from tnmlip.training.compress import acceptance
from tnmlip.training.diagnostics import check_data
from tnmlip.training.distil import distil
from tnmlip.training.finish import result_of
from tnmlip.training.fit import errors_of, fit_model
from tnmlip.training.guard import Guard
from tnmlip.training.inputs import Inputs, Species, inputs_from, plain
from tnmlip.training.options import FitOptions
from tnmlip.training.plan import Stage, run_stages
from tnmlip.training.reduce.cutting import cut_down, like_formats
from tnmlip.training.reduce.holding import holding
from tnmlip.training.reduce.timing import measure_speedup
from tnmlip.training.result import FitResult
from tnmlip.training.running.checkpoint import open_checkpoint
from tnmlip.training.running.older import with_best_point
from tnmlip.training.search.size import Rank, Size, parse_size
from tnmlip.training.search.strength import Strength, first_draft
from tnmlip.training.work import LEG, Work, working

DEFAULT_SPEEDUP = 2.0
_STEPS = 1.25, 1.05  # in speed, from stage to stage: at first, and the finest that a tolerance leads to
_MARGIN = 1.1  # over the fixed cost, since one basis function costs something too


def prune(
    model: Model | PathLike,
    data: Source,
    *,
    speedup: float | None = None,
    tolerance: float | None = None,
    valid: Source | float | None = None,
    species: Species = None,
    method: str | None = None,
    rank: Rank | None = None,
    keep: float | None = None,
    size: str | None = None,
    **options: Any,
) -> FitResult:
    """Make a model faster, by dropping basis functions in stages and refitting the rest.

    The result's `front` has each stage's cost and errors, and its `speedup` the ratio of times as measured.
    Frames without labels get the model's own predictions. The other arguments are those of `fit` with `start`.

    Args:
        speedup: Energies and forces are to take this many times less time; by default 2.
        tolerance: Stop before the errors on `data` rise by more than this fraction. With no labels at all, the
            force error against the original may be this fraction of its forces.
        method: With `rank` and `keep`, the size of the pruned model's radial tensors; by default as before.
        size: Make a new ETN of that size instead, "small", "medium" or "large", which learns from the model.
    """
    model = model if isinstance(model, Model) else load(model, species)
    if size is not None:
        asked = {"method": method, "rank": rank, "keep": keep, "tolerance": tolerance, "speedup": speedup}
        return distil(model, data, valid, species, size, options | asked)
    began = time.perf_counter()
    settings, potential = FitOptions.of(options, model.recipe), model.potential
    if lacking := [name for name in ("costs", "without", "jacobian") if not potential.provides(name)]:
        raise InputError(f"a {potential.name} cannot be pruned: its adapter needs {' and '.join(lacking)}")
    parse_size(potential, None, None, None, tolerance)
    parse_size(potential, method, rank, keep)
    formats = {"method": method, "rank": rank, "keep": keep}
    inputs = inputs_from(
        model, data, valid, species, settings, speedup=speedup, tolerance=tolerance, **formats
    )
    pruner = _Pruner(inputs, settings, errors_of(model, inputs, settings))
    result = pruner.run(DEFAULT_SPEEDUP if speedup is tolerance is None else speedup, tolerance, formats)
    measured = measure_speedup(model, result.model, pruner.sample)
    return replace(
        result,
        before=pruner.before,
        front=tuple(pruner.front),
        speedup=measured,
        seconds=time.perf_counter() - began,
    )


class _Pruner:
    def __init__(self, inputs: Inputs, settings: FitOptions, before: dict[str, Errors | None]) -> None:
        self._inputs, self._settings, self.before = inputs, settings, before
        self._checkpoint = open_checkpoint(settings, inputs.request)
        self.sample = sample_frames(inputs.data, 4000)
        self._model, self._costs = Model(inputs.potential, inputs.start), inputs.potential.costs(self.sample)
        self.front = [self._row(self._model, *before.values())]

    def run(self, speedup: float | None, tolerance: float | None, size: dict[str, Any]) -> FitResult:
        model = self._model
        step = _STEPS[0]
        cost = self._costs.total
        final_cost = _final_cost(self._costs, speedup)
        accepts = acceptance(self._inputs, np.inf if tolerance is None else tolerance, self.before["train"])  # type: ignore[arg-type]
        while cost > final_cost and step >= _STEPS[1]:
            goal = final_cost * (cost / final_cost) ** (1 - 1 / ceil(log(cost / final_cost) / log(step)))
            with self._working(model, holds=False) as work:
                if len(self.front) == 1 and step == _STEPS[0]:
                    check_data(work)
                draft = first_draft(work)._replace(level=work.runner.errors(work.inputs.data, model.arrays))
                smaller = cut_down(work, Guard(work).keep(draft), self.sample, goal, final_cost)
            if (smaller_cost := smaller.potential.costs(self.sample).total) >= cost:
                break
            result = self._refit(smaller, f"{self._costs.total / smaller_cost:.2f} times as fast")
            if result.stop is Stop.INTERRUPTED:
                return result
            if tolerance is None or accepts(result.train):
                model, cost = Model(plain(result.model.potential), result.model.factors), smaller_cost
                self.front.append(self._row(model, result.train, result.valid))
            else:
                step **= 0.5
        if tolerance is not None and len(self.front) == 1:
            raise InputError(f"no pruning keeps the error within --tolerance {tolerance:g}; allow more")
        if tolerance is None and cost > final_cost:
            warn(f"this model cannot be pruned past a speed-up of about {self._costs.total / cost:.2g}")
        formats = (
            like_formats(self._model, model.potential) if model.factors.is_dense else model.factors.formats
        )
        wanted = (
            parse_size(model.potential, **size)
            if any(each is not None for each in size.values())
            else Size(formats)
        )
        with self._working(model) as work:
            result = fit_model(*with_best_point(work, wanted))
        self.front[max(1, len(self.front) - 1) :] = [self._row(result.model, result.train, result.valid)]
        return result

    def _working(self, model: Model, *, holds: bool = True) -> AbstractContextManager[Work]:
        inputs = self._inputs._replace(potential=model.potential, start=model.factors)
        return working(holding(inputs, self._settings) if holds else inputs, self._settings, self._checkpoint)

    def _refit(self, model: Model, name: str) -> FitResult:
        """Briefly and untested, since holes move as the basis shrinks."""
        with self._working(model) as work:
            work, data = with_best_point(work, Size(model.factors.formats))[0], work.inputs.data
            stage = Stage(name, data, [Guard(work).hold, Strength(work, self.sample).choose], LEG // 2)
            fitted = run_stages(work, [stage], first_draft(work))
            is_last = fitted.legs[-1].is_interrupted
            return result_of(
                work if is_last else replace(work, options=replace(work.options, core="off")), *fitted
            )

    def _row(self, model: Model, *errors: Any) -> dict[str, Any]:
        cost = plain(model.potential).costs(self.sample).total / self._costs.total
        measured = {
            name: each and asdict(each) for name, each in zip(("train", "valid"), errors, strict=True)
        }
        return {"cost": cost, "parameters": asdict(model.counts), **measured}


def _final_cost(costs: Costs, speedup: float | None) -> float:
    """The limit depends on the kernels, so a target of up to twice that is taken to mean the limit."""
    most = costs.total / costs.fixed / _MARGIN
    if speedup is None:
        return _MARGIN * costs.fixed
    if not (isinstance(speedup, Real) and speedup > 1):
        raise InputError(f"--speedup is {speedup!r}; give a number above 1, such as 3")
    if speedup > 2 * most:
        raise InputError(
            f"--speedup {speedup:g} cannot be attained: the work on neighbours that every basis needs allows "
            f"at most {np.floor(10 * most) / 10:g}; ask for less, or fit anew with a shorter --cutoff"
        )
    if speedup > most:
        warn(
            f"--speedup {speedup:g} is out of reach, so the model is pruned to the limit of about {most:.2g}"
        )
    return costs.total / min(speedup, most)
