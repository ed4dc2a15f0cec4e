"""Weights from a frame's `config_type` and from GAP's expected errors, its "sigmas"."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data.frame import Frame, FrameWeights
from tnmlip.errors import InputError
from tnmlip.files import parse_float

TypeWeights: TypeAlias = str | Mapping[str, float | Sequence[float]]

SIGMAS = {"energy_sigma": 0.01, "force_sigma": 0.1, "virial_sigma": 0.1**0.5}
"""The sigma that has a weight of 1. With the default weights of the loss, each term then has 10⁻⁴/σ², as in GAP."""
_OTHERS = "default"


def sigma_weight(key: str, sigma: Array | float, place: str) -> Array:
    """For one of `SIGMAS`."""
    if not np.all((np.asarray(sigma) >= 1e-12) & np.isfinite(sigma)):
        raise InputError(f"{place}: {key} must be a number above 0; correct it, or leave out --sigma-weights")
    return np.square(SIGMAS[key] / np.asarray(sigma))


def with_sigma_weights(frame: Frame) -> Frame:
    """Its sigmas are turned from tags into weights, so that they never count twice."""
    sigmas = {key.lower(): text for key, text in frame.tags.items() if key.lower() in SIGMAS}
    factors = []
    for key in SIGMAS:
        try:
            sigma = parse_float(sigmas[key]) if key in sigmas else SIGMAS[key]
        except InputError:
            sigma = np.nan
        factors.append(float(sigma_weight(key, sigma, frame.origin)))
    tags = {key: text for key, text in frame.tags.items() if key.lower() not in SIGMAS}
    return replace(scaled(frame, factors), tags=tags)


def parse_type_weights(given: TypeWeights) -> dict[str, Array]:
    """From "bulk=1,liquid=0.1:1:0", or a mapping, which may be in JSON. Three numbers are energy, force and stress."""
    try:
        if isinstance(given, str) and given.lstrip().startswith("{"):
            given = json.loads(given)
        elif isinstance(given, str):
            pairs = (item.rsplit("=", 1) for item in given.split(","))
            given = {name.strip(): [parse_float(word) for word in text.split(":")] for name, text in pairs}
        weights = {name: np.broadcast_to(np.array(value, float), 3) for name, value in dict(given).items()}
        if all(((each >= 0) & (each < np.inf)).all() for each in weights.values()):
            return {_OTHERS if name.lower() == _OTHERS else name: each for name, each in weights.items()}
    except (ValueError, TypeError, AttributeError):
        pass
    raise InputError(
        f"--config-type-weights is {given!r}; write bulk=2,liquid=0.5, or liquid=0.1:1:0 for energy, force and "
        "stress, with no weight below 0"
    )


def config_type(frame: Frame) -> str | None:
    return next((text.strip() for key, text in frame.tags.items() if key.lower() == "config_type"), None)


def with_type_weights(frame: Frame, weights: Mapping[str, Array]) -> Frame:
    factors = weights.get(config_type(frame) or _OTHERS, weights.get(_OTHERS))
    return frame if factors is None else scaled(frame, factors.tolist())


def unused_types(frames: Sequence[Frame], weights: Mapping[str, Array]) -> list[str]:
    present = {config_type(frame) for frame in frames}
    return [name for name in weights if name not in present and name != _OTHERS]


def scaled(frame: Frame, factors: Sequence[float]) -> Frame:
    return replace(frame, weights=FrameWeights(*(a * b for a, b in zip(frame.weights, factors, strict=True))))
