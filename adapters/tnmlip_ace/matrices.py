"""Which radial matrix each pair of species has, and how the matrices form blocks of parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np

from tnmlip.adapter import Block
from tnmlip.arrays import Array, Indices
from tnmlip_ace.expansion import Expansion
from tnmlip_ace.fields import Fields

FOLDINGS = ("pair", "joint")
_AXES = ("basis", "n", "l")

Pair = tuple[int, int]


@dataclass(frozen=True)
class Matrices:
    """A-B and B-A share one matrix of radial coefficients, unless a file tells them apart.

    Attributes:
        folding: "pair" makes each matrix a block, and "joint" stacks them all into one.
        unsymmetric: The pairs (a, b) with a > b that have a matrix of their own.
    """

    folding: str
    unsymmetric: frozenset[Pair] = frozenset()

    @classmethod
    def found(cls, expansion: Expansion, coefficients: Mapping[Pair, Array]) -> Self:
        """Pair by pair, shared wherever a file's bonds and coefficients are equal."""
        unlike = {
            (a, b) for a, b in coefficients if not np.array_equal(coefficients[a, b], coefficients[b, a])
        }
        return cls("pair", frozenset((a, b) for a, b in unlike | _unlike_bonds(expansion) if a > b))

    @classmethod
    def parse(cls, fields: Fields, expansion: Expansion) -> Self:
        listed = fields.numbers("unsymmetric", len(fields.items("unsymmetric")), 2)
        pairs = set(zip(listed[::2], listed[1::2], strict=True))
        possible = {(a, b) for a in range(len(expansion.sites)) for b in range(a)}
        if not _unlike_bonds(expansion) <= pairs <= possible:
            raise fields.error(
                "unsymmetric", "it must list pairs [a, b] with a > b, and all with unlike bonds"
            )
        folding = fields.choice("folding", FOLDINGS)
        if folding == "joint" and {bond.shape for bond in expansion.distinct_bonds} != {
            expansion.radial_shape
        }:
            raise fields.error("folding", "joint needs radial matrices of one shape")
        return cls(folding, frozenset(pair for pair in possible if pair in pairs))

    def fields(self) -> dict[str, Any]:
        """The inverse of `parse`."""
        return {"folding": self.folding, "unsymmetric": sorted(map(list, self.unsymmetric))}

    def blocks(self, species: tuple[str, ...], expansion: Expansion) -> dict[str, Block]:
        owners = self._owners(expansion)
        if self.folding == "joint":
            count, shape = len(owners), expansion.radial_shape
            return {
                "radial": Block((count, *shape), ("pair", *_AXES), radial=True, folding=(count, prod(shape)))
            }
        shapes = {f"radial_{species[a]}_{species[b]}": expansion.bonds[a][b].shape for a, b in owners}
        return {
            name: Block(shape, _AXES, radial=True, folding=(shape[0], prod(shape[1:])))
            for name, shape in shapes.items()
            if prod(shape)  # with nradmax 0 a pair has only functions of order 1
        }

    def indices(self, expansion: Expansion) -> dict[Pair, Indices]:
        """Each ordered pair's indices into θ, shape (basis, n, l). The radial blocks come first in θ."""
        indices, first = {}, 0
        for a, b in self._owners(expansion):
            shape = expansion.bonds[a][b].shape
            indices[a, b] = first + np.arange(prod(shape)).reshape(shape)
            first += prod(shape)
        species = range(len(expansion.sites))
        return {(a, b): indices[(a, b) if (a, b) in indices else (b, a)] for a in species for b in species}

    def _owners(self, expansion: Expansion) -> list[Pair]:
        species = range(len(expansion.sites))
        return [(a, b) for a in species for b in species if a <= b or (a, b) in self.unsymmetric]


def _unlike_bonds(expansion: Expansion) -> set[Pair]:
    bonds = expansion.bonds
    return {(a, b) for a in range(len(bonds)) for b in range(a) if bonds[a][b] != bonds[b][a]}
