"""The ACE adapter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from ase.data import atomic_numbers

from tnmlip import InputError
from tnmlip.adapter import Block, Costs, EnginePotential, Prior, Settings
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, Frame, Pairs
from tnmlip.engine import Description
from tnmlip_ace.basis import invariant_functions
from tnmlip_ace.bond import CUTOFF_RANGE, Bond
from tnmlip_ace.describe import describe
from tnmlip_ace.embedding import SiteEnergy
from tnmlip_ace.expansion import Expansion
from tnmlip_ace.fields import Fields
from tnmlip_ace.matrices import Matrices, Pair
from tnmlip_ace.options import OPTIONS, Choices
from tnmlip_ace.pruning import by_whole_functions, keep_functions
from tnmlip_ace.reader import YaceFile, read_yace
from tnmlip_ace.short_range import ShortRange
from tnmlip_ace.writer import write_yace
from tnmlip_ace.zbl import LEAST_LAMMPS, VERSION_NOTE, with_zbl


class ACE(EnginePotential):
    """E_i = species[z_i] + F(Σ weights[α] · B_α), the B_α being invariant products of Σ_j R_nl(r) Y_lm(u)."""

    name = "ace"
    suffixes = (".yace",)
    exports_core = True
    options = OPTIONS
    check_options: ClassVar[Mapping[str, Any]] = {"n_max": (2, 1), "l_max": (1, 2), "radial_basis_size": 4}

    def __init__(
        self, species: tuple[str, ...], expansion: Expansion, matrices: Matrices, min_distance: float
    ) -> None:
        self.species, self.expansion, self.matrices = species, expansion, matrices
        self._short_range = ShortRange(species, expansion)
        self.cutoff, self.min_distance = expansion.cutoff, min_distance
        linear = all(site.linear for site in expansion.sites)
        self.blocks = matrices.blocks(species, expansion) | {
            "species": Block((len(species),), ("centre",), linear=True),
            "weights": Block((expansion.weight_count,), ("basis function",), linear=linear),
        }

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        count = len(data.species)
        n_max, l_max, size, folding = Choices.of(options, count)
        cutoff = Fields({"cutoff": float(cutoff)}, "a new ACE").number("cutoff", *CUTOFF_RANGE)
        shortest = cls.shortest_distance(data, cutoff)
        bond = Bond("ChebExpCos", size, max(n_max), max(l_max), cutoff, stretch=1.0)
        bonds, sites, matrices = [[bond] * count] * count, [SiteEnergy()] * count, Matrices(folding)

        # Scale the basis functions as if the densities Σ_j g_n that a fit starts from were of order 1.
        pair_terms = invariant_functions(count, max(n_max), (), (), 1.0)
        probe = cls(data.species, Expansion(bonds, sites, pair_terms), matrices, shortest)
        densities = probe.sample_densities(probe.unflatten(np.zeros(probe.parameter_count)), data)
        typical = float(np.sqrt(np.mean(densities**2)))
        expansion = Expansion(
            bonds, sites, invariant_functions(count, size, n_max, l_max, 1 / (typical or 1))
        )
        expansion.check_size("a new ACE")
        return cls(data.species, expansion, matrices, 0.99 * shortest)

    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        _, n_count, l_count = self.expansion.radial_shape
        return self.unflatten(self.radial_start(rng, [n for n in range(n_count) for _ in range(l_count)]))

    def describe(self) -> Description:
        return self._describe(self.expansion)

    def describe_with_core(self, trusted: Array) -> Description:
        return self._describe(self._with_zbl(trusted))

    def _with_zbl(self, trusted: Array) -> Expansion:
        return replace(self.expansion, bonds=with_zbl(self.expansion.bonds, trusted))

    def _describe(self, expansion: Expansion) -> Description:
        radial = self.matrices.indices(expansion)
        return describe(self.species, expansion, radial, self.indices("species"), self.indices("weights"))

    def with_core(self, trusted: Array | None, floors: Array | None = None) -> Self:
        if trusted is not None and any(
            bond.has_core or bond.inner_cutoff for bond in self.expansion.distinct_bonds
        ):
            raise InputError("--core zbl: this ACE has a core of its own, which it keeps; leave --core out")
        if floors is not None:
            raise InputError("PACE's core has no floors")
        return super().with_core(trusted)

    def prior(self, arrays: Arrays, data: Dataset) -> Prior:
        """The engine's prior, measured on the data's structures with their elements drawn at random.

        The functions of a pair that is only seen near the cutoff, as two cations are, nearly vanish on the
        data. Measured there their weights would be free, and wild for a pair that is a little closer. A file
        with an inner cutoff is not meant for such structures, and keeps the real ones.
        """
        if not any(bond.inner_cutoff for bond in self.expansion.distinct_bonds):
            rng, numbers = np.random.default_rng(0), [atomic_numbers[symbol] for symbol in self.species]
            mixed = (replace(frame, numbers=rng.choice(numbers, len(frame))) for frame in data)
            data = Dataset(mixed, self.species)
        return super().prior(arrays, data)

    def costs(self, data: Dataset) -> Costs:
        return by_whole_functions(super().costs(data), self.expansion, self.slices["weights"].start)

    def without(self, arrays: Arrays, dropped: Indices) -> tuple[Self, Arrays]:
        kept = ~np.isin(self.indices("weights"), dropped)
        if not kept.any():
            raise InputError("an ACE needs at least one function")
        expansion, radial = keep_functions(self.expansion, self._by_pair(arrays), kept)
        potential = type(self)(self.species, expansion, self.matrices, self.min_distance)
        return potential, potential._arrays(radial, arrays["species"], arrays["weights"][kept])

    def _by_pair(self, arrays: Arrays) -> dict[Pair, Array]:
        vector = self.flatten(arrays)
        return {pair: vector[indices] for pair, indices in self.matrices.indices(self.expansion).items()}

    def _arrays(self, radial: Mapping[Pair, Array], constants: Array, weights: Array) -> Arrays:
        vector = np.zeros(self.parameter_count)
        for pair, indices in self.matrices.indices(self.expansion).items():
            vector[indices] = radial[pair]
        return self.unflatten(vector) | {"species": constants, "weights": weights}

    def widened(self, species: tuple[str, ...], like: Indices) -> Self:
        raise InputError("an ACE has basis functions of its own for each element, so it cannot gain one")

    def check_pairs(self, frame: Frame, types: Indices, pairs: Pairs) -> None:
        self._short_range.check(frame, types, pairs)

    @property
    def checked_distance(self) -> float:
        return self._short_range.reach

    def settings(self) -> Settings:
        settings = self.expansion.settings()
        values = {**settings.values, **self.matrices.fields(), "min_distance": self.min_distance}
        return Settings(values, settings.tables)

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        place = "the ACE's settings"
        expansion = Expansion.from_settings(len(species), settings, place)
        fields = Fields(settings.values, place)
        min_distance = fields.number("min_distance", 0, expansion.cutoff)
        return cls(species, expansion, Matrices.parse(fields, expansion), min_distance)

    def summary(self) -> Mapping[str, Any]:
        expansion = self.expansion
        size, n_count, l_count = expansion.radial_shape
        return {
            "order": max(len(function.channels) for function in expansion.functions),
            "n_max": n_count,
            "l_max": l_count - 1,
            "basis_functions": len({function.first_weight for function in expansion.functions}),
            "radial_basis": ", ".join(sorted({bond.kind for bond in expansion.distinct_bonds})),
            "radial_basis_size": size,
            "embedding": ", ".join(sorted({"linear" if s.linear else s.kind for s in expansion.sites})),
            "folding": self.matrices.folding,
        }

    @classmethod
    def read(cls, content: bytes, place: str, species: tuple[str, ...] | None) -> tuple[Self, Arrays]:
        """The file names its elements, so `species` is not needed."""
        file = read_yace(content, place)
        expansion, matrices = file.expansion, Matrices.found(file.expansion, file.radial)
        min_distance = min(bond.inner_cutoff for bond in expansion.distinct_bonds)
        potential = cls(file.species, expansion, matrices, min_distance)
        return potential, potential._arrays(file.radial, file.constants, file.weights)

    def export(self, arrays: Arrays) -> str:
        radial = self._by_pair(arrays)
        expansion = self.expansion if self.core is None else self._with_zbl(self.core)
        return write_yace(YaceFile(self.species, expansion, radial, arrays["species"], arrays["weights"]))

    def lammps_lines(self, file_name: str) -> list[str]:
        # KOKKOS, which runs PACE on graphics cards, refuses the default evaluator, which is the faster on CPUs
        style = 'if "$(is_active(package,kokkos))" then "pair_style pace product" else "pair_style pace"'
        lines = [style, f"pair_coeff * * {file_name} {' '.join(self.species)}"]
        if self.core is not None or self.expansion.has_zbl:
            lines.append(f"""if "$(version) < {LEAST_LAMMPS}" then "print '{VERSION_NOTE}'" "quit 1\"""")
        return lines
