"""The MTP adapter."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import numpy as np

from tnmlip import InputError
from tnmlip.adapter import Block, EnginePotential, Option, Settings
from tnmlip.arrays import Arrays, Indices
from tnmlip.data import Dataset
from tnmlip.engine import Description
from tnmlip_mtp.basis import moment_table
from tnmlip_mtp.describe import describe
from tnmlip_mtp.radial import Radial
from tnmlip_mtp.reader import read_mtp
from tnmlip_mtp.table import MomentTable
from tnmlip_mtp.writer import write_mtp


class MTP(EnginePotential):
    """E_i = species[z_i] + Σ moments[α] · B_α, the B_α being contractions of Σ_j f_μ(r) u ⊗ … ⊗ u."""

    name = "mtp"
    suffixes = (".mtp", ".almtp")
    options = (
        Option("level", int, 14, "the size of the basis: an even number from 2 to 28"),
        Option("radial_basis_size", int, 8, "Chebyshev polynomials in each radial function"),
        Option(
            "min_dist", float, None, "start of their interval in Å; by default 0.99 × the shortest distance"
        ),
    )
    check_options: ClassVar[Mapping[str, Any]] = {"level": 10, "radial_basis_size": 4}

    def __init__(
        self, species: tuple[str, ...], radial: Radial, table: MomentTable, level: int | None
    ) -> None:
        self.species, self.radial, self.table, self.level = species, radial, table, level
        self.cutoff, self.min_distance = radial.max_dist, radial.min_dist
        count, functions = len(species), table.function_count
        self.blocks = {
            "radial": Block(
                (count, count, functions, radial.size),
                ("centre", "neighbour", "function", "basis"),
                radial=True,
                folding=(count**2, functions * radial.size),
            ),
            "species": Block((count,), ("centre",), linear=True),
            "moments": Block((len(table.mapping),), ("basis function",), linear=True),
        }

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        level, min_dist = options["level"], options["min_dist"]
        table = moment_table(level)
        if min_dist is None:
            min_dist = 0.99 * cls.shortest_distance(data, cutoff)
        radial = Radial("RBChebyshev", options["radial_basis_size"], float(min_dist), float(cutoff), 1.0)

        # Scale the basis so that Σ_j Q_0, the largest density, is of order 1.
        probe = cls(data.species, replace(radial, size=1), moment_table(2), 2)
        ones = {name: np.ones(block.shape) for name, block in probe.blocks.items()}
        typical = float(np.sqrt(np.mean(probe.sample_densities(ones, data) ** 2)))
        return cls(data.species, replace(radial, scaling=1 / (typical or 1.0)), table, int(level))

    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        return self.unflatten(self.radial_start(rng))

    def guided_starts(self, data: Dataset, rng: np.random.Generator) -> list[Arrays]:
        """Functions that each reach further than the last suit compounds, and Chebyshev's polynomials suit alloys."""
        count, size = self.blocks["radial"].shape[2:]
        t, plain = np.polynomial.chebyshev.chebpts1(4 * size), np.eye(size)[np.arange(count) % size]
        shapes = ((1 - t[:, None]) / 2) ** (6 * np.linspace(1, 0, count) ** 1.7)
        arrays, widening = self.start(data, rng), np.polynomial.chebyshev.chebfit(t, shapes, size - 1).T
        return [{**arrays, "radial": each + (arrays["radial"] - plain) / 1000} for each in (widening, plain)]

    def describe(self) -> Description:
        return describe(self.radial, self.table, *map(self.indices, self.blocks))

    def without(self, arrays: Arrays, dropped: Indices) -> tuple[Self, Arrays]:
        kept = ~np.isin(self.indices("moments"), dropped)
        if not kept.any():
            raise InputError("an MTP needs at least one basis function")
        table, functions = self.table.keeping(kept)
        smaller = {"radial": arrays["radial"][:, :, functions], "moments": arrays["moments"][kept]}
        return type(self)(self.species, self.radial, table, None), {**arrays, **smaller}

    def settings(self) -> Settings:
        return Settings({"level": self.level, "radial": asdict(self.radial)}, self.table._asdict())

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        table, level = MomentTable(**settings.tables), settings.values["level"]
        table.validate()
        if not (level is None or isinstance(level, int)):
            raise InputError(f"the level is {level!r}, not a whole number")
        return cls(species, Radial(**settings.values["radial"]), table, level)

    def summary(self) -> Mapping[str, Any]:
        level = {"level": self.level} if self.level else {}
        return level | {"basis_functions": len(self.table.mapping), "radial_basis": self.radial.kind}

    @classmethod
    def read(cls, content: bytes, place: str, species: tuple[str, ...] | None) -> tuple[Self, Arrays]:
        file = read_mtp(content, place, species)
        return cls(file.species, file.radial, file.table, None), file.arrays

    def export(self, arrays: Arrays) -> str:
        return write_mtp(self.species, self.radial, self.table.in_waves(), arrays)

    def lammps_lines(self, file_name: str) -> list[str]:
        return [
            f"pair_style mlip load_from={file_name}  # with MLIP-3's interface",
            "pair_coeff * *",
            "# or, with the ML-MTP package (LAMMPS pull request 5023):",
            "# pair_style mtp",
            f"# pair_coeff * * {file_name} {' '.join(map(str, range(len(self.species))))}",
        ]
