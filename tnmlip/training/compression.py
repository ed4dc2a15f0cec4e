"""`compress`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tnmlip.data import Dataset, Source
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Errors, Model, load
from tnmlip.model.shard import Weights
from tnmlip.training.diagnostics import fitted_frames, warn_of_unseen_mixtures
from tnmlip.training.fitting import read_for
from tnmlip.training.job import Callback, Frames
from tnmlip.training.pipeline import Settings, Task
from tnmlip.training.planning import Acceptance
from tnmlip.training.request import DEFAULT_KEEP, Rank, parse_request
from tnmlip.training.result import FitResult


def compress(
    model: Model | PathLike,
    data: Source,
    *,
    valid: Source | None = None,
    species: str | Iterable[str] | None = None,
    method: str | None = None,
    rank: Rank | None = None,
    keep: float | None = None,
    tolerance: float | None = None,
    optimizer: str | None = None,
    max_iter: int | None = None,
    prior: str | float = "auto",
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
        tolerance: Take the smallest ranks at which the error on held-out frames rises by at most this fraction.
            With no labels at all, the force error against the original may be this fraction of its forces.
    """
    weights = Weights(energy_weight, force_weight, stress_weight)
    settings = Settings(
        weights, prior, seed, max_iter, threads, scheduler, callback, optimizer, checkpoint, resume
    )
    original = model if isinstance(model, Model) else load(model, species)
    if method == "dense":
        raise InputError("--method dense compresses nothing; choose another, or fine-tune with `fit --start`")
    if keep is None and rank is None and tolerance is None:
        keep = DEFAULT_KEEP
    request = parse_request(original.potential, method, rank, keep, tolerance)
    given = read_for(original, data, species)
    frames = fitted_frames(_labelled(original, given, threads), weights)
    others = None if valid is None else _labelled(original, read_for(original, valid, species), threads)

    def errors(frames: Dataset | None) -> Errors | None:
        options = {
            "energy_weight": energy_weight,
            "force_weight": force_weight,
            "stress_weight": stress_weight,
        }
        return None if frames is None else original.evaluate(frames, threads=threads, **options)

    before = {"train": errors(frames), "valid": errors(others)}
    warn_of_unseen_mixtures(original.potential, frames)
    acceptance = (
        None
        if tolerance is None
        else _acceptance(original, frames, tolerance, any(frame.labelled for frame in given))
    )
    task = Task(original.potential, original.arrays, original.factors, frames, others, settings)
    return replace(task.run(request, acceptance=acceptance), before=before)


def _labelled(model: Model, data: Dataset, threads: int | None) -> Dataset:
    """With the model's predictions as the labels of bare frames."""
    bare = [not frame.labelled for frame in data]
    if not any(bare):
        return data
    predicted = iter(model.predict(data[bare], threads=threads))
    return Dataset([frame if frame.labelled else next(predicted) for frame in data], data.species)


def _acceptance(original: Model, data: Dataset, tolerance: float, has_labels: bool) -> Acceptance:
    def for_frames(held_out: Frames) -> Callable[[Errors], bool]:
        if not has_labels:
            forces = np.concatenate([frame.forces for frame in data if frame.forces is not None])
            return lambda errors: (errors.force_rmse or 0.0) <= tolerance * np.sqrt(np.mean(forces**2))
        before, allowed = held_out.errors(original.arrays), 1 + tolerance
        return lambda errors: (
            (errors.loss or 0.0) <= allowed**2 * (before.loss or 0.0)
            and (errors.force_rmse or 0.0) <= allowed * (before.force_rmse or 0.0)
        )

    return for_frames
