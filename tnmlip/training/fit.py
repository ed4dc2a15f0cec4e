"""`fit`."""

import time
from dataclasses import asdict, replace
from functools import partial
from numbers import Integral
from typing import Any

from tnmlip.adapter import Potential
from tnmlip.data import Dataset, Source, read
from tnmlip.errors import ClusterError, InputError
from tnmlip.files import PathLike
from tnmlip.model import Errors, Model, load
from tnmlip.model.checks import warn
from tnmlip.model.elements import gaining_elements
from tnmlip.optimize import Stop
from tnmlip.terms import local_part
from tnmlip.training.diagnostics import check_data
from tnmlip.training.finish import finished, result_of
from tnmlip.training.guard import Guard
from tnmlip.training.inputs import Inputs, Species, inputs_from, new_inputs
from tnmlip.training.options import FitOptions
from tnmlip.training.plan import Stage, continued, let_go, make_plan, repaired, run_stages
from tnmlip.training.reduce.holding import holding
from tnmlip.training.result import FitResult
from tnmlip.training.review import Review
from tnmlip.training.running.checkpoint import open_checkpoint
from tnmlip.training.running.older import is_older, with_best_point
from tnmlip.training.search.formats import Acceptance, FormatSearch
from tnmlip.training.search.size import Rank, Size, parse_size
from tnmlip.training.search.starts import new_starts
from tnmlip.training.search.strength import first_draft
from tnmlip.training.terms import with_terms
from tnmlip.training.work import Work, working


def fit(
    data: Source,
    *,
    valid: Source | float | None = None,
    species: Species = None,
    potential: str | type[Potential] | None = None,
    cutoff: float | None = None,
    start: Model | PathLike | None = None,
    method: str | None = None,
    rank: Rank | None = None,
    keep: float | None = None,
    mfra_start: int | None = None,
    mfra_increment: int | None = None,
    mfra_interval: int | None = None,
    ensemble: int = 1,
    **options: Any,
) -> FitResult:
    """Fit a potential. With no `method`, `rank` or `keep` it is dense, unless it is an ETN of many elements.

    Args:
        data: Anything that `read` takes.
        valid: Frames to report errors on, or the share of `data` to hold out for that, such as 0.1. They
            never influence the fit.
        species: Names the types of `.cfg` and `.mtp` files, and sets a new model's type order.
        potential: "etn", "mtp", "ace", "nep", another installed name, or an adapter class. Without it the model is a
            small ETN, unless `level`, `min_dist` or `prior="off"` asks for an MTP.
        cutoff: In Å. An ETN of some `size` takes it from the data, and the others take 5.
        start: A model or its file, to fine-tune. It sets the potential and, unless they are given, the ranks and the
            loss's weights. The fit keeps what that model knows and the frames do not show, and adds any new element.
        method: "dense", "mf", "mfra", "r-mf", "tf", "r-tf", "tucker", "cp", "sparse", a sum such as "mf+sparse", or
            a network's einsum such as "ia,jb,abmn->ijmn".
        rank: 5, (4, 8, 4), "2/2/1" for three blocks, or "auto" for the least held-out loss that saves a fifth.
        keep: The largest share of the radial parameters to store. It picks the method and ranks not given.
        mfra_start: MFRA's first rank, r_min.
        mfra_increment: Its step in rank, Δr.
        mfra_interval: The iterations between its steps, s.
        ensemble: How many models to fit, with the seeds from `seed` on.
        **options: Those of `FitOptions`, such as `prior`, and the adapter's own, such as `level`.

    Raises:
        InputError: The data or an argument cannot be used.
        FitError: The fit turned non-finite.
    """
    if not isinstance(ensemble, Integral) or ensemble < 1:
        raise InputError(f"--ensemble is {ensemble!r}; use a whole number of at least 1")
    shared, form = FitOptions.split(options | {"potential": potential, "cutoff": cutoff})
    mfra = {"mfra_start": mfra_start, "mfra_increment": mfra_increment, "mfra_interval": mfra_interval}
    asked = {
        "method": method,
        "rank": rank,
        "keep": keep,
        **mfra,
        "ensemble": ensemble if ensemble > 1 else None,
    }
    if start is None:
        settings, model = FitOptions.of(shared), None
        form["potential"] = potential or ("mtp" if is_older(settings) else None)  # the default of that time
        inputs = new_inputs(data, valid, species, form, settings, **asked)
    else:
        if refused := [
            name for name, value in (form | {"ensemble": asked["ensemble"]}).items() if value is not None
        ]:
            raise InputError(
                f"--{refused[0].replace('_', '-')} cannot be combined with --start; leave one out"
            )
        model = start if isinstance(start, Model) else load(start, species)
        settings = FitOptions.of(shared, model.recipe)
        model, data = gaining_elements(model, partial(_frames_of, data, species))
        inputs = inputs_from(model, data, valid, species, settings, **asked)
    if method is rank is keep is None and not inputs.start.is_dense:
        size = Size(inputs.start.formats)
    else:
        growth = dict(zip(("start_rank", "increment", "interval"), mfra.values(), strict=True))
        size = parse_size(inputs.potential, method, rank, keep, options=growth, is_new=start is None)
    with working(holding(inputs, settings), settings, open_checkpoint(settings, inputs.request)) as work:
        result = fit_members(work, size, ensemble)
    return compared(result, model, inputs, settings, must_gain=True) if model else result


def _frames_of(data: Source, names: Species, species: tuple[str, ...]) -> Dataset:
    return Dataset(read(data, names or species), species)


def fit_model(work: Work, size: Size, name: str = "fit", acceptance: Acceptance | None = None) -> FitResult:
    """Plan the stages, run them until no label is in doubt, repair the model, and finish it."""
    guard = Guard(work)
    stages = make_plan(work, FormatSearch(work, size, acceptance), guard, name)
    work.runner.position, work.runner.reached = (0, len(stages)), [work.inputs.start] * work.inputs.is_fitted
    try:
        fitted = let_go(work, stages[-1], run_stages(work, stages, first_draft(work)))
        while cleaner := (review := Review(work, fitted)).cleaned():
            if review.is_bent(cleaner):
                return fit_model(cleaner, size, name, acceptance)
            work, fitted = cleaner, continued(cleaner, Stage(name, cleaner.inputs.data, []), fitted)
        fitted = repaired(work, guard, fitted)
    except ClusterError as error:  # the frames are lost, so the errors of the latest point are unknown
        if work.runner.reached:
            error.model = finished(work, work.runner.reached[-1], stop="the cluster was lost")
        raise
    review = review if fitted.draft is review.fitted.draft else Review(work, fitted)
    return review.completed(result_of(work, *fitted))


def fit_members(work: Work, size: Size, count: int = 1, acceptance: Acceptance | None = None) -> FitResult:
    """The member of least training loss. The others start at random, at the first's prior and formats."""
    began = time.perf_counter()
    if size.formats is not None:
        work.budget.choose(work.options.optimizer, size.formats)  # refuses what cannot fit in memory
    check_data(work)
    work, size = with_best_point(work, size, is_needed=True)
    results = [fit_model(work, size, f"member 1 of {count}" if count > 1 else "fit", acceptance)]
    while len(results) < count and results[-1].stop is not Stop.INTERRUPTED:
        first, seed = results[0], work.options.seed + len(results)
        local, data = local_part(work.potential)[0], work.inputs.data
        starts = new_starts(local, data, seed, is_guided=False, is_even=first.prior > 0)
        (start,) = with_terms(local, starts, data, work.options)[1]
        options = replace(work.options, seed=seed, prior=first.prior or work.options.prior)
        member = replace(
            work, inputs=work.inputs._replace(start=start, is_fitted=False, rivals=()), options=options
        )
        formats = {name: first.model.factors.formats[name] for name in first.model.ranks}
        try:
            results.append(fit_model(member, Size(formats), f"member {len(results) + 1} of {count}"))
        except ClusterError as error:
            error.model = _best(results).model
            raise
    best = replace(_best(results), seconds=time.perf_counter() - began)
    if results[-1].stop is Stop.INTERRUPTED:
        return replace(best, stop=Stop.INTERRUPTED)
    return replace(best, members=tuple(results) if count > 1 else ())


def _best(results: list[FitResult]) -> FitResult:
    """One that was interrupted may not have its formats yet, so it comes last."""
    return min(results, key=lambda result: (result.stop is Stop.INTERRUPTED, result.train.loss or 0.0))


def errors_of(model: Model, inputs: Inputs, options: FitOptions) -> dict[str, Errors | None]:
    """Under "train" and "valid"."""
    weights = {f"{name}_weight": value for name, value in asdict(options.weights).items()}
    sets = {"train": inputs.data, "valid": inputs.valid}
    return {
        name: model.evaluate(each, threads=options.threads, **weights) if each else None
        for name, each in sets.items()
    }


def compared(
    result: FitResult, model: Model, inputs: Inputs, options: FitOptions, *, must_gain: bool = False
) -> FitResult:
    """With the errors of the model that it began with."""
    before = errors_of(model, inputs, options)
    old, new = (each and each.force_rmse for each in (before["valid"], result.valid))
    if must_gain and old and new and round(1e3 * new) > round(1e3 * old):
        warn(
            f"on the validation frames the force error rose from {1e3 * old:.0f} to {1e3 * new:.0f} meV/Å; "
            "keep the original, or add frames like those"
        )
    return replace(result, before=before)
