"""The ETN of `--size`: a readout on bounded radial functions, held between a floor and a ceiling, beside a wall."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from tnmlip import InputError
from tnmlip.adapter import Settings
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, type_table
from tnmlip.engine import Description, Wall, with_wall
from tnmlip_etn.invariants import invariants
from tnmlip_etn.radial import bounded_basis
from tnmlip_etn.readout import ReadoutETN
from tnmlip_etn.sizes import chosen
from tnmlip_etn.train import Train

_INNER = 0.85
"""Of the data's shortest distance: where the radial functions level off. At 0.7 they leave room for holes."""
_MARGINS = 1.0, 5.0
"""In eV: from the data's lowest site energy down to the floor, and from its highest up to the ceiling. Where
those energies spread widely, new frames pass them by more, so the margins grow with the spread."""
_ONSET = 2.0
"""Times the data's greatest crowding: where the floor begins to rise. Nearer, it would spoil hot frames."""


class BoundedETN(ReadoutETN):
    """E_i = species[z] + bounded(readout) + ½ Σ_j wall(r_ij).

    Attributes:
        min_distance: Below it the radial functions are constant.
        bounds: Each species' floor, the crowding from which that rises, and its ceiling; None before the first fit.
        is_held: Whether the bounds apply. A fit lifts them, and then widens them to its data.
    """

    _basis, prefers_low_rank = staticmethod(bounded_basis), True
    wall: Wall
    bounds: Array | None = None
    is_held = False

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        """Scaled so that Σ_j Q_0 is of order 1."""
        train, neurons = chosen(options)
        inner, wall = _INNER * cls.shortest_distance(data, cutoff), Wall.fit(data, cutoff)

        def made(train: Train, neurons: int, scale: float) -> Any:
            kept = np.ones((1 + neurons, len(invariants(train))), dtype=bool)
            return cls(data.species, train, cutoff, inner, scale, kept)._beside(wall, None, is_held=False)

        probe = made(Train((1,), (1,), (1,), 2), 0, 1.0)
        densities = probe.sample_densities(probe.unflatten(np.ones(probe.parameter_count)), data)[:, 0]
        return made(train, neurons or 0, 1 / (np.sqrt(np.mean(densities**2)) or 1.0))

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        count, tables = len(species), settings.tables
        wall, bounds = tables["wall"], tables.get("bounds", tables.get("lifted"))
        shapes = [(wall, (count, count, 2))] + ([] if bounds is None else [(bounds, (count, 3))])
        is_sound = all(table.shape == shape and np.isfinite(table).all() for table, shape in shapes)
        if settings.values.get("neurons") is None or not is_sound:
            raise InputError(
                "a bounded ETN needs neurons, a finite wall for each pair and bounds for each element"
            )
        made = super().from_settings(species, settings)
        return made._beside(Wall(species, made.cutoff, wall), bounds, is_held="bounds" in tables)

    def _beside(self, wall: Wall, bounds: Array | None, *, is_held: bool) -> Self:
        self.wall, self.bounds, self.is_held = wall, bounds, is_held
        return self

    def _keeping(self, kept: np.ndarray) -> Self:
        return super()._keeping(kept)._beside(self.wall, self.bounds, is_held=self.is_held)

    def describe(self) -> Description:
        return with_wall(super().describe(), self.wall, self.bounds if self.is_held else None)

    def guided_starts(self, data: Dataset, rng: np.random.Generator) -> list[Arrays]:
        """Channel n of each degree is the wave n, with little noise."""
        leading, vector = [n for _, n in self._channels], np.zeros(self.parameter_count)
        radial, noisy = self.indices("radial"), self.radial_start(rng, leading)
        vector[radial] = np.eye(radial.shape[3])[np.array(leading) % radial.shape[3]]
        return [self._with_readout(vector + (noisy - vector) / 10, data, rng)]

    @property
    def is_bounded(self) -> bool:
        return self.is_held or super().is_bounded

    def without_bounds(self) -> Self:
        return (
            self._keeping(self.kept)._beside(self.wall, self.bounds, is_held=False) if self.is_held else self
        )

    def with_bounds(self, arrays: Arrays, data: Dataset) -> Self:
        """They change nothing on the data. An element that it lacks keeps its own, or gets the widest."""
        types = type_table(self.species)[np.concatenate([frame.numbers for frame in data])]
        crowdings, walls = np.concatenate([self.wall.shares(frame) for frame in data], axis=1)
        energies = self.without_bounds().site_energies(arrays, data) - arrays["species"][types] - walls
        floors, onsets, ceilings = np.tile([[np.inf], [-np.inf], [-np.inf]], len(self.species))
        if self.bounds is not None:
            floors, onsets, ceilings = self.bounds.T.copy()
        for kind in np.unique(types):
            own = energies[types == kind]
            below, above = np.maximum(_MARGINS, np.ptp(own) / 3)
            floors[kind] = min(floors[kind], own.min() - below)
            ceilings[kind] = max(ceilings[kind], own.max() + above)
        np.maximum.at(onsets, types, _ONSET * crowdings)
        bounds = np.where(
            np.isfinite(floors)[:, None],
            np.c_[floors, onsets, ceilings],
            [floors.min(), onsets.max(), ceilings.max()],
        )
        return self._keeping(self.kept)._beside(self.wall, bounds, is_held=True)

    def widened(self, species: tuple[str, ...], like: Indices) -> Self:
        made = type(self)(species, self.train, self.cutoff, self.min_distance, self.scale, self.kept)
        bounds = None if self.bounds is None else self.bounds[like]
        return made._beside(self.wall.widened(species, like), bounds, is_held=self.is_held)

    def settings(self) -> Settings:
        own = {} if self.bounds is None else {"bounds" if self.is_held else "lifted": self.bounds}
        return Settings(
            super().settings().values, {**super().settings().tables, "wall": self.wall.factors, **own}
        )

    def summary(self) -> Mapping[str, Any]:
        return {**super().summary(), "bounded": True}
