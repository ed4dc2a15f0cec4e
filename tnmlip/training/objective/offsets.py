"""Each element's own energy: where a fit starts it, and where the energy of an isolated atom fixes it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, Frame, neighbour_list, type_table
from tnmlip.data.sampling import can_be_held_out, sample_frames
from tnmlip.data.species import NUMBERS, SYMBOLS, parse_by_element
from tnmlip.errors import InputError
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums

IsolatedEnergy = str | Mapping[str, float] | None
"""{"Mo": -4.6}, the same as text, "Mo=-4.6", or "off"."""
_SAME_ENERGY = 1e-3  # eV
_HUGE_WEIGHT = 1e6


def species_block(potential: Potential) -> str | None:
    """The name of the block that has one linear number for each element, if there is such a block."""
    shape = (len(potential.species),)
    names = [name for name, block in potential.blocks.items() if block.linear and block.shape == shape]
    return min(
        names, key=lambda name: (name != "species", potential.blocks[name].axes != ("centre",)), default=None
    )


def with_species_energies(potential: Potential, factors: Factors, data: Dataset) -> Factors:
    """With that block fitted by least squares, which needs no Jacobian. Elements that the data lacks keep theirs.

    A fit would otherwise bend everything else to mimic those energies.
    """
    name, arrays = species_block(potential), factors.arrays
    if name is None or not (labelled := data[[frame.energy is not None for frame in data]]):
        return factors
    sample, table = sample_frames(labelled, 10_000), type_table(potential.species)
    sums = LocalSums(potential, sample, Weights(), 1)
    frames = [frame for shard in sums.full_shards for frame in shard.frames]
    counts = np.array([np.bincount(table[each.numbers], minlength=len(potential.species)) for each in frames])
    roots = np.sqrt(counts.sum(axis=1))

    def misses(trial: Arrays) -> Array:
        return (
            np.concatenate([shard.split(shard.residuals(trial)).energies for shard in sums.full_shards])
            / roots
        )

    if not np.isfinite(before := misses(arrays)).all():
        return factors
    values = arrays[name] - np.linalg.lstsq(counts / roots[:, None], before)[0]
    is_better = np.linalg.norm(misses({**arrays, name: values})) < np.linalg.norm(before)
    return factors.with_block(name, values) if is_better else factors


@dataclass(frozen=True)
class Isolated:
    """The energies of some isolated atoms, in eV, and the entries of the species block that they fix."""

    potential: Potential
    energies: Mapping[str, float]
    block: str

    @classmethod
    def of(
        cls, potential: Potential, data: Dataset, given: IsolatedEnergy, earlier: Mapping[str, float]
    ) -> Self | None:
        """Those that are given, else those of the data's lone atoms, else those of the first model."""
        if given == "off":
            return None
        named, block = _parsed(given or {}, potential.species), species_block(potential)
        if named and block is None:
            raise InputError(
                f"--isolated-energy: the potential {potential.name} has no block of species energies"
            )
        energies = {**_parsed(earlier, potential.species), **_in_data(data, potential.cutoff, named), **named}
        return cls(potential, energies, block) if energies and block else None

    @property
    def places(self) -> Indices:
        """Within the block."""
        return np.array([self.potential.species.index(symbol) for symbol in self.energies])

    def misses(self, arrays: Arrays) -> Array:
        """What the model gives the lone atoms, less their energies."""
        found = self.potential.predict(arrays, self.potential.prepare(self._frames))
        return found.energies - [*self.energies.values()]

    @cached_property
    def rows(self) -> LocalSums | None:
        """The lone atoms as frames of a huge weight, if their energies depend on other blocks too, as ETN's do."""
        sums = LocalSums(self.potential, self._frames, Weights(_HUGE_WEIGHT), 1)
        generic = np.random.default_rng(0).uniform(0.1, 0.2, self.potential.parameter_count)
        gradient = sums.loss_and_gradient(self.potential.unflatten(generic))[1]
        return sums if gradient[~self.potential.mask([self.block])].any() else None

    @property
    def _frames(self) -> list[Frame]:
        place = np.zeros((1, 3)), np.zeros((3, 3)), (False, False, False)
        return [
            Frame(np.array([NUMBERS[symbol]]), *place, energy) for symbol, energy in self.energies.items()
        ]

    def applied(self, factors: Factors) -> Factors:
        """With those entries set."""
        values = factors.arrays[self.block].copy()
        values[self.places] -= self.misses(factors.arrays)
        return factors.with_block(self.block, values)


def _parsed(given: str | Mapping[str, float], species: tuple[str, ...]) -> dict[str, float]:
    return parse_by_element(
        given, species, "--isolated-energy", "energies in eV such as Mo=-4.6,W=-4.5, or off"
    )


def _in_data(data: Dataset, cutoff: float, named: Mapping[str, float]) -> dict[str, float]:
    found = defaultdict(list)
    for frame in data:
        is_known = len(frame) == 1 and frame.energy is not None and frame.weights.energy > 0
        if (
            is_known
            and not can_be_held_out(Dataset([frame]))[0]
            and not neighbour_list(frame, cutoff)[0].size
        ):
            found[SYMBOLS[frame.numbers[0]]].append(frame.energy or 0.0)
    for symbol, energies in found.items():
        if symbol not in named and np.ptp(energies) > _SAME_ENERGY:
            warn(
                f"the data's isolated {symbol} atoms have energies from {min(energies):.4f} to {max(energies):.4f} eV, "
                "and their mean is taken; choose one with --isolated-energy"
            )
    return {symbol: float(np.mean(energies)) for symbol, energies in found.items()}
