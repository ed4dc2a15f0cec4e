"""What `--size` and the defaults set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tnmlip import InputError, limits
from tnmlip.data import Dataset, neighbour_list
from tnmlip_etn.invariants import invariants
from tnmlip_etn.train import MAX_DEGREE, Train, is_whole

MAX_NEURONS = 256
_CUTOFFS = 4.0, 7.0
_PLAIN = {
    "channels": (3, 2, 2, 1, 1),
    "core_ranks": None,
    "radial_basis_size": 8,
    "depth": 3,
    "neurons": None,
}
_SIZES: dict[str, dict[str, Any]] = {
    "small": {"channels": (3, 2, 2, 2, 1), "core_ranks": (2, 2, 2, 1, 1), "neurons": 4},
    "medium": {
        "channels": (3, 2, 2, 2, 1, 1, 1),
        "core_ranks": (2, 2, 1, 1, 1, 1, 1),
        "neurons": 4,
        "depth": 4,
    },
    "large": {
        "channels": (4, 3, 2, 2, 2, 1, 1),
        "core_ranks": (3, 2, 2, 1, 1, 1, 1),
        "neurons": 6,
        "depth": 4,
    },
}
"""Degrees come before channels: they buy as much accuracy with half the parameters, and so a far shorter fit."""


def chosen(options: Mapping[str, Any]) -> tuple[Train, int | None]:
    """The train, and the neurons if it has a readout. Options that are given win over the size's."""
    given = {name: value for name, value in options.items() if value is not None}
    if (size := given.pop("size", None)) not in (None, *_SIZES):
        raise InputError(f"size is {size!r}; use small, medium or large")
    values: dict[str, Any] = _PLAIN | ({"radial_basis_size": 10, **_SIZES[size]} if size else {}) | given
    neurons = values.pop("neurons")
    if size and "channels" in given and "core_ranks" not in given:
        values["core_ranks"] = [*values["core_ranks"], *[0] * MAX_DEGREE][: np.size(given["channels"])]
    train = Train.checked(**values)
    return train, checked_neurons(train, neurons)


def checked_neurons(train: Train, neurons: Any) -> int | None:
    """From options or a file."""
    if neurons is None:
        if min(train.core_ranks) == 0:
            raise InputError(f"core_ranks is {train.core_ranks}; without a readout, each must be at least 1")
        return None
    if not is_whole(neurons, 0, MAX_NEURONS):
        raise InputError(f"neurons is {neurons!r}; it must be a whole number from 0 to {MAX_NEURONS}")
    if train.depth > 4 or len(set(train.radial_basis_size)) > 1:
        raise InputError(
            "an ETN with a readout needs a depth of 2 to 4, and one radial_basis_size for all degrees"
        )
    if (weights := (1 + neurons) * len(invariants(train))) > limits.MAX_BASIS_SIZE:
        raise InputError(
            f"the readout would hold {weights} weights, more than the limit of {limits.MAX_BASIS_SIZE}; "
            "lower channels, core_ranks or neurons"
        )
    return int(neurons)


def cutoff_for(data: Dataset) -> float:
    """1.6 times the distance of a typical atom's twelfth neighbour, within 4 to 7 Å; or 5 Å for small molecules.

    That takes in the third shell of a close-packed metal, and the second of like ions in a melt.
    """
    twelfths = []
    for frame in data[:: 1 + data.atom_count // 2000]:
        pairs = neighbour_list(frame, _CUTOFFS[1])
        distances = np.linalg.norm(pairs.vector, axis=1)
        counts = np.bincount(pairs.centre, minlength=len(frame))
        ranked = np.r_[distances[np.lexsort((distances, pairs.centre))], np.inf]
        twelfths += ranked[np.where(counts >= 12, counts.cumsum() - counts + 11, -1)].tolist()
    typical = np.quantile(twelfths, 0.5, method="lower")
    return round(float(np.clip(1.6 * typical, *_CUTOFFS)), 1) if np.isfinite(typical) else 5.0
