"""`compress` and `prune` with a `size`: a new ETN that learns from any model, with no DFT."""

from dataclasses import replace
from typing import Any

from tnmlip.data import FrameWeights, Source
from tnmlip.data.sampling import sample_frames
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.stability.probes import first_of
from tnmlip.training.fit import errors_of, fit
from tnmlip.training.inputs import Species, inputs_from
from tnmlip.training.keeping import self_labelled
from tnmlip.training.options import FitOptions
from tnmlip.training.reduce.timing import measure_speedup
from tnmlip.training.result import FitResult
from tnmlip.training.work import stream

_LEAST_ATOMS, _MADE_UP = 10_000, 0.25
"""The teacher adds frames of its own, up to the first. They are at least that share of the given ones."""


def distil(
    teacher: Model,
    data: Source,
    valid: Source | float | None,
    species: Species,
    size: str,
    options: dict[str, Any],
) -> FitResult:
    """The teacher labels bare frames, and makes more with the mixtures that they lack."""
    if refused := [name for name in ("speedup", "tolerance") if options.pop(name, None) is not None]:
        raise InputError(f"--size sets the model's speed, so it takes no --{refused[0]}; leave one out")
    shared, form = FitOptions.split(options)
    settings = FitOptions.of(shared, teacher.recipe)
    inputs = inputs_from(teacher, data, valid, species, settings)
    assert inputs.original is not None
    atoms = max(_MADE_UP * inputs.data.atom_count, _LEAST_ATOMS - inputs.data.atom_count)
    made = first_of(self_labelled(inputs.original, inputs.data, stream(settings.seed, "distilled")), atoms)
    frames = [*inputs.data, *(replace(each.frame, weights=FrameWeights()) for each in made)]
    terms = {"charges": settings.charges or teacher.charges or None, "add_dispersion": None}
    terms["dispersion"] = settings.dispersion or settings.add_dispersion or teacher.dispersion
    keywords: dict[str, Any] = vars(settings) | terms | {"trust_labels": True, "trust_units": True} | form
    result = fit(frames, valid=inputs.valid, species=teacher.species, size=size, **keywords)
    model = result.model
    if inputs.is_taught:  # its error bars would only tell how far it is from its teacher
        model = Model(model.potential, model.factors, model.record)
    after, before = (errors_of(each, inputs, settings) for each in (model, teacher))
    speedup = measure_speedup(teacher, model, sample_frames(inputs.data, 4000))
    return replace(result, model=model, train=after["train"] or result.train, before=before, speedup=speedup)
