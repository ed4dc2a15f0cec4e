"""`fit`."""

from collections.abc import Iterable, Mapping
from functools import partial
from numbers import Integral
from typing import Any

from tnmlip.adapter import Potential
from tnmlip.data import Source
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Model, load
from tnmlip.model.shard import Weights
from tnmlip.training.diagnostics import fitted_frames
from tnmlip.training.guarding import add_guard, close_holes, judge_and_repair
from tnmlip.training.inputs import inputs_from, new_inputs, read_for, with_valid
from tnmlip.training.options import FitOptions
from tnmlip.training.result import FitResult
from tnmlip.training.running.progress import Callback
from tnmlip.training.running.version1 import inherit_best_point
from tnmlip.training.search.race import race_formats
from tnmlip.training.search.size import Rank, Size, parse_size
from tnmlip.training.search.stages import choose_format, choose_strength, plan_search
from tnmlip.training.search.starts import first_steps
from tnmlip.training.stages import add_prior, check_data, keep_result, main_fit, run_stages
from tnmlip.training.state import Stage, first_state, open_checkpoint


def fit(
    data: Source,
    *,
    valid: Source | float | None = None,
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
    guard: str | None = None,
    core: str | None = None,
    isolated_energy: str | Mapping[str, float] | None = None,
    trust_units: bool = False,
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
        valid: Frames to report errors on, or the share of `data` to hold out for that, such as 0.1. They
            never influence the fit.
        species: Names the types of `.cfg` and `.mtp` files, and sets a new model's type order.
        potential: "mtp" (the default), "ace", "etn", another installed name, or an adapter class.
        cutoff: In Å; by default 5.
        start: A model or its file, to fine-tune. It sets the potential and, unless they are given, the ranks.
        method: "dense", "mf", "mfra", "r-mf", "tf", "r-tf", "tucker", "cp", "sparse", a sum such as "mf+sparse", or
            a network's einsum such as "ia,jb,abmn->ijmn".
        rank: 5, (4, 8, 4), "2/2/1" for three blocks, or "auto" for the least held-out loss that saves a fifth.
        keep: The largest share of the radial parameters to store. It picks the method and ranks not given.
        mfra_start: MFRA's first rank, r_min.
        mfra_increment: Its step in rank, Δr.
        mfra_interval: The iterations between its steps, s.
        optimizer: "lm", "bfgs" or "lbfgs"; by default the first that the problem's size allows.
        max_iter: By default 60 for "lm", and 2000 for the others.
        prior: "auto", "off" or a strength.
        guard: "auto" closes the holes that molecular dynamics would fall into, and "off" does not. By default it
            is "auto", unless `prior` is "off".
        core: "zbl" hands pairs that are closer than any in the data over to a ZBL wall, and "off" does not. By
            default there is a core only if `start` has one.
        isolated_energy: The energies of lone atoms in eV, as {"Mo": -4.6} or "Mo=-4.6", which the model then has
            exactly. Lone atoms in the data do the same, unless it is "off".
        trust_units: Fit even if the data's magnitudes suggest wrong units.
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
    settings = FitOptions.among(locals())
    if not isinstance(ensemble, Integral) or ensemble < 1:
        raise InputError(f"--ensemble is {ensemble!r}; use a whole number of at least 1")
    mfra = {"start_rank": mfra_start, "increment": mfra_increment, "interval": mfra_interval}
    if start is None:
        inputs = new_inputs(data, valid, species, potential, cutoff, options, settings)
    else:
        _refuse_with_start(
            potential=potential, cutoff=cutoff, ensemble=ensemble if ensemble > 1 else None, **options
        )
        model = start if isinstance(start, Model) else load(start, species)
        reader = partial(read_for, model, species=species)
        frames, others = with_valid(reader(data), valid, reader, settings)
        inputs = inputs_from(model, fitted_frames(frames, settings.weights), others)
    keeps_ranks = method is rank is keep is None and not inputs.start.is_dense
    size = (
        Size(inputs.start.formats)
        if keeps_ranks
        else parse_size(inputs.potential, method, rank, keep, options=mfra)
    )

    stages: list[Stage] = [
        check_data,
        add_prior,
        inherit_best_point,
        plan_search,
        race_formats,
        first_steps,
        add_guard,
        choose_strength,
        close_holes,
        choose_format,
    ]
    for member in range(ensemble):
        stages += [
            partial(main_fit, name=f"member {member + 1} of {ensemble}" if ensemble > 1 else "fit"),
            judge_and_repair,
            keep_result,
        ]
    with first_state(inputs, settings, size, open_checkpoint(inputs, settings, size, ensemble)) as state:
        return run_stages(state, stages)


def _refuse_with_start(**given: Any) -> None:
    if refused := [name for name, value in given.items() if value is not None]:
        raise InputError(f"--{refused[0].replace('_', '-')} cannot be combined with --start; leave one out")
