"""`inspect`: what a model or a dataset holds."""

import os
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from tnmlip.data import Source, read
from tnmlip.data.summary import summarize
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
        source = load(source, species)
    if isinstance(source, Model):
        return {"kind": "model", **source.summary()}
    return {"kind": "data", **asdict(summarize(read(source, species), cutoff))}
