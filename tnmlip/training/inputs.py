"""Reads the data of a fit, and makes its potential and its start."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import isfinite
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from tnmlip.adapter import Potential, find_adapter
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset, Frame, Source, pair_statistics, read
from tnmlip.data.magnitudes import suspect_units
from tnmlip.data.sampling import hold_out
from tnmlip.errors import InputError, UnlistedElementError
from tnmlip.model import Model
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors
from tnmlip.model.shard import Weights
from tnmlip.training.objective.offsets import with_species_energies
from tnmlip.training.options import FitOptions
from tnmlip.training.search.budget import can_solve_linear

DEFAULT_POTENTIAL = "mtp"
DEFAULT_CUTOFF = 5.0


class Inputs(NamedTuple):
    """What a fit is given.

    Attributes:
        start: A random start, or else a model's parameters.
        is_fitted: Whether they are a model's.
        distances: That model's shortest training distances, if it has them.
        has_core: Whether it had a core, which `potential` is without.
        isolated_energies: Those that it was fitted with.
        is_taught: Whether every label is that model's own prediction.
        unmendable: As in `Draft`, if that is known.
    """

    potential: Potential
    start: Factors
    is_fitted: bool
    data: Dataset
    valid: Dataset | None
    distances: Array | None = None
    has_core: bool = False
    isolated_energies: Mapping[str, float] = MappingProxyType({})
    is_taught: bool = False
    unmendable: float = 0.0


def random_start(potential: Potential, data: Dataset, seed: int) -> Arrays:
    """The start that a seed gives."""
    arrays = potential.start(data, np.random.default_rng(seed))
    return arrays if can_solve_linear(potential) else with_species_energies(potential, arrays, data)


def fitted_frames(data: Dataset, weights: Weights) -> Dataset:
    """The frames that contribute to the loss. The others would only dilute its mean."""

    def counts(frame: Frame) -> bool:
        labels = frame.energy, frame.forces, frame.virial
        factors = weights.energy, weights.force, weights.stress
        return any(
            label is not None and a * b > 0
            for label, a, b in zip(labels, factors, frame.weights, strict=True)
        )

    chosen = data[[counts(frame) for frame in data]]
    if not chosen:
        raise InputError(
            f"{data[0].origin}, and every frame after it: no energy, force or stress with a weight above zero; "
            "check the weights, and name unusual keys with --energy-key and --force-key"
        )
    if len(chosen) < len(data):
        warn(f"{len(data) - len(chosen)} of {len(data)} frames have no label with a weight, and are left out")
    return chosen


def read_for(model: Model, source: Source, species: str | Iterable[str] | None) -> Dataset:
    """Frames for an existing model. `species` names the types of a `.cfg` file, if they are not the model's."""
    return Dataset(read(source, model.species if species is None else species), model.species)


@contextmanager
def refusing_new_elements() -> Iterator[None]:
    """Around the reading of frames for `--start`."""
    try:
        yield
    except UnlistedElementError as error:
        raise InputError(
            f"{error.place}: {error.symbol} is new to the model, and --start cannot add an element; "
            f"fit without --start, or leave out the frames with {error.symbol}"
        ) from None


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
    """For a fit that starts from a model. A core changes nothing on the data, so it is put back at the end."""
    has_core, isolated = model.potential.core is not None, model.record.get("isolated_energies", {})
    potential = model.potential.with_core(None) if has_core else model.potential
    return Inputs(potential, model.factors, True, data, valid, model.distances, has_core, isolated)
