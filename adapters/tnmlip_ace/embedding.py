"""E_i = P(core) · Σ_p weight_p · F(ρ_p, exponent_p) + core, the ρ_p being sums of basis functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tnmlip.engine import Embedding, Real, exp, power, where
from tnmlip_ace.fields import Fields
from tnmlip_ace.radial import switch

KINDS = ("FinnisSinclairShiftedScaled", "FinnisSinclair")
MAX_DENSITIES = 16
_LINEAR = "linear"
_SHARPNESS = 1e6  # FinnisSinclair turns linear below a density of about its inverse


@dataclass(frozen=True)
class SiteEnergy:
    """The embedding of one species. The defaults give the linear ACE, E_i = ρ.

    Attributes:
        kind: The family of F, which is about sign(ρ) · |ρ|^exponent but has a finite slope at zero.
        core_cutoff, core_width: P falls from 1 to 0 as the core repulsion rises by the width to the cutoff.
    """

    kind: str = KINDS[0]
    weights: tuple[float, ...] = (1.0,)
    exponents: tuple[float, ...] = (1.0,)
    core_cutoff: float = 100000.0
    core_width: float = 250.0

    @property
    def shapes(self) -> list[str]:
        """The family of each F. With exponent 1, both are F(ρ) = ρ."""
        return [_LINEAR if abs(exponent - 1) < 1e-10 else self.kind for exponent in self.exponents]

    @property
    def linear(self) -> bool:
        return set(self.shapes) == {_LINEAR}

    @classmethod
    def parse(cls, fields: Fields) -> Self:
        kind, count = fields.choice("npoti", KINDS), fields.whole("ndensity", 1, MAX_DENSITIES)
        parameters = fields.numbers("FS_parameters", 2 * count)
        if not all(0.01 <= exponent <= 100 for exponent in parameters[1::2]):
            raise fields.error("FS_parameters", "every second number is an exponent, from 0.01 to 100")
        core = fields.number("rho_core_cutoff"), fields.number("drho_core_cutoff", 0)
        return cls(kind, tuple(parameters[::2]), tuple(parameters[1::2]), *core)

    def padded(self, densities: int) -> Self:
        """The same energy, with unused densities added to make up that number."""
        unused = densities - len(self.weights)
        return replace(
            self, weights=self.weights + (0.0,) * unused, exponents=self.exponents + (1.0,) * unused
        )

    def fields(self) -> dict[str, Any]:
        """The inverse of `parse`."""
        return {
            "ndensity": len(self.weights),
            "FS_parameters": [x for pair in zip(self.weights, self.exponents, strict=True) for x in pair],
            "npoti": self.kind,
            "rho_core_cutoff": self.core_cutoff,
            "drho_core_cutoff": self.core_width,
        }


def embedding(sites: Sequence[SiteEnergy], *, core: bool, switched: bool) -> Embedding | None:
    """One formula for all species: each gives no weight to the terms that only others have.

    Args:
        core: Whether the polynomial has one more output, the core repulsion.
        switched: Whether P applies. If not, a core is ZBL's, and its share of the energy is a further output.
    """
    terms = sorted({term for site in sites for term in enumerate(site.shapes)})
    rows = []
    for site in sites:
        row = [site.core_cutoff, site.core_width] if switched else [1.0, 0.0]
        own = dict(zip(enumerate(site.shapes), zip(site.weights, site.exponents, strict=True), strict=True))
        rows.append(row + [value for term in terms for value in own.get(term, (0.0, 0.5))])
    constants = np.array(rows)
    plain = (constants[:, 0] >= constants[:, 1]).all() and (constants[:, 2] == 1).all()
    if terms == [(0, _LINEAR)] and plain and not core:
        return None
    return Embedding(_Formula(tuple(terms), core, core and not switched), constants)


@dataclass(frozen=True)
class _Formula:
    """The constants are P's cutoff and width, then a weight and an exponent for each (density, shape)."""

    terms: tuple[tuple[int, str], ...]
    core: bool
    blended: bool

    def __call__(self, outputs: Sequence[Real], constants: Any) -> Real:
        energy = sum(
            constants[2 + 2 * term] * _embed(shape, outputs[density], constants[3 + 2 * term])
            for term, (density, shape) in enumerate(self.terms)
        )
        if self.blended:
            return energy + outputs[-1] * (outputs[-2] - energy)
        core = outputs[-1] if self.core else 0.0
        return switch(core, constants[0], constants[1]) * energy + core


def _embed(shape: str, rho: Real, exponent: Real) -> Real:
    if shape == _LINEAR:
        return rho
    sign = where(rho < 0.0, -1.0, 1.0)
    size = sign * rho
    if shape == "FinnisSinclair":
        near_zero = exp(-((_SHARPNESS * size) ** 3))
        curved = power(where(size > 1e-12, size, 1e-12), exponent)
        straight = power(_SHARPNESS, 1.0 - exponent) * size
        return sign * ((1.0 - near_zero) * curved + near_zero * straight)
    shift, decay = power(exponent, 1.0 / (1.0 - exponent)), exp(-size)
    return sign * (power(size + shift * decay, exponent) - shift / exponent * decay)
