"""The ETN as it was published."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from sys import float_info
from typing import Any, Self

import numpy as np

from tnmlip import InputError, limits
from tnmlip.adapter import Block, EnginePotential, Settings
from tnmlip.arrays import Arrays, Indices
from tnmlip.data import Dataset
from tnmlip.engine import Description, Harmonics, Polynomial
from tnmlip_etn.contraction import ZERO, contract
from tnmlip_etn.invariants import invariants
from tnmlip_etn.radial import radial_basis
from tnmlip_etn.sizes import checked_neurons, chosen
from tnmlip_etn.start import random_cores
from tnmlip_etn.train import Train

_NUMBERS = ["cutoff", "min_distance", "scale"]


class PublishedETN(EnginePotential):
    """E_i = species[z_i] + u^depth, where u⁰ = 1 and each core couples u with the densities v once more:

        v[l, n, m]      = scale · Σ_j Σ_b radial_l[z_i, z_j, n, b] · φ_b(r) · Y_lm(direction)
        u^c[l₃, n₃, m₃] = √(2 l₃ + 1) Σ core_c[l₁ n₁, l₂ n₂, l₃ n₃] · W[l₁ m₁, l₂ m₂, l₃ m₃]
                                        · u^(c−1)[l₁, n₁, m₁] · v[l₂, n₂, m₂]

    Degree 0 of v also has a constant channel, which brings in the lower body orders.

    Attributes:
        kept: Which entries of the cores, all joined, are weights; pruning has made the others zero.
    """

    name = "etn"

    def __init__(
        self,
        species: tuple[str, ...],
        train: Train,
        cutoff: float,
        min_distance: float,
        scale: float,
        kept: np.ndarray | None = None,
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
        self.kept = np.ones(train.weight_count, dtype=bool) if kept is None else kept
        self._cores = {
            f"core{number}": Block((int(own.sum()),), ("weight",), linear=number == train.depth)
            for number, own in enumerate(train.by_core(self.kept), 1)
        }
        self.blocks = self._radials | self._cores | {"species": Block((count,), ("centre",), linear=True)}

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        (train, neurons), min_distance = chosen(options), cls.shortest_distance(data, cutoff)

        # Make Σ_j φ_0 of order 1. The higher degrees share its scale: they vanish in a perfect crystal, and
        # magnifying them slows the fit.
        probe = cls._made(
            data.species, Train((1,), (1,), (1,), 2), neurons and 0, [cutoff, min_distance, 1.0]
        )
        ones = probe.unflatten(np.ones(probe.parameter_count))
        typical = np.sqrt(np.mean(probe.sample_densities(ones, data) ** 2))
        return cls._made(data.species, train, neurons, [cutoff, min_distance, 1 / (typical or 1.0)])

    @classmethod
    def _made(
        cls,
        species: tuple[str, ...],
        train: Train,
        neurons: int | None,
        numbers: list[float],
        listed: Any = None,
    ) -> Self:
        """`listed` are the weights that pruning has kept, if any."""
        shape = train.weight_count if neurons is None else (1 + neurons, len(invariants(train)))
        places = np.arange(np.prod(shape)).reshape(shape)
        kept = np.isin(places, listed := places.ravel() if listed is None else listed)
        parts = train.by_core(kept) if neurons is None else [kept]
        if not (np.array_equal(listed, np.flatnonzero(kept)) and all(map(np.any, parts))):
            raise InputError("the table `kept` must list entries of every core, in rising order")
        return cls(species, train, *numbers, kept)  # type: ignore[call-arg, arg-type]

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
        densities = self.train.densities
        polynomial = self._contract(self.kept, range(len(densities)))
        if not self.kept.all():
            needed = polynomial.needed()
            used = [number for number in range(len(densities)) if polynomial.density(number) in needed] or [0]
            polynomial, densities = self._contract(self.kept, used), [densities[number] for number in used]
        return Description(
            cutoff=self.cutoff,
            basis=radial_basis(size, self.min_distance, self.cutoff, self.scale),
            coefficients=np.concatenate(coefficients, axis=2),
            angular=Harmonics(len(self.train.channels) - 1),
            densities=densities,
            polynomials=[polynomial] * count,
            offsets=self.indices("species"),
        )

    def _contract(self, kept: np.ndarray, densities: Sequence[int]) -> Polynomial:
        return contract(self.train, self.train.by_core(np.where(kept, self._places, ZERO)), densities)

    @property
    def _places(self) -> Indices:
        """The index into θ of each kept entry of the cores."""
        return self.slices["core1"].start + np.cumsum(self.kept) - 1

    def without(self, arrays: Arrays, dropped: Indices) -> tuple[Self, Arrays]:
        """Weights that only fed, or were only fed by, the dropped ones go too."""
        kept = self.kept & ~np.isin(self._places, dropped)
        polynomial = self._contract(kept, range(len(self.train.densities)))
        needed = polynomial.needed()
        kept &= np.isin(self._places, [index for slot, index in polynomial.weights.items() if slot in needed])
        if not kept.any():
            raise InputError("that would prune every weight of this ETN; ask for less")
        potential = type(self)(self.species, self.train, self.cutoff, self.min_distance, self.scale, kept)
        return potential, potential.unflatten(
            np.delete(self.flatten(arrays), self._places[self.kept & ~kept])
        )

    def settings(self) -> Settings:
        values = {**self.summary(), **{name: getattr(self, name) for name in _NUMBERS}}
        return Settings(values, {} if self.kept.all() else {"kept": np.flatnonzero(self.kept)})

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        values, options = settings.values, [field.name for field in fields(Train)]
        if set(values) - {"neurons", "bounded"} != {*options, *_NUMBERS}:
            raise InputError(
                f"an ETN's settings are {', '.join(options + _NUMBERS)}, not {', '.join(values)}"
            )
        for name in _NUMBERS:
            if not (isinstance(values[name], int | float) and 0 < values[name] <= float_info.max):
                raise InputError(f"{name} is {values[name]!r}, not a positive number")
        if not limits.MIN_DISTANCE <= values["min_distance"] < values["cutoff"] <= limits.MAX_COORDINATE:
            raise InputError("min_distance and cutoff must be distances in Å, and the first the shorter")
        train = Train.checked(*(values[name] for name in options))
        neurons = checked_neurons(train, values.get("neurons"))
        return cls._made(
            species, train, neurons, [values[name] for name in _NUMBERS], settings.tables.get("kept")
        )

    def summary(self) -> Mapping[str, Any]:
        return {
            name: list(each) if isinstance(each, tuple) else each for name, each in asdict(self.train).items()
        }
