"""Reads the data of a fit, and makes its potential and its start, or takes them from a model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from tnmlip.adapter import Potential, find_adapter
from tnmlip.data import Dataset, Frame, Source, pair_statistics, read
from tnmlip.data.magnitudes import suspect_units
from tnmlip.data.sampling import hold_out
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors
from tnmlip.model.shard import Weights
from tnmlip.training.objective.offsets import with_species_energies
from tnmlip.training.options import FitOptions, digest
from tnmlip.training.search.starts import new_starts
from tnmlip.training.terms import with_added_dispersion, with_terms

Species = str | Iterable[str] | None


class Inputs(NamedTuple):
    """What a fit is given.

    Attributes:
        potential: Without any core or bounds. Those change nothing on the data, so they are put on at the end.
        data: The frames to fit. Those that came without labels have the original's predictions.
        request: What was asked for, which the model records: its `recipe`, the `digest` of the frames as they were
            given, and that of the model that it `started_from`.
        is_fitted: Whether `start` has been fitted before.
        original: The model that the run began with, its elements' energies counted from the data's zero.
        is_taught: Whether every label is that model's own prediction.
        rivals: Other starts for a new model.
        cleanings: How often the fit has begun again, without labels that it doubted.
    """

    potential: Potential
    start: Factors
    data: Dataset
    valid: Dataset | None
    request: Mapping[str, Any]
    is_fitted: bool = False
    original: Model | None = None
    is_taught: bool = False
    rivals: Sequence[Factors] = ()
    cleanings: int = 0

    @property
    def goes_on(self) -> bool:
        """Whether the original was fitted to these very frames, so that its own objective still holds."""
        record = self.original.record if self.original else {}
        if "digest" in record:
            return bool(record["digest"] == self.request["digest"]) and "started_from" not in record
        return record.get("frames") == len(self.data) and not self.is_taught


def default_potential(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """What a fit with no `potential` stands for: an ETN, unless an MTP's option or the paper's plain fit is named."""
    given = {name for name, value in keywords.items() if value is not None}
    if given & {"size", "channels", "core_ranks", "depth"}:
        return {"potential": "etn"}
    is_mtp = given & {"level", "min_dist"} or keywords.get("prior") == "off"
    return {"potential": "mtp"} if is_mtp else {"potential": "etn", "size": "small"}


def new_inputs(
    data: Source,
    valid: Source | float | None,
    species: Species,
    form: Mapping[str, Any],
    options: FitOptions,
    **size: Any,
) -> Inputs:
    """Read the data, and make a potential for it. `form` has its name, its cutoff and its adapter's options."""
    own = {name: value for name, value in form.items() if value is not None}
    own |= {} if "potential" in own else default_potential(own | {"prior": options.prior})
    adapter, cutoff = find_adapter(own.pop("potential")), own.pop("cutoff", None)
    defaults = {option.name: option.default for option in adapter.options}
    if unknown := [key for key in own if key not in defaults]:
        raise InputError(
            f"the potential {adapter.name} has no option {unknown[0]!r}; it has {', '.join(defaults) or 'none'}"
        )
    if not (cutoff is None or (isinstance(cutoff, Real) and 0 < float(cutoff) < np.inf)):
        raise InputError(f"--cutoff is {cutoff!r}; give a positive distance in Å, such as 5")
    if options.strength and not adapter.provides("prior"):
        raise InputError(f"--prior {options.prior}: the potential {adapter.name} has no prior; leave it out")
    frames = read(data, species)
    frames, others = _with_valid(frames, valid, partial(read, species=frames.species), options)
    frames = _fitted_frames(frames, options.weights)
    cutoff = float(cutoff or adapter.default_cutoff(frames, **defaults | own))
    potential = adapter.create(frames, cutoff, **defaults | own)
    potential.default_min_distance(pair_statistics(frames, potential.species, potential.cutoff)[1].min())
    recipe = options.recipe(potential=adapter.name, species=frames.species, cutoff=cutoff, **own, **size)
    has_prior = options.strength != 0 and potential.provides("prior")
    starts = new_starts(potential, frames, options.seed, is_guided=has_prior, is_even=has_prior)
    potential, (start, *rivals) = with_terms(potential, starts, frames, options)
    return Inputs(
        potential, start, frames, others, {"recipe": recipe, "digest": digest(frames)}, rivals=rivals
    )


def inputs_from(
    model: Model,
    data: Source,
    valid: Source | float | None,
    species: Species,
    options: FitOptions,
    **size: Any,
) -> Inputs:
    """For a fit that starts from a model. `species` names the types of a `.cfg` file, if they are not the model's."""

    def reader(source: Source) -> Dataset:
        return Dataset(read(source, model.species if species is None else species), model.species)

    given, others = _with_valid(reader(data), valid, reader, options)
    frames = _fitted_frames(_labelled(model, given, options.threads), options.weights)
    others = others and _labelled(model, others, options.threads)
    is_taught = not any(frame.labelled for frame in given)
    request = {
        "recipe": options.recipe(**size),
        "digest": digest(frames if all(frame.labelled for frame in given) else given),
        "started_from": model.digest,
    }
    start = with_species_energies(potential := plain(model.potential), model.factors, frames)
    original = Model(model.potential, start, model.record, model.committee)
    potential, (start,) = with_terms(potential, [start], frames, options)
    return Inputs(potential, start, frames, others, request, True, original, is_taught)


def plain(potential: Potential) -> Potential:
    """Without a core or bounds."""
    return (potential if potential.core is None else potential.with_core(None)).without_bounds()


def _fitted_frames(data: Dataset, weights: Weights) -> Dataset:
    """The frames that contribute to the loss. The others would only dilute its mean."""

    def counts(frame: Frame) -> bool:
        labels = frame.energy, frame.forces, frame.virial
        factors = np.multiply([weights.energy, weights.force, weights.stress], frame.weights) > 0
        return any(label is not None and factor for label, factor in zip(labels, factors, strict=True))

    chosen = data[[counts(frame) for frame in data]]
    if not chosen:
        raise InputError(
            f"{data[0].origin}, and every frame after it: no energy, force or stress with a weight above zero; "
            "check the weights, and name unusual keys with --energy-key and --force-key"
        )
    if len(chosen) < len(data):
        warn(f"{len(data) - len(chosen)} of {len(data)} frames have no label with a weight, and are left out")
    return chosen


def _with_valid(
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
    return with_added_dispersion(data, options), others and with_added_dispersion(others, options)


def _labelled(model: Model, data: Dataset, threads: int | None) -> Dataset:
    bare = [not frame.labelled for frame in data]
    if not any(bare):
        return data
    predicted = iter(model.predict(data[bare], threads=threads))
    return Dataset([frame if frame.labelled else next(predicted) for frame in data], data.species)
