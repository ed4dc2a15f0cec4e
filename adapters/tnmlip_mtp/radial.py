"""MLIP's radial bases."""

from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np

from tnmlip import InputError
from tnmlip.engine import RadialBasis, Real, exp, where
from tnmlip_mtp.table import MAX_RADIAL_BASIS

KINDS = ("RBChebyshev", "RBChebyshev_repuls", "RBTaylor", "BChebyshev", "BChebyshev_repuls")


@dataclass(frozen=True)
class Radial:
    """Q_n(r) = scaling · T_n(x) · (r − max_dist)² for RBChebyshev, x mapping [min_dist, max_dist] to [−1, 1].

    BChebyshev lacks the last factor, and RBTaylor is scaling · rⁿ. A `_repuls` kind stays constant below
    min_dist, where RBChebyshev_repuls adds a fixed repulsion.
    """

    kind: str
    size: int
    min_dist: float
    max_dist: float
    scaling: float

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"radial_basis_type {self.kind} is not supported, only {', '.join(KINDS)}")
        if not isinstance(self.size, int | np.integer) or not 0 < self.size <= MAX_RADIAL_BASIS:
            raise InputError(
                f"radial_basis_size is {self.size}; it must be a whole number from 1 to {MAX_RADIAL_BASIS}"
            )
        if not (0 <= self.min_dist < self.max_dist and isfinite(self.max_dist) and isfinite(self.scaling)):
            raise InputError(
                f"min_dist {self.min_dist:g} must be below the cutoff {self.max_dist:g} and not negative, "
                f"and scaling {self.scaling:g} finite"
            )

    @property
    def repulsive(self) -> bool:
        """Whether `basis` ends with an extra function, the repulsion."""
        return self.kind == "RBChebyshev_repuls"

    def basis(self) -> RadialBasis:
        width = self.max_dist - self.min_dist
        constants = [
            self.scaling,
            self.min_dist,
            self.max_dist,
            2 / width,
            (self.min_dist + self.max_dist) / width,
        ]
        return RadialBasis(_Formula(self.kind, int(self.size)), np.array([constants]))


@dataclass(frozen=True)
class _Formula:
    kind: str
    size: int

    def __call__(self, distance: Real, constants: Any) -> list[Real]:
        scaling, min_dist, max_dist, slope, shift = (constants[index] for index in range(5))
        if self.kind == "RBTaylor":
            return [scaling * distance**n for n in range(self.size)]
        r = where(distance < min_dist, min_dist, distance) if self.kind.endswith("_repuls") else distance
        x = slope * r - shift
        first = scaling * (r - max_dist) ** 2 if self.kind.startswith("RB") else scaling
        basis, twice = [first, x * first], 2.0 * x
        while len(basis) < self.size:
            basis.append(twice * basis[-1] - basis[-2])
        basis = basis[: self.size]
        if self.kind == "RBChebyshev_repuls":
            repulsion = 1e4 * (exp(10.0 * (1.0 - distance)) - exp(10.0 * (1.0 - min_dist)))
            basis.append(where(distance < min_dist, repulsion, 0.0))
        return basis
