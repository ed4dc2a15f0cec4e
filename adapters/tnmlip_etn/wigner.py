"""Wigner 3-j symbols for the engine's real spherical harmonics."""

from functools import cache

import numpy as np

from tnmlip.arrays import Array
from tnmlip.engine import Harmonics


def couples(first: int, second: int, third: int) -> bool:
    """Whether three degrees have an invariant under rotations and reflections."""
    return abs(first - second) <= third <= first + second and (first + second + third) % 2 == 0


@cache
def wigner_3j(first: int, second: int, third: int) -> Array:
    """W[l₁ + m₁, l₂ + m₂, l₃ + m₃] for three degrees that couple. Its squares add up to 1.

    The integral of Y_l₁m₁ Y_l₂m₂ Y_l₃m₃ over the sphere is a positive multiple of W[m₁, m₂, m₃] · W[0, 0, 0],
    and W[0, 0, 0] has the sign (−1)^((l₁ + l₂ + l₃) / 2). The quadrature below is exact for it.
    """
    degrees, total = (first, second, third), first + second + third
    heights, weights = np.polynomial.legendre.leggauss(total // 2 + 1)
    z, angle = np.meshgrid(heights, np.linspace(0, 2 * np.pi, total + 1, endpoint=False), indexing="ij")
    radius = np.sqrt(1 - z**2)
    values = Harmonics(max(degrees))(radius * np.cos(angle), radius * np.sin(angle), z)
    harmonics = np.stack([value + 0 * z for value in values])
    factors = (harmonics[degree**2 : (degree + 1) ** 2] for degree in degrees)
    integral = np.einsum("azp,bzp,czp,z->abc", *factors, weights)
    symbol = (-1) ** (total // 2) * integral / np.linalg.norm(integral)
    symbol[np.abs(symbol) < 1e-12] = 0.0
    symbol.flags.writeable = False
    return symbol


def clebsch_gordan(first: int, second: int, third: int) -> Array:
    """√(2 l₃ + 1) W, whose output has the mean square of a product of its inputs."""
    return np.sqrt(2 * third + 1) * wigner_3j(first, second, third)
