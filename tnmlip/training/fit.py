"""`fit`."""

from collections.abc import Iterable, Mapping
from math import isfinite
from numbers import Integral, Real
from typing import Any

from tnmlip.adapter import Potential, find_adapter
from tnmlip.data import Dataset, Source, read
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Model, load
from tnmlip.model.shard import Weights
from tnmlip.training.diagnostics import fitted_frames
from tnmlip.training.pipeline import Settings, Task, random_start
from tnmlip.training.result import FitResult
from tnmlip.training.running.runner import Callback
from tnmlip.training.search.size import Rank, Request, parse_request

DEFAULT_POTENTIAL = "mtp"
DEFAULT_CUTOFF = 5.0


def fit(
    data: Source,
    *,
    valid: Source | None = None,
    species: str | Iterable[str] | None = None,
    potential: str | type[Potential] | None = None,
    cutoff: float | None = None,
    start: Model | PathLike | None = None,
    method: str | None = None,
    rank: Rank | None = None,
    keep: float | None = None,
    mfra_start: int | None = None,
    mfra_increment: int | None = None,
    mfra_interval: int | None = None,
    optimizer: str | None = None,
    max_iter: int | None = None,
    prior: str | float = "auto",
    seed: int = 0,
    ensemble: int = 1,
    energy_weight: float = Weights.energy,
    force_weight: float = Weights.force,
    stress_weight: float = Weights.stress,
    threads: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    callback: Callback | None = None,
    **options: Any,
) -> FitResult:
    """Fit a potential. With no `method`, `rank` or `keep` it is dense.

    Args:
        data: Anything that `read` takes.
        valid: Frames to report errors on. They never influence the fit.
        species: Names the types of `.cfg` and `.mtp` files, and sets a new model's type order.
        potential: "mtp" (the default), "ace", "etn", another installed name, or an adapter class.
        cutoff: In Å; by default 5.
        start: A model or its file, to fine-tune. It sets the potential and, unless they are given, the ranks.
        method: "dense", "mf", "mfra", "r-mf", "tf", "r-tf" or "tucker".
        rank: 5, (4, 8, 4), "2/2/1" for three blocks, or "auto" for the least held-out loss that saves a fifth.
        keep: The largest share of the radial parameters to store. It picks the method and ranks not given.
        mfra_start: MFRA's first rank, r_min.
        mfra_increment: Its step in rank, Δr.
        mfra_interval: The iterations between its steps, s.
        optimizer: "lm", "bfgs" or "lbfgs"; by default the first that the problem's size allows.
        max_iter: By default 60 for "lm", and 2000 for the others.
        prior: "auto", "off" or a strength.
        ensemble: How many models to fit, with the seeds from `seed` on.
        threads: By default `OMP_NUM_THREADS`, else all cores. The result does not depend on it.
        scheduler: A Dask `Client`, or its scheduler's address, whose workers are to hold the data.
        checkpoint: A file to keep the fit's state in.
        resume: Go on from that file, to the same result.
        callback: Called with a `Progress` after each iteration. Returning True interrupts the fit.
        **options: The adapter's own, such as `level`.

    Raises:
        InputError: The data or an argument cannot be used.
        FitError: The fit turned non-finite.
    """
    weights = Weights(energy_weight, force_weight, stress_weight)
    settings = Settings(
        weights, prior, seed, max_iter, threads, scheduler, callback, optimizer, checkpoint, resume
    )
    if not isinstance(ensemble, Integral) or ensemble < 1:
        raise InputError(f"--ensemble is {ensemble!r}; use a whole number of at least 1")
    mfra = {"start_rank": mfra_start, "increment": mfra_increment, "interval": mfra_interval}
    if start is None:
        task = new_task(data, valid, species, potential, cutoff, options, settings)
        return task.run(parse_request(task.potential, method, rank, keep, options=mfra), members=ensemble)

    given = {
        "potential": potential,
        "cutoff": cutoff,
        "ensemble": ensemble if ensemble > 1 else None,
        **options,
    }
    if refused := [name for name, value in given.items() if value is not None]:
        raise InputError(f"--{refused[0].replace('_', '-')} cannot be combined with --start; leave one out")
    model = start if isinstance(start, Model) else load(start, species)
    frames = fitted_frames(read_for(model, data, species), weights)
    task = Task(
        model.potential,
        model.arrays,
        model.factors,
        frames,
        read_for(model, valid, species) if valid is not None else None,
        settings,
    )
    if method is None and rank is None and keep is None and not model.factors.is_dense:
        return task.run(Request(model.factors.formats))
    return task.run(parse_request(model.potential, method, rank, keep, options=mfra))


def read_for(model: Model, source: Source, species: str | Iterable[str] | None) -> Dataset:
    """Frames for an existing model. `species` names the types of a `.cfg` file, if they are not the model's."""
    return Dataset(read(source, model.species if species is None else species), model.species)


def new_task(
    data: Source,
    valid: Source | None,
    species: str | Iterable[str] | None,
    name: str | type[Potential] | None,
    cutoff: float | None,
    options: Mapping[str, Any],
    settings: Settings,
) -> Task:
    """Read the data, and make a potential for it with a random start."""
    adapter, cutoff = find_adapter(name or DEFAULT_POTENTIAL), DEFAULT_CUTOFF if cutoff is None else cutoff
    defaults = {option.name: option.default for option in adapter.options}
    if unknown := [key for key in options if key not in defaults]:
        raise InputError(
            f"the potential {adapter.name} has no option {unknown[0]!r}; it has {', '.join(defaults) or 'none'}"
        )
    if not (isinstance(cutoff, Real) and isfinite(cutoff) and cutoff > 0):
        raise InputError(f"--cutoff is {cutoff!r}; give a positive distance in Å, such as 5")
    frames = fitted_frames(read(data, species), settings.weights)
    others = None if valid is None else read(valid, frames.species)
    potential = adapter.create(frames, float(cutoff), **defaults | dict(options))
    return Task(potential, random_start(potential, frames, settings.seed), None, frames, others, settings)
