"""Reads the data of a fit, and makes its potential and its start."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import isfinite
from numbers import Real
from typing import Any

from tnmlip.adapter import Potential, find_adapter
from tnmlip.data import Dataset, Source, pair_statistics, read
from tnmlip.data.magnitudes import suspect_units
from tnmlip.data.sampling import hold_out
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.model.factors import Factors
from tnmlip.training.diagnostics import fitted_frames
from tnmlip.training.options import FitOptions
from tnmlip.training.state import Inputs, random_start

DEFAULT_POTENTIAL = "mtp"
DEFAULT_CUTOFF = 5.0


def read_for(model: Model, source: Source, species: str | Iterable[str] | None) -> Dataset:
    """Frames for an existing model. `species` names the types of a `.cfg` file, if they are not the model's."""
    return Dataset(read(source, model.species if species is None else species), model.species)


def with_valid(
    data: Dataset, valid: Source | float | None, reader: Callable[[Source], Dataset], options: FitOptions
) -> tuple[Dataset, Dataset | None]:
    """The training and the validation frames, once their magnitudes have proved sane."""
    others = None
    if isinstance(valid, int | float):
        data, others = hold_out(data, valid)
    elif valid is not None:
        others = reader(valid)
    for frames in () if options.trust_units else (data, others or ()):
        if findings := suspect_units(frames, stresses=options.weights.stress > 0):
            raise InputError(
                f"{'; '.join(findings[:3])}. If the numbers are right as they are, give --trust-units"
            )
    return data, others


def new_inputs(
    data: Source,
    valid: Source | float | None,
    species: str | Iterable[str] | None,
    name: str | type[Potential] | None,
    cutoff: float | None,
    options: Mapping[str, Any],
    fit_options: FitOptions,
) -> Inputs:
    """Read the data, and make a potential for it with a random start."""
    adapter, cutoff = find_adapter(name or DEFAULT_POTENTIAL), DEFAULT_CUTOFF if cutoff is None else cutoff
    defaults = {option.name: option.default for option in adapter.options}
    if unknown := [key for key in options if key not in defaults]:
        raise InputError(
            f"the potential {adapter.name} has no option {unknown[0]!r}; it has {', '.join(defaults) or 'none'}"
        )
    if not (isinstance(cutoff, Real) and isfinite(cutoff) and cutoff > 0):
        raise InputError(f"--cutoff is {cutoff!r}; give a positive distance in Å, such as 5")
    frames = read(data, species)
    frames, others = with_valid(frames, valid, partial(read, species=frames.species), fit_options)
    frames = fitted_frames(frames, fit_options.weights)
    potential = adapter.create(frames, float(cutoff), **defaults | dict(options))
    potential.default_min_distance(pair_statistics(frames, potential.species, potential.cutoff)[1].min())
    start = Factors.dense(potential, random_start(potential, frames, fit_options.seed))
    return Inputs(potential, start, False, frames, others)


def inputs_from(model: Model, data: Dataset, valid: Dataset | None) -> Inputs:
    """For a fit that starts from a model."""
    has_core = (
        model.potential.core is not None
    )  # it changes nothing on the data, so it is put back at the end
    potential = model.potential.with_core(None) if has_core else model.potential
    return Inputs(
        potential,
        model.factors,
        True,
        data,
        valid,
        model.distances,
        has_core,
        model.record.get("isolated_energies", {}),
    )
