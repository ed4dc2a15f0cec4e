"""The functional form of an ACE, whether it was made here or read from a file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tnmlip import InputError, limits
from tnmlip.adapter import Settings
from tnmlip_ace.bond import Bond
from tnmlip_ace.embedding import SiteEnergy
from tnmlip_ace.fields import Fields
from tnmlip_ace.functions import Function, pack, unpack

MAX_SPLINE_NUMBERS = 2**27
MAX_REAL_PRODUCTS = 20_000_000


@dataclass(frozen=True, eq=False)
class Expansion:
    """All that a `.yace` file holds, but for the elements' names and the fitted parameters.

    Attributes:
        bonds: By centre, then neighbour.
        sites: The embedding of each species.
        spline_step: In Å.
    """

    bonds: Sequence[Sequence[Bond]]
    sites: Sequence[SiteEnergy]
    functions: Sequence[Function]
    spline_step: float = 0.001

    @cached_property
    def distinct_bonds(self) -> list[Bond]:
        return list(dict.fromkeys(bond for row in self.bonds for bond in row))

    @property
    def cutoff(self) -> float:
        return max(bond.cutoff for bond in self.distinct_bonds)

    @property
    def radial_shape(self) -> tuple[int, int, int]:
        """The (basis, n, l) that holds every pair's coefficients."""
        size, n_count, l_count = map(max, zip(*(bond.shape for bond in self.distinct_bonds), strict=True))
        return size, max(n_count, 1), l_count

    @property
    def inner_kind(self) -> str:
        return self.bonds[0][0].inner_kind

    @property
    def has_zbl(self) -> bool:
        return self.inner_kind == "zbl" and any(bond.has_core for bond in self.distinct_bonds)

    @property
    def weight_count(self) -> int:
        return max(function.weights.stop for function in self.functions)

    def check_size(self, place: str) -> None:
        """Raise `InputError` if it is empty, or too large to be sound."""
        counts = Counter(function.centre for function in self.functions)
        if not 0 < max(counts.values(), default=0) <= limits.MAX_BASIS_SIZE:
            raise InputError(
                f"{place}, functions: there must be one, and at most {limits.MAX_BASIS_SIZE} for an element"
            )
        products = sum(
            int((2 ** np.count_nonzero(function.ms, axis=1)).sum()) * function.couplings.shape[1]
            for function in self.functions
        )
        if products > MAX_REAL_PRODUCTS:
            raise InputError(
                f"{place}, functions: they are over the limit of {MAX_REAL_PRODUCTS} real products"
            )
        numbers = len(self.distinct_bonds) * 2 * (self.radial_shape[0] + 1) * self.cutoff
        finest, coarsest = numbers / MAX_SPLINE_NUMBERS, min(b.cutoff for b in self.distinct_bonds) / 2
        if not finest <= self.spline_step <= coarsest:
            raise InputError(
                f"{place}, deltaSplineBins: it is {self.spline_step:g}; these bonds allow {finest:.2g} to "
                f"{coarsest:.2g} Å, and 0.001 is usual"
            )

    def settings(self) -> Settings:
        """The fields have their names in `.yace`, and `pair_bonds` says which of `bonds` each pair has."""
        number = {bond: index for index, bond in enumerate(self.distinct_bonds)}
        values = {
            "deltaSplineBins": self.spline_step,
            "embeddings": [site.fields() for site in self.sites],
            "bonds": [bond.fields() for bond in self.distinct_bonds],
            "pair_bonds": [number[bond] for row in self.bonds for bond in row],
        }
        return Settings(values, pack(self.functions))

    @classmethod
    def from_settings(cls, species_count: int, settings: Settings, place: str) -> Self:
        fields = Fields(settings.values, place)
        sites = [SiteEnergy.parse(site) for site in fields.sections("embeddings")]
        if len(sites) != species_count:
            raise fields.error("embeddings", f"there are {len(sites)} for {species_count} species")
        distinct = [Bond.parse(bond) for bond in fields.sections("bonds")]
        numbers = fields.wholes("pair_bonds", species_count**2)
        if set(numbers) != set(range(len(distinct))):
            raise fields.error("pair_bonds", f"it must name each of the {len(distinct)} bonds, and no other")
        bonds = bond_table([distinct[number] for number in numbers], species_count, distinct[-1].inner_kind)
        functions = unpack(settings.tables, [len(site.weights) for site in sites], place)
        for number, function in enumerate(functions, 1):
            function.check(bonds[function.centre], f"{place}, function {number}")
        expansion = cls(bonds, sites, functions, fields.number("deltaSplineBins"))
        expansion.check_size(place)
        return expansion


def bond_table(bonds: Sequence[Bond], species_count: int, inner_kind: str) -> list[list[Bond]]:
    """Rows of bonds from a flat list. PACE applies one kind of inner cutoff to all pairs."""
    alike = [replace(bond, inner_kind=inner_kind) for bond in bonds]
    return [alike[first : first + species_count] for first in range(0, len(alike), species_count)]
