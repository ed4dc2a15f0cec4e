"""The ETN adapter."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from sys import float_info
from typing import Any, ClassVar, Self

import numpy as np

from tnmlip import InputError, limits
from tnmlip.adapter import Block, EnginePotential, Option, Settings
from tnmlip.arrays import Arrays
from tnmlip.data import Dataset
from tnmlip.engine import Description, Harmonics
from tnmlip_etn.contraction import contract
from tnmlip_etn.radial import radial_basis
from tnmlip_etn.start import random_cores
from tnmlip_etn.train import Train, parse_sizes

_NUMBERS = ["cutoff", "min_distance", "scale"]


class ETN(EnginePotential):
    """E_i = species[z_i] + u^depth, where u⁰ = 1 and each core couples u with the densities v once more:

        v[l, n, m]      = scale · Σ_j Σ_b radial_l[z_i, z_j, n, b] · φ_b(r) · Y_lm(direction)
        u^c[l₃, n₃, m₃] = √(2 l₃ + 1) Σ core_c[l₁ n₁, l₂ n₂, l₃ n₃] · W[l₁ m₁, l₂ m₂, l₃ m₃]
                                        · u^(c−1)[l₁, n₁, m₁] · v[l₂, n₂, m₂]

    Degree 0 of v also has a constant channel, which brings in the lower body orders.
    """

    name = "etn"
    options = (
        Option("channels", parse_sizes, (3, 2, 2, 1, 1), "radial functions for each degree l = 0, 1, …"),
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
        self, species: tuple[str, ...], train: Train, cutoff: float, min_distance: float, scale: float
    ) -> None:
        self.species, self.train = species, train
        self.cutoff, self.min_distance, self.scale = float(cutoff), float(min_distance), float(scale)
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

        # Make Σ_j φ_0 of order 1. The higher degrees share its scale: they vanish in a perfect crystal, and
        # magnifying them slows the fit.
        probe = cls(data.species, Train((1,), (1,), (1,), 2), cutoff, min_distance, 1.0)
        ones = probe.unflatten(np.ones(probe.parameter_count))
        typical = np.sqrt(np.mean(probe.sample_densities(ones, data) ** 2))
        return cls(data.species, train, cutoff, min_distance, 1 / (typical or 1.0))

    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        leading = [n for count in self.train.channels for n in range(count)]
        arrays = self.unflatten(self.radial_start(rng, leading))
        cores = random_cores(self.train, self.sample_densities(arrays, data), rng)
        return arrays | dict(zip(self._cores, cores, strict=False))

    def describe(self) -> Description:
        size, count = max(self.train.radial_basis_size), len(self.species)
        coefficients = [
            np.pad(self.indices(name), [(0, 0)] * 3 + [(0, size - block.shape[3])], constant_values=-1)
            for name, block in self._radials.items()
        ]
        return Description(
            cutoff=self.cutoff,
            basis=radial_basis(size, self.min_distance, self.cutoff, self.scale),
            coefficients=np.concatenate(coefficients, axis=2),
            angular=Harmonics(len(self.train.channels) - 1),
            densities=self.train.densities,
            polynomials=[contract(self.train, [*map(self.indices, self._cores)])] * count,
            offsets=self.indices("species"),
        )

    def settings(self) -> Settings:
        return Settings({**self.summary(), **{name: getattr(self, name) for name in _NUMBERS}})

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        values, options = settings.values, [field.name for field in fields(Train)]
        if set(values) != {*options, *_NUMBERS}:
            raise InputError(
                f"an ETN's settings are {', '.join(options + _NUMBERS)}, not {', '.join(values)}"
            )
        for name in _NUMBERS:
            if not (isinstance(values[name], int | float) and 0 < values[name] <= float_info.max):
                raise InputError(f"{name} is {values[name]!r}, not a positive number")
        if not limits.MIN_DISTANCE <= values["min_distance"] < values["cutoff"] <= limits.MAX_COORDINATE:
            raise InputError("min_distance and cutoff must be distances in Å, and the first the shorter")
        train = Train.checked(*(values[name] for name in options))
        return cls(species, train, *(values[name] for name in _NUMBERS))

    def summary(self) -> Mapping[str, Any]:
        return {
            name: list(each) if isinstance(each, tuple) else each for name, each in asdict(self.train).items()
        }
