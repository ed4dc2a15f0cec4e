"""`compress`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tnmlip.data import Source
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Errors, Model, load
from tnmlip.training.distil import distil
from tnmlip.training.fit import compared, fit_members
from tnmlip.training.inputs import Inputs, Species, inputs_from
from tnmlip.training.options import FitOptions
from tnmlip.training.reduce.holding import holding
from tnmlip.training.result import FitResult
from tnmlip.training.running.checkpoint import open_checkpoint
from tnmlip.training.search.size import DEFAULT_KEEP, Rank, parse_size
from tnmlip.training.work import working


def compress(
    model: Model | PathLike,
    data: Source,
    *,
    valid: Source | float | None = None,
    species: Species = None,
    method: str | None = None,
    rank: Rank | None = None,
    keep: float | None = None,
    size: str | None = None,
    tolerance: float | None = None,
    **options: Any,
) -> FitResult:
    """Bring a model to lower ranks, by default to half its radial parameters, and refit it.

    A frame of `data` or `valid` without labels gets the model's own predictions as its labels. The result's
    `before` has the original's errors. The other arguments are those of `fit` with `start`.

    Args:
        tolerance: Take the smallest ranks at which the error on `data` rises by at most this fraction.
            With no labels at all, the force error against the original may be this fraction of its forces.
        size: Make a new ETN of that size instead, "small", "medium" or "large", which learns from the model.
    """
    model = model if isinstance(model, Model) else load(model, species)
    if size is not None:
        asked = {"method": method, "rank": rank, "keep": keep, "tolerance": tolerance}
        return distil(model, data, valid, species, size, options | asked)
    if method == "dense":
        raise InputError("--method dense compresses nothing; choose another, or fine-tune with `fit --start`")
    keep = DEFAULT_KEEP if keep is rank is tolerance is None else keep
    settings = FitOptions.of(options, model.recipe)
    wanted = parse_size(model.potential, method, rank, keep, tolerance)
    inputs = inputs_from(
        model, data, valid, species, settings, method=method, rank=rank, keep=keep, tolerance=tolerance
    )
    accepting = None if tolerance is None else partial(acceptance, inputs, tolerance)
    with working(holding(inputs, settings), settings, open_checkpoint(settings, inputs.request)) as work:
        return compared(fit_members(work, wanted, acceptance=accepting), model, inputs, settings)


def acceptance(inputs: Inputs, tolerance: float, before: Errors) -> Callable[[Errors], bool]:
    """Whether errors are within `--tolerance` of the original's."""
    if inputs.is_taught:
        forces = np.concatenate([frame.forces for frame in inputs.data if frame.forces is not None])
        return lambda errors: (errors.force_rmse or 0.0) <= tolerance * np.sqrt(np.mean(forces**2))
    return lambda errors: (
        (errors.loss or 0.0) <= (1 + tolerance) ** 2 * (before.loss or 0.0)
        and (errors.force_rmse or 0.0) <= (1 + tolerance) * (before.force_rmse or 0.0)
    )
