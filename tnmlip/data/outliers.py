"""Frames that lie far from the rest of their dataset."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from ase.data import covalent_radii

from tnmlip.arrays import Array
from tnmlip.data.dataset import Dataset
from tnmlip.data.species import NUMBERS, type_table

_SPREADS = 10
"""An outlier is this many times the upper quartile. Training sets have long tails by design."""

_LEAST_LIMITS = {"energy": 0.5, "force": 15.0, "stress": 0.2}
"""In eV/atom, eV/Å and eV/Å³. Smaller values are ordinary, however quiet the rest of the set is."""

_DESCRIPTIONS = {
    "energy": "the energy is {:+.3g} eV/atom from what its composition suggests",
    "force": "the largest force is {:.3g} eV/Å",
    "stress": "the largest stress component is {:.3g} eV/Å³",
}


@dataclass(frozen=True)
class Outlier:
    """A suspicious frame.

    Attributes:
        index: Its position in the dataset, from 0.
        quantity: "energy", "force", "stress" or "distance".
        description: What is suspicious, with the value and its unit.
    """

    index: int
    origin: str
    quantity: str
    value: float
    description: str


def find_outliers(data: Dataset, shortest: Array) -> list[Outlier]:
    """The outliers in the order of their frames.

    Args:
        shortest: Each frame's shortest distances, shape (frames, species, species).
    """
    forces, stresses = {}, {}
    with np.errstate(over="ignore"):
        for index, frame in enumerate(data):
            if frame.forces is not None:
                forces[index] = float(np.hypot.reduce(frame.forces, axis=1).max())
            if frame.virial is not None and frame.volume > 0:
                stresses[index] = float(np.abs(frame.virial).max() / frame.volume)
    outliers = [
        *_extremes(data, "energy", _energy_residuals(data)),
        *_extremes(data, "force", forces),
        *_extremes(data, "stress", stresses),
        *_close_contacts(data, shortest),
    ]
    return sorted(outliers, key=lambda outlier: outlier.index)


def _extremes(data: Dataset, quantity: str, values: Mapping[int, float]) -> list[Outlier]:
    if not values:
        return []
    quartile = float(np.quantile(np.abs(list(values.values())), 0.75, method="lower"))
    limit = max(_SPREADS * quartile, _LEAST_LIMITS[quantity])
    return [
        Outlier(index, data[index].origin, quantity, value, _DESCRIPTIONS[quantity].format(value))
        for index, value in values.items()
        if abs(value) > limit
    ]


def _energy_residuals(data: Dataset) -> dict[int, float]:
    """Energy per atom less a linear function of the composition.

    The fit has the least absolute deviation, by reweighted least squares, so that outliers do not pull it.
    """
    table, size = type_table(data.species), len(data.species)
    energies = {
        index: frame.energy / len(frame) for index, frame in enumerate(data) if frame.energy is not None
    }
    if not energies:
        return {}
    counts = np.array([np.bincount(table[data[index].numbers], minlength=size) for index in energies])
    fractions = counts / counts.sum(axis=1, keepdims=True)
    targets = np.array(list(energies.values()))
    weights = np.ones(len(targets))
    for _ in range(50):
        coefficients = np.linalg.lstsq(weights[:, None] * fractions, weights * targets)[0]
        residuals = targets - fractions @ coefficients
        weights = np.maximum(np.abs(residuals), 1e-4) ** -0.5
    return dict(zip(energies, residuals.tolist(), strict=True))


def _close_contacts(data: Dataset, shortest: Array) -> list[Outlier]:
    """Frames with two atoms closer than half the sum of their covalent radii."""
    radii = covalent_radii[[NUMBERS[symbol] for symbol in data.species]]
    outliers = []
    for index, ratios in enumerate(shortest / (radii[:, None] + radii)):
        if ratios.min() < 0.5:
            first, second = divmod(int(ratios.argmin()), len(radii))
            distance = float(shortest[index, first, second])
            description = f"{data.species[first]} and {data.species[second]} are only {distance:.3g} Å apart"
            outliers.append(Outlier(index, data[index].origin, "distance", distance, description))
    return outliers
