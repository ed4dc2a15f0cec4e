"""From the factors of a fit to a model that records how it was made."""

from collections.abc import Sequence
from dataclasses import asdict
from math import isfinite
from typing import Any

import numpy as np

from tnmlip.data import pair_statistics
from tnmlip.errors import FitError
from tnmlip.model import Errors, Model
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors
from tnmlip.model.sums import LocalSums
from tnmlip.stability import Stability
from tnmlip.stability.core import with_core
from tnmlip.training.diagnostics import pressure_note
from tnmlip.training.reduce.holding import released
from tnmlip.training.result import FitResult
from tnmlip.training.running.runner import Optimized
from tnmlip.training.work import Draft, Work


def finished(work: Work, factors: Factors, **record: Any) -> Model:
    """With any bounds, core and energies of lone atoms, and each pair's shortest distance in all that it has seen."""
    potential, factors = released(
        work.potential, work.isolated.applied(factors) if work.isolated else factors
    )
    data, earlier = work.inputs.data, work.inputs.original.distances if work.inputs.original else None
    shortest = np.floor(1e4 * pair_statistics(data, potential.species, potential.cutoff)[1]) / 1e4
    distances = np.minimum(shortest, potential.cutoff if earlier is None else earlier)
    potential = potential.with_bounds(factors.arrays, data)
    if work.has_core:
        potential = with_core(potential, factors.arrays, distances, data)
    return Model(potential, factors, {"distances": distances.tolist(), **record})


def result_of(work: Work, draft: Draft, legs: Sequence[Optimized], stability: Stability | None) -> FitResult:
    """Finish the model, measure its errors, and give the verdict on it. `legs` are the main stage and its repairs."""
    model = finished(work, draft.factors)
    options = work.options
    data = work.inputs.data
    valid = work.inputs.valid
    errors = {"train": work.runner.errors(data, model.arrays)}
    if valid and model.potential is released(work.potential, draft.factors)[0]:
        errors["valid"] = work.runner.errors(valid, model.arrays)
    elif valid:  # those frames may reach a core or the bounds
        sums = LocalSums(model.potential, valid, options.weights, work.threads)
        errors["valid"] = Errors.of(sums.error_sums(model.arrays))
    plain = {name: asdict(each) for name, each in errors.items()}
    if not all(isfinite(value or 0.0) for each in plain.values() for value in each.values()):
        raise FitError("the fitted model's errors are not finite; look for outliers with `tnmlip inspect`")
    if stability and not stability.is_safe:
        remedy = f"add {'compressed' if stability.collapse else 'hotter'} frames to the data, or fit a smaller model"
        way_out = remedy if options.is_guarded else "fit it with --guard auto"
        warn(f"the model is not safe for molecular dynamics: it {stability}; {way_out}")
    history, curve = list(legs[0].outcome.history[:1]), list[list[float]]()
    for leg in legs:
        rows = [[len(history) - 1 + row[0], *row[1 : 1 + len(errors)]] for row in leg.curve[bool(curve) :]]
        curve += [row for row in rows if np.isfinite(row).all()]
        history += leg.outcome.history[1:]
    stop = legs[-1 if legs[-1].is_interrupted else 0].outcome.stop
    record = {
        **work.inputs.request,
        "seed": int(options.seed),
        "optimizer": (optimizer := options.optimizer or legs[0].optimizer),
        "prior": draft.strength,
        "guard": "auto" if options.is_guarded else "off",
        "weights": asdict(options.weights),
        "frames": len(data),
        **model.record,
        **({"isolated_energies": dict(work.isolated.energies)} if work.isolated else {}),
        **({"stability": str(stability), "safe": stability.is_safe} if stability else {}),
        **({"pressure": note} if (note := pressure_note(data, options.weights)) else {}),
        **({"compared": list(draft.compared)} if len(draft.compared) > 1 else {}),
        "stop": stop.reason,
        "errors": plain,
        "history": history,
        "curve": curve,
    }
    ending = stop, tuple(history), draft.strength, optimizer
    model = Model(model.potential, model.factors, record)
    return FitResult(model, errors["train"], errors.get("valid"), *ending, stability=stability)
