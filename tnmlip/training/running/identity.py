"""Which fit a checkpoint belongs to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tnmlip.adapter import EnginePotential
from tnmlip.adapter.on_engine import with_scalar_powers
from tnmlip.arrays import Arrays
from tnmlip.data import Dataset
from tnmlip.training.inputs import Inputs, random_start
from tnmlip.training.options import FitOptions
from tnmlip.training.reduce.original import Original
from tnmlip.training.running.checkpoint import Checkpoint, fingerprint
from tnmlip.training.search.size import Size


def open_checkpoint(
    inputs: Inputs, options: FitOptions, size: Size, origin: Original | Mapping[str, Any], members: int = 1
) -> Checkpoint | None:
    """The checkpoint of `fit` or `compress`, if one was asked for.

    `origin` is the model to start from, or else the adapter's options. Older versions took `--prior auto` for the
    strength that it stood for or for itself, and `fit` knew only the labelled frames.
    """
    if options.checkpoint is None:
        return None
    potential = inputs.potential
    asked = _Verbatim(f"Request{repr(size).removeprefix('Size')}")  # its name in the digests of version 1

    def identity(data: Dataset = inputs.data, used: FitOptions = options, start: Arrays | None = None) -> str:
        vector = potential.flatten(start or inputs.start.arrays)
        begun = potential.name, potential.settings().values, vector.tobytes()
        return fingerprint(data, used.decisive, begun, members, asked)

    digests, rest = [identity()], (options.decisive, members, asked)
    if isinstance(origin, Original):
        request = request_of(origin, *rest)
        if options.resume:
            digests += [identity(used=replace(options, prior="auto")), identity(origin.labelled)]
    else:
        request = fingerprint(inputs.data, potential.name, potential.cutoff, sorted(origin.items()), *rest)
        if options.resume and isinstance(potential, EnginePotential):
            digests += [
                identity(start=random_start(with_scalar_powers(potential), inputs.data, options.seed))
            ]
    return Checkpoint(options.checkpoint, digests, request, options.later, resume=options.resume)


def request_of(original: Original, *settings: object) -> str:
    """A digest of a model and its frames as they were given, without the labels that it predicted."""
    model = original.model
    given = model.potential.name, model.potential.settings().values, model.parameters.tobytes()
    return fingerprint(original.train.unlabelled(), fingerprint(original.labelled), given, *settings)


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)
