"""The radial basis φ_b(r) = P_b(x²) · exp(−2 (1 − ρ²) / (1 − x²)), with x = r / cutoff.

ρ = min(0.8, min_distance / cutoff). P_b has degree b and a positive leading coefficient, and makes the φ_b
orthonormal on 0 ≤ x ≤ 1. Every derivative vanishes at the cutoff.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tnmlip.engine import RadialBasis, Real, exp, where

_NODES = 200  # of the quadrature, which is then exact to rounding
_LAST_EXPONENT = 100.0  # the envelope is zero beyond e⁻¹⁰⁰, so that it never underflows


def radial_basis(size: int, min_distance: float, cutoff: float, scale: float = 1.0) -> RadialBasis:
    """`scale` · φ_b for b < `size`, by the recurrence n_(b+1) φ_(b+1) = (x² − a_b) φ_b − n_b φ_(b−1).

    Stieltjes's procedure finds a_b and n_b: they make each function orthogonal to the last, and of norm 1.
    """
    decay = 2 * (1 - min(0.8, min_distance / cutoff) ** 2)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    squares, weights = ((nodes + 1) / 2) ** 2, weights / 2
    constants = [cutoff**-2, decay]
    previous, unscaled = np.zeros(_NODES), np.exp(-decay / (1 - squares))
    for _ in range(size):
        norm = np.sqrt(weights @ unscaled**2)
        current = unscaled / norm
        centre = weights @ (squares * current**2)
        previous, unscaled = current, (squares - centre) * current - norm * previous
        constants += [1 / norm, centre, norm]
    constants[2] *= scale  # of φ_0, which the others inherit
    return RadialBasis(_Recurrence(size), np.array([constants]))


@dataclass(frozen=True)
class _Recurrence:
    size: int

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        square, decay = r * r * constants[0], constants[1]
        inside = (1.0 - square) * _LAST_EXPONENT > decay
        unscaled = where(inside, exp(decay / where(inside, square - 1.0, -1.0)), 0.0)
        basis: list[Real] = [0.0]
        for first in range(2, 2 + 3 * self.size, 3):
            gain, centre, norm = (constants[first + offset] for offset in range(3))
            basis.append(gain * unscaled)
            unscaled = (square - centre) * basis[-1] - norm * basis[-2]
        return basis[1:]


def chebyshev_basis(size: int, min_distance: float, cutoff: float, scale: float) -> RadialBasis:
    """`scale` · T_b(t) · (1 − t)² for b < `size`, where t runs from −1 at `min_distance` to 1 at the cutoff."""
    width = cutoff - min_distance
    return RadialBasis(_Chebyshev(size), np.array([[scale, 2 / width, (cutoff + min_distance) / width]]))


@dataclass(frozen=True)
class _Chebyshev:
    size: int

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        t = constants[1] * r - constants[2]
        return _chebyshev_times(constants[0] * (1.0 - t) ** 2, t, self.size)


def bounded_basis(size: int, min_distance: float, cutoff: float, scale: float) -> RadialBasis:
    """`scale` · T_b(x) · (1 + x) for b < `size`. x falls from 1 at `min_distance` to −1 at the cutoff.

    It is level at both ends. So the functions are waves in about the logarithm of r, and constant further in.
    """
    middle = np.sqrt(min_distance * cutoff)
    return RadialBasis(_Waves(size), np.array([[scale, middle, (cutoff + middle) / (cutoff - middle)]]))


@dataclass(frozen=True)
class _Waves:
    size: int

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        s = constants[2] * (constants[1] - r) / (constants[1] + r)
        s = where(s < 1.0, where(s > -1.0, s, -1.0), 1.0)
        x = s * (1.5 - 0.5 * s * s)
        return _chebyshev_times(constants[0] * (1.0 + x), x, self.size)


def _chebyshev_times(first: Real, t: Real, size: int) -> list[Real]:
    basis, twice = [first, t * first], 2.0 * t
    while len(basis) < size:
        basis.append(twice * basis[-1] - basis[-2])
    return basis[:size]
