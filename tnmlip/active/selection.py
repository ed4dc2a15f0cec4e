"""`select`."""

from numbers import Integral

import numpy as np

from tnmlip.active.active_set import ActiveSet
from tnmlip.active.design import Design
from tnmlip.arrays import Indices
from tnmlip.data import Dataset, Source, read
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Model, load
from tnmlip.model.grading.grades import NEW, one_blas_thread
from tnmlip.model.shard import Weights


def select(
    model: Model | PathLike,
    pool: Source,
    *,
    train: Source | None = None,
    count: int | None = None,
    atoms: int | None = None,
    energy_weight: float = Weights.energy,
    force_weight: float = Weights.force,
    stress_weight: float = Weights.stress,
    threads: int | None = None,
) -> Indices:
    """The indices of the frames in `pool` that are most worth labelling, best first. No label is looked at.

    Without a budget they are the frames that enter the active set, after which nothing in the pool extrapolates.
    With one, they are those that lower the expected loss on the whole pool the most.

    Args:
        train: The structures that have labels already.
        count: At most this many frames.
        atoms: At most this many atoms in all. Frames are then rated by their worth for each atom.
    """
    model = model if isinstance(model, Model) else load(model)
    weights = Weights(energy_weight, force_weight, stress_weight)
    for name, value in (("--count", count), ("--atoms", atoms)):
        if value is not None and not (isinstance(value, Integral) and value >= 1):
            raise InputError(f"{name} is {value!r}; use a whole number of at least 1")
    frames = read(pool, model.species)
    known = Dataset([], model.species) if train is None else read(train, model.species)
    if count is not None or atoms is not None:
        if atoms is not None and atoms < (smallest := min(map(len, frames))):
            raise InputError(f"--atoms is {atoms}, but the pool's smallest frame has {smallest}; allow more")
        with one_blas_thread():
            return Design(model, frames, known, weights, threads).choose(count, atoms)
    if known:  # so that a mere twin of a training frame cannot take its place
        candidates = np.flatnonzero(ActiveSet(model, known, threads=threads).grade(frames) > NEW)
    else:
        candidates = np.arange(len(frames))
    owners = ActiveSet(model, known + frames[candidates], threads=threads).frames - len(known)
    chosen, counts = np.unique(owners[owners >= 0], return_counts=True)
    return candidates[chosen[np.argsort(-counts, kind="stable")]]
