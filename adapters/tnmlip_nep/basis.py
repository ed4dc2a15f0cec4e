"""The functions of the distance: f_k = ½ (T_k(2 y² − 1) + 1) · sin²(π y / 2), with y = 1 − r / cutoff, and the wall."""

from dataclasses import dataclass
from math import factorial, pi
from typing import Any

from tnmlip.engine import Real, exp, shifted, where

_SINE = [(-1) ** k * (pi / 2) ** (2 * k + 1) / factorial(2 * k + 1) for k in range(10)]


@dataclass(frozen=True)
class Basis:
    """The constants are one over the cutoff of each set of functions, and then those of any wall."""

    sizes: tuple[int, ...]
    has_wall: bool

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        functions = [each for k, size in enumerate(self.sizes) for each in _functions(r * constants[k], size)]
        return [*functions, _wall(r, shifted(constants, len(self.sizes)))] if self.has_wall else functions


def _fade(y: Real) -> Real:
    """sin²(π y / 2) from 0 to 1, to rounding. The C library's sine would take one lane at a time."""
    series, square = 0.0, y * y
    for coefficient in reversed(_SINE):
        series = series * square + coefficient
    return series * series * square


def _functions(x: Real, size: int) -> list[Real]:
    y = where(x < 1.0, 1.0 - x, 0.0)
    half, twice = 0.5 * _fade(y), 4.0 * y * y - 2.0
    terms = [half, 0.5 * twice * half]
    while len(terms) < size:
        terms.append(twice * terms[-1] - terms[-2])
    return [each + half for each in terms[:size]]


def _wall(r: Real, constants: Any) -> Real:
    y = 1.0 - (r - constants[0]) * constants[1]
    screened = sum(constants[k] * exp(constants[k + 1] * r) for k in range(2, 10, 2))
    return screened / r * _fade(where(y < 1.0, where(y > 0.0, y, 0.0), 1.0))
