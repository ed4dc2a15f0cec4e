"""A pair potential in plain NumPy, with only the methods that tnmlip requires.

E = Σ_i species[z_i] + Σ_i Σ_j Σ_n radial[z_i, z_j, n] · Q_n(r_ij)
Q_n = (1 − x)² cos(π n x),   x = r / cutoff
"""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np

from tnmlip import InputError
from tnmlip.adapter import Block, Option, Potential, Prediction, Settings
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, Frame, neighbour_list, type_table

ROWS, COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]  # of the virial's xx yy zz yz xz xy


class Batch(NamedTuple):
    """All that does not depend on the parameters. Atoms are numbered through all the frames."""

    frame_count: int
    frames: Indices  # (atoms,)
    types: Indices  # (atoms,)
    centres: Indices  # (pairs,)
    neighbours: Indices  # (pairs,)
    values: Array  # (pairs, basis): Q_n
    slopes: Array  # (pairs, basis): dQ_n/dr
    directions: Array  # (pairs, 3): dr/d(the neighbour's position)
    strains: Array  # (pairs, 6): dr/d(strain)

    @property
    def pair_types(self) -> tuple[Indices, Indices]:
        return self.types[self.centres], self.types[self.neighbours]


class PairPotential(Potential):
    name = "pair"
    options = (Option("basis_size", int, 8, "cosines in each pair function"),)

    def __init__(self, species: tuple[str, ...], cutoff: float, basis_size: int) -> None:
        if not (isinstance(basis_size, int) and 1 <= basis_size <= 64):
            raise InputError(f"basis_size is {basis_size!r}; it must be a whole number from 1 to 64")
        if not (isinstance(cutoff, int | float) and 0 < cutoff < inf):
            raise InputError(f"the cutoff is {cutoff!r}; it must be a positive distance in Å")
        self.species, self.cutoff, self.basis_size = species, cutoff, basis_size
        count = len(species)
        self.blocks = {
            "radial": Block(
                (count, count, basis_size),
                ("centre", "neighbour", "basis"),
                radial=True,
                folding=(count**2, basis_size),
            ),
            "species": Block((count,), ("centre",), linear=True),
        }

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        return cls(data.species, cutoff, options["basis_size"])

    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        return {
            "radial": 0.1 * rng.normal(size=self.blocks["radial"].shape),
            "species": np.zeros(len(self.species)),
        }

    def settings(self) -> Settings:
        return Settings({"cutoff": self.cutoff, "basis_size": self.basis_size})

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        values: Any = settings.values
        return cls(species, values.get("cutoff"), values.get("basis_size"))

    def prepare(self, frames: Sequence[Frame]) -> Batch:
        frames = Dataset(frames, self.species)  # refuses any other element
        sizes = [len(frame) for frame in frames]
        pairs = [neighbour_list(frame, self.cutoff) for frame in frames]
        first_atoms = np.repeat(np.cumsum(sizes) - sizes, [len(each.centre) for each in pairs])
        centres, neighbours, _, vectors = map(np.concatenate, zip(*pairs, strict=True))

        distances = np.linalg.norm(vectors, axis=1, keepdims=True)
        x = distances / self.cutoff
        waves = np.pi * np.arange(self.basis_size)
        directions = vectors / distances
        return Batch(
            frame_count=len(frames),
            frames=np.repeat(np.arange(len(frames)), sizes),
            types=type_table(self.species)[np.concatenate([frame.numbers for frame in frames])],
            centres=first_atoms + centres,
            neighbours=first_atoms + neighbours,
            values=(1 - x) ** 2 * np.cos(waves * x),
            slopes=(x - 1) * (2 * np.cos(waves * x) + (1 - x) * waves * np.sin(waves * x)) / self.cutoff,
            directions=directions,
            strains=directions[:, ROWS] * vectors[:, COLUMNS],
        )

    def predict(self, arrays: Arrays, batch: Batch) -> Prediction:
        coefficients, atoms = arrays["radial"][batch.pair_types], len(batch.types)
        sites = arrays["species"][batch.types] + sum_by(
            batch.centres, coefficients * batch.values, atoms
        ).sum(1)
        slopes = np.sum(coefficients * batch.slopes, axis=1, keepdims=True)  # dE/dr
        pulls = slopes * batch.directions
        return Prediction(
            energies=sum_by(batch.frames, sites, batch.frame_count),
            forces=sum_by(batch.centres, pulls, atoms) - sum_by(batch.neighbours, pulls, atoms),
            virials=-sum_by(batch.frames[batch.centres], slopes * batch.strains, batch.frame_count),
            site_energies=sites,
        )

    def pull_back(self, arrays: Arrays, batch: Batch, cotangents: Prediction) -> Arrays:
        """`predict` backwards: first dL/d(each pair's energy) and dL/d(its slope), then dL/d(coefficient)."""
        frames = batch.frames[batch.centres]
        of_pulls = cotangents.forces[batch.centres] - cotangents.forces[batch.neighbours]
        of_slopes = (of_pulls * batch.directions).sum(1) - (cotangents.virials[frames] * batch.strains).sum(1)
        of_coefficients = cotangents.energies[frames, None] * batch.values + of_slopes[:, None] * batch.slopes
        radial = np.zeros_like(arrays["radial"])
        np.add.at(radial, batch.pair_types, of_coefficients)
        species = sum_by(batch.types, cotangents.energies[batch.frames], len(self.species))
        return {"radial": radial, "species": species}


def sum_by(owners: Indices, rows: Array, count: int) -> Array:
    """The sum of the rows of each of `count` owners."""
    totals = np.zeros((count, *rows.shape[1:]))
    np.add.at(totals, owners, rows)
    return totals
