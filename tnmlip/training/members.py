"""Runs a fit: checks the data, plans and fits each member, and records how its model was made."""

import time
from dataclasses import asdict, replace
from math import isfinite

import numpy as np

from tnmlip.data import pair_statistics
from tnmlip.errors import ClusterError, FitError
from tnmlip.model import Errors, Model
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors
from tnmlip.model.sums import LocalSums
from tnmlip.optimize import Stop
from tnmlip.stability.core import with_core
from tnmlip.threads import thread_count
from tnmlip.training.diagnostics import check_data, pressure_note
from tnmlip.training.member import Acceptance, Fitted, Member
from tnmlip.training.plan import given_strength, make_plan
from tnmlip.training.reduce.holding import released
from tnmlip.training.result import FitResult
from tnmlip.training.running.older import with_best_point
from tnmlip.training.search.size import Size
from tnmlip.training.work import Work


def fit_members(
    work: Work, size: Size, count: int = 1, name: str = "fit", acceptance: Acceptance | None = None
) -> FitResult:
    """The member of least training loss. Each after the first is a fit of its own, at the first's prior and formats."""
    began, results, seed = time.perf_counter(), list[FitResult](), work.options.seed
    if size.formats is not None:
        work.budget.choose(work.options.optimizer, size.formats)  # refuses what cannot fit in memory
    check_data(work)
    work.runner.position = 0, 3 * count
    try:
        work, size = with_best_point(work, size)
        for number in range(count):
            if results:
                formats = results[0].model.factors.formats
                low_rank = {name: formats[name] for name in results[0].model.ranks}
                work, size = work.reseeded(seed + number, results[0].prior), Size(low_rank)
            plan = make_plan(work.inputs, work.options, size, work.budget)
            if not plan.tunes and given_strength(work.inputs, work.options) is None:
                warn(
                    "the prior is only tuned where Levenberg-Marquardt can run, so it has the strength "
                    f"{plan.strength:g}; try others with --prior NUMBER"
                )
            stage = f"member {number + 1} of {count}" if count > 1 else name
            results.append(_result(work, Member(work, plan).fit(stage, acceptance)))
            if results[-1].stop is Stop.INTERRUPTED:
                break
    except ClusterError as error:  # the frames are lost, so the errors of the latest point are unknown
        if results:
            error.model = _best(results).model
        elif work.runner.reached:
            error.model = _model(work, work.runner.reached[-1], stop="the cluster was lost")
        raise
    best = replace(_best(results), seconds=time.perf_counter() - began)
    if results[-1].stop is Stop.INTERRUPTED:
        return replace(best, stop=Stop.INTERRUPTED)
    return replace(best, members=tuple(results) if count > 1 else ())


def _best(results: list[FitResult]) -> FitResult:
    """One that was interrupted may not have its formats yet, so it comes last."""
    return min(results, key=lambda result: (result.stop is Stop.INTERRUPTED, result.train.loss or 0.0))


def _model(work: Work, factors: Factors, **record: str) -> Model:
    """With any core and fixed energies of lone atoms, and each pair's shortest distance in all that it has seen."""
    potential, factors = released(
        work.potential, work.isolated.applied(factors) if work.isolated else factors
    )
    data, earlier = work.inputs.data, work.inputs.distances
    shortest = np.floor(1e4 * pair_statistics(data, potential.species, potential.cutoff)[1]) / 1e4
    distances = np.minimum(shortest, potential.cutoff if earlier is None else earlier)
    if work.has_core:
        potential = with_core(potential, factors.arrays, distances, data)
    return Model(potential, factors, {"distances": distances.tolist(), **record})


def _result(work: Work, fitted: Fitted) -> FitResult:
    """Finish the model, measure its errors, and give the verdict on it."""
    (factors, outcome, optimizer, strength, curve), stability, examiner, compared, gap = fitted
    model, options, data, valid = _model(work, factors), work.options, work.inputs.data, work.inputs.valid
    sets = {"train": data} | ({"valid": valid} if valid else {})
    errors = {name: work.runner.frames(frames).errors(model.arrays) for name, frames in sets.items()}
    if valid and work.has_core:  # those frames may reach the core
        sums = LocalSums(model.potential, valid, options.weights, thread_count(options.threads))
        errors["valid"] = Errors.of(sums.error_sums(model.arrays))
    plain = {name: asdict(each) for name, each in errors.items()}
    if not all(isfinite(value or 0.0) for each in plain.values() for value in each.values()):
        raise FitError("the fitted model's errors are not finite; look for outliers with `tnmlip inspect`")
    if stability and examiner and work.has_core:
        stability = examiner.with_core(stability, model)
    if stability and not stability.is_safe:
        remedy = (
            f"add {'compressed' if stability.collapse else 'hotter'} frames to the data, or lower the level"
        )
        way_out = remedy if options.is_guarded else "fit it with --guard auto"
        warn(f"the model is not safe for molecular dynamics: it {stability}; {way_out}")
    rows = [row[: 1 + len(sets)] for row in curve]
    record = {
        "seed": int(options.seed),
        "optimizer": optimizer,
        "prior": strength,
        **({"gap": round(gap, 3)} if 0 < gap < 1 else {}),
        "guard": "auto" if options.is_guarded else "off",
        "weights": asdict(options.weights),
        "frames": len(data),
        **model.record,
        **({"isolated_energies": dict(work.isolated.energies)} if work.isolated else {}),
        **({"stability": str(stability)} if stability else {}),
        **({"pressure": note} if (note := pressure_note(data, options.weights)) else {}),
        **({"compared": list(compared)} if len(compared) > 1 else {}),
        "stop": outcome.stop.reason,
        "errors": plain,
        "history": list(outcome.history),
        "curve": [row for row in rows if np.isfinite(row).all()],
    }
    ending = outcome.stop, outcome.history, strength, optimizer
    model = Model(model.potential, model.factors, record)
    return FitResult(model, errors["train"], errors.get("valid"), *ending, stability=stability)
