"""`inspect`: what a model or a dataset holds."""

import os
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from tnmlip.data import Source, read
from tnmlip.data.species import SYMBOLS
from tnmlip.data.summary import summarize
from tnmlip.errors import UnnamedTypesError
from tnmlip.logs import muted
from tnmlip.model import Model, load
from tnmlip.model.loading import is_model_file


def inspect(
    source: Model | Source, species: str | Iterable[str] | None = None, *, cutoff: float = 5.0
) -> dict[str, Any]:
    """Describe a model, a model's file or data, as JSON values. "kind" is "model" or "data".

    Args:
        cutoff: For the distances in data, in Å.
    """
    if isinstance(source, str | os.PathLike) and is_model_file(source):
        path = source
        try:
            source = load(path, species)
        except UnnamedTypesError as error:
            with muted("tnmlip"):  # they would name the stand-ins
                stand_ins = load(path, SYMBOLS[1 : 1 + error.count]).summary()
            stand_ins["record"].pop("species_given")
            return {"kind": "model", **stand_ins, "species": [str(number) for number in range(error.count)]}
    if isinstance(source, Model):
        return {"kind": "model", **source.summary()}
    return {"kind": "data", **asdict(summarize(read(source, species), cutoff))}
