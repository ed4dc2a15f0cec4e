"""The ETN adapter."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from math import inf
from typing import Any, ClassVar, Self

import numpy as np

from tnmlip import InputError
from tnmlip.adapter import Block, EnginePotential, Option, Settings
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset
from tnmlip.engine import Description, Harmonics
from tnmlip_etn.contraction import contract, densities
from tnmlip_etn.radial import radial_basis
from tnmlip_etn.train import Path, Train, parse_sizes

_SMALLEST_DENSITY = 0.03
"""Relative to degree 0. Higher degrees vanish in a perfect crystal, so their scales need a bound."""


class ETN(EnginePotential):
    """E_i = species[z_i] + u^depth, where u⁰ = 1 and each core couples u with the densities v once more:

        v[l, n, m]      = scales[l] · Σ_j Σ_b radial_l[z_i, z_j, n, b] · φ_b(r) · Y_lm(direction)
        u^c[l₃, n₃, m₃] = √(2 l₃ + 1) Σ core_c[l₁ n₁, l₂ n₂, l₃ n₃] · W[l₁ m₁, l₂ m₂, l₃ m₃]
                                        · u^(c−1)[l₁, n₁, m₁] · v[l₂, n₂, m₂]

    Degree 0 of v also has a constant channel, which brings in the lower body orders.
    """

    name = "etn"
    options = (
        Option("channels", parse_sizes, (4, 3, 2), "radial functions for each degree l = 0, 1, …"),
        Option(
            "radial_basis_size",
            parse_sizes,
            8,
            "polynomials in a radial function: one number, or one for each l",
        ),
        Option(
            "core_ranks", parse_sizes, None, "channels between the cores, likewise; by default --channels"
        ),
        Option("depth", int, 3, "the number of cores, one less than the body order"),
    )
    check_options: ClassVar[Mapping[str, Any]] = {
        "channels": (2, 2, 1),
        "radial_basis_size": (4, 3, 2),
        "depth": 4,
    }

    def __init__(
        self,
        species: tuple[str, ...],
        train: Train,
        cutoff: float,
        min_distance: float,
        scales: Sequence[float],
    ) -> None:
        self.species, self.train, self.scales = species, train, tuple(scales)
        self.cutoff, self.min_distance = cutoff, min_distance
        count = len(species)
        self._radials = {
            f"radial{degree}": Block(
                (count, count, channels, size),
                ("centre", "neighbour", "channel", "basis"),
                radial=True,
                folding=(count**2, channels * size),
            )
            for degree, (channels, size) in enumerate(
                zip(train.channels, train.radial_basis_size, strict=True)
            )
        }
        self._cores = {
            f"core{number}": Block((paths[-1].end,), ("weight",), linear=number == train.depth)
            for number, paths in enumerate(train.cores, 1)
        }
        self.blocks = self._radials | self._cores | {"species": Block((count,), ("centre",), linear=True)}

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        train, min_distance = Train.checked(**options), cls.shortest_distance(data, cutoff)
        probe = cls(data.species, train, float(cutoff), min_distance, [1.0] * len(train.channels))
        arrays = probe.unflatten(np.zeros(probe.parameter_count))
        for name, block in probe._radials.items():
            arrays[name][:] = np.eye(block.shape[2], block.shape[3])
        squares = np.mean(probe.sample_densities(arrays, data) ** 2, axis=0)
        degrees = np.sqrt([harmonic for _, harmonic in densities(train)]).astype(int)
        sizes = np.sqrt(np.bincount(degrees, squares) / np.bincount(degrees))
        scales = 1 / np.maximum(sizes, _SMALLEST_DENSITY * sizes[0] or 1.0)
        return cls(data.species, train, float(cutoff), min_distance, scales.tolist())

    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        leading = [n for count in self.train.channels for n in range(count)]
        arrays = self.unflatten(self.radial_start(rng, leading))
        for name, paths in list(zip(self._cores, self.train.cores, strict=True))[:-1]:
            arrays[name] = _random_core(paths, rng)
        return arrays

    def describe(self) -> Description:
        size, count = max(self.train.radial_basis_size), len(self.species)
        coefficients = [
            np.pad(self.indices(name), [(0, 0)] * 3 + [(0, size - block.shape[3])], constant_values=-1)
            for name, block in self._radials.items()
        ]
        return Description(
            cutoff=self.cutoff,
            basis=radial_basis(size, self.min_distance, self.cutoff),
            coefficients=np.concatenate(coefficients, axis=2),
            angular=Harmonics(len(self.train.channels) - 1),
            densities=densities(self.train),
            polynomials=[contract(self.train, self.scales, [*map(self.indices, self._cores)])] * count,
            offsets=self.indices("species"),
        )

    def settings(self) -> Settings:
        return Settings(
            {
                **self.summary(),
                "cutoff": self.cutoff,
                "min_distance": self.min_distance,
                "scales": [*self.scales],
            }
        )

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        values, options = settings.values, [field.name for field in fields(Train)]
        expected = [*options, "cutoff", "min_distance", "scales"]
        if set(values) != set(expected):
            raise InputError(f"the settings of an ETN are {', '.join(expected)}, not {', '.join(values)}")
        train = Train.checked(*(values[name] for name in options))
        cutoff, min_distance, scales = values["cutoff"], values["min_distance"], values["scales"]
        if not (_are_positive([cutoff, min_distance]) and min_distance < cutoff):
            raise InputError(f"min_distance {min_distance!r} must lie between 0 and the cutoff, {cutoff!r}")
        if not (isinstance(scales, list) and len(scales) == len(train.channels) and _are_positive(scales)):
            raise InputError(f"scales is {scales!r}, not a positive number for each degree")
        return cls(species, train, float(cutoff), float(min_distance), scales)

    def summary(self) -> Mapping[str, Any]:
        return {
            name: list(each) if isinstance(each, tuple) else each for name, each in asdict(self.train).items()
        }


def _random_core(paths: list[Path], rng: np.random.Generator) -> Array:
    """Weights of variance 1 / (the products that an output sums), so that it is of order 1 if they are."""
    outputs = [path.degrees[2] for path in paths]
    inputs = np.bincount(outputs, [path.shape[0] * path.shape[1] for path in paths])
    return np.concatenate(
        [rng.normal(size=path.end - path.first) / np.sqrt(inputs[path.degrees[2]]) for path in paths]
    )


def _are_positive(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and 0 < value < inf for value in values)
