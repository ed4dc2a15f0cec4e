"""Which fit a checkpoint belongs to."""

from dataclasses import replace

from tnmlip.data import Dataset
from tnmlip.training.inputs import Inputs
from tnmlip.training.options import FitOptions
from tnmlip.training.running.checkpoint import Checkpoint, fingerprint
from tnmlip.training.search.size import Size


def open_checkpoint(
    inputs: Inputs, options: FitOptions, size: Size, members: int = 1, labelled: Dataset | None = None
) -> Checkpoint | None:
    """The checkpoint of `fit` or `compress`, if one was asked for.

    Older versions took `--prior auto` for the strength that it stood for or for itself, and `fit` knew only the
    `labelled` frames.
    """
    if options.checkpoint is None:
        return None
    potential = inputs.potential
    start = potential.name, potential.settings().values, potential.flatten(inputs.start.arrays).tobytes()
    asked = _Verbatim(f"Request{repr(size).removeprefix('Size')}")  # its name in the digests of version 1
    fits = [(inputs.data, options)]
    if options.resume:
        fits += [(inputs.data, replace(options, prior="auto"))] + ([(labelled, options)] if labelled else [])
    digests = [fingerprint(data, each.decisive, start, members, asked) for data, each in fits]
    return Checkpoint(options.checkpoint, digests, options.later, resume=options.resume)


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)
