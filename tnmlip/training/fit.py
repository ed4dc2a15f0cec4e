"""`fit`."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from tnmlip.adapter import Potential
from tnmlip.data import Source
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Model
from tnmlip.model.shard import Weights
from tnmlip.training.inputs import new_inputs, refusing_new_elements
from tnmlip.training.members import fit_members
from tnmlip.training.options import FitOptions
from tnmlip.training.reduce.original import Original
from tnmlip.training.result import FitResult
from tnmlip.training.running.identity import open_checkpoint
from tnmlip.training.running.progress import Callback
from tnmlip.training.search.size import Rank, Size, parse_size
from tnmlip.training.work import working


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
            Frames without labels then get its predictions, and so keep what it knows of them.
        method: "dense", "mf", "mfra", "r-mf", "tf", "r-tf", "tucker", "cp", "sparse", a sum such as "mf+sparse", or
            a network's einsum such as "ia,jb,abmn->ijmn".
        rank: 5, (4, 8, 4), "2/2/1" for three blocks, or "auto" for the least held-out loss that saves a fifth.
        keep: The largest share of the radial parameters to store. It picks the method and ranks not given.
        mfra_start: MFRA's first rank, r_min.
        mfra_increment: Its step in rank, Δr.
        mfra_interval: The iterations between its steps, s.
        optimizer: "lm", "bfgs" or "lbfgs"; by default the first that the problem's size allows.
        max_iter: For the main fit with its repairs; by default 60 for "lm", and 2000 for the others.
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
        inputs, original = new_inputs(data, valid, species, potential, cutoff, options, settings), None
    else:
        _refuse_with_start(
            potential=potential, cutoff=cutoff, ensemble=ensemble if ensemble > 1 else None, **options
        )
        with refusing_new_elements():
            original = Original.of(start, data, valid, species, settings)
        inputs = original.inputs
    if method is rank is keep is None and not inputs.start.is_dense:
        size = Size(inputs.start.formats)
    else:
        size = parse_size(inputs.potential, method, rank, keep, options=mfra)
    kept = open_checkpoint(inputs, settings, size, original or options, ensemble)
    with working(inputs, settings, kept) as work:
        return fit_members(work, size, ensemble)


def _refuse_with_start(**given: Any) -> None:
    if refused := [name for name, value in given.items() if value is not None]:
        raise InputError(f"--{refused[0].replace('_', '-')} cannot be combined with --start; leave one out")
