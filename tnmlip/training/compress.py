"""`compress`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

from tnmlip.data import Source
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Model, load
from tnmlip.model.shard import Weights
from tnmlip.training.diagnostics import warn_of_unseen_mixtures
from tnmlip.training.members import fit_members
from tnmlip.training.options import FitOptions
from tnmlip.training.reduce.holding import holding
from tnmlip.training.reduce.original import Original
from tnmlip.training.result import FitResult
from tnmlip.training.running.identity import open_checkpoint
from tnmlip.training.running.progress import Callback
from tnmlip.training.search.size import DEFAULT_KEEP, Rank, parse_size
from tnmlip.training.work import working


def compress(
    model: Model | PathLike,
    data: Source,
    *,
    valid: Source | float | None = None,
    species: str | Iterable[str] | None = None,
    method: str | None = None,
    rank: Rank | None = None,
    keep: float | None = None,
    tolerance: float | None = None,
    optimizer: str | None = None,
    max_iter: int | None = None,
    prior: str | float = "auto",
    guard: str | None = None,
    core: str | None = None,
    isolated_energy: str | Mapping[str, float] | None = None,
    trust_units: bool = False,
    seed: int = 0,
    energy_weight: float = Weights.energy,
    force_weight: float = Weights.force,
    stress_weight: float = Weights.stress,
    threads: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    callback: Callback | None = None,
) -> FitResult:
    """Bring a model to lower ranks, by default to half its radial parameters, and refit it.

    A frame of `data` or `valid` without labels gets the model's own predictions as its labels. The result's
    `before` has the original's errors. The other arguments are those of `fit`.

    Args:
        tolerance: Take the smallest ranks at which the error on `data` rises by at most this fraction.
            With no labels at all, the force error against the original may be this fraction of its forces.
        prior: "auto" takes the strength that the model was fitted with, if that was on as many labelled frames.
    """
    settings = FitOptions.among(locals())
    if method == "dense":
        raise InputError("--method dense compresses nothing; choose another, or fine-tune with `fit --start`")
    if keep is None and rank is None and tolerance is None:
        keep = DEFAULT_KEEP
    model = model if isinstance(model, Model) else load(model, species)
    size = parse_size(model.potential, method, rank, keep, tolerance)
    original = Original.of(model, data, valid, species, settings)
    recorded = model.record.get("prior") if model.record.get("frames") == len(original.train) else None
    if prior == "auto" and original.labelled and isinstance(recorded, float) and 0 < recorded < inf:
        settings = replace(settings, prior=recorded)
    warn_of_unseen_mixtures(model.potential, original.train)
    acceptance = None if tolerance is None else partial(original.acceptance, tolerance)
    before, inputs = original.errors, original.inputs
    kept = open_checkpoint(inputs, settings, size, original)
    with working(holding(inputs, settings), settings, kept) as work:
        return replace(fit_members(work, size, acceptance=acceptance), before=before)
