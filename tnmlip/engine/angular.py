"""Angular functions of the unit vector from a centre to its neighbour."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import factorial, prod, sqrt

from tnmlip.engine.codegen.lanes import Real


@dataclass(frozen=True)
class Monomials:
    """xᵃ yᵇ zᶜ for each (a, b, c) of `exponents`."""

    exponents: tuple[tuple[int, int, int], ...]

    def __call__(self, x: Real, y: Real, z: Real) -> list[Real]:
        @cache
        def monomial(a: int, b: int, c: int) -> Real:
            if c:
                return monomial(a, b, c - 1) * z
            if b:
                return monomial(a, b - 1, 0) * y
            return monomial(a - 1, 0, 0) * x if a else 1.0

        return [monomial(*exponent) for exponent in self.exponents]

    def combine(self, weights: Callable[[int], tuple[Real, Real]], *unit: Real) -> list[Real]:
        """With (g, h) = weights(a): the gradient of Σ g Y_a, and then Σ h Y_a.

        Horner's rule needs no monomial, and so keeps just a few values at a time.
        """

        def horner(members: list[int], axis: int) -> list[Real]:
            """That gradient, that sum, and Σ g Y_a, without the powers of later axes."""
            if axis < 0:
                both = [weights(member) for member in members]
                return [0.0, 0.0, 0.0, sum(h for _, h in both), sum(g for g, _ in both)]
            total: list[Real] = [0.0] * 5
            for power in range(max(self.exponents[member][axis] for member in members), -1, -1):
                alike = [member for member in members if self.exponents[member][axis] == power]
                added = horner(alike, axis - 1) if alike else [0.0] * 5
                added[axis] += total[-1]
                total = [old * unit[axis] + new for old, new in zip(total, added, strict=True)]
            return total

        return horner(list(range(len(self.exponents))), 2)[:4]


@dataclass(frozen=True)
class Harmonics:
    """Real spherical harmonics with mean square 1, so Y_00 = 1. Y_lm is number l² + l + m.

    With the complex harmonics in the same normalisation and Condon and Shortley's phase, and for m > 0,
    Y_lm and Y_l,−m are (−1)ᵐ √2 times the real and the imaginary part of the complex Y_lm.
    """

    max_degree: int

    def __call__(self, x: Real, y: Real, z: Real) -> list[Real]:
        harmonics: list[Real] = [0.0] * (self.max_degree + 1) ** 2
        cosine, sine = 1.0, 0.0  # of (x + iy)ᵐ
        for m in range(self.max_degree + 1):
            for degree, legendre in self._legendre(m, z).items():
                harmonics[degree * (degree + 1) - m] = legendre * sine
                harmonics[degree * (degree + 1) + m] = legendre * cosine
            cosine, sine = cosine * x - sine * y, sine * x + cosine * y
        return harmonics

    def combine(self, weights: Callable[[int], tuple[Real, Real]], x: Real, y: Real, z: Real) -> list[Real]:
        """As for `Monomials`, by Horner's rule in x + iy. P_l,m+1 is the derivative of P_lm."""
        sums: list[tuple[Real, Real]] = [(0.0, 0.0)] * 4  # of g Y by x + iy, of g Y, of g Y by z, and of h Y
        above: dict[int, Real] = {}
        for m in range(self.max_degree, -1, -1):
            added, own = [list(sums[1]), [0.0, 0.0], [0.0, 0.0], [0.0, 0.0]], self._legendre(m, z)
            for degree, legendre in own.items():
                slope = above.get(degree, 0.0) * (_norm(degree, m) / _norm(degree, min(m + 1, degree)))
                for part, order in enumerate([m, -m] if m else [0]):
                    g, h = weights(degree * (degree + 1) + order)
                    for row, term in enumerate((g * legendre, g * slope, h * legendre), 1):
                        added[row][part] += term
            sums = [
                (a * x + b * y + c, b * x - a * y + d) for (a, b), (c, d) in zip(sums, added, strict=True)
            ]
            above = own
        return [*sums[0], sums[2][0], sums[3][0]]

    def _legendre(self, m: int, z: Real) -> dict[int, Real]:
        """P_lm(z) / (1 − z²)^(m/2) for each degree l, normalised."""
        found: dict[int, Real] = {m: _norm(m, m) * prod(range(1, 2 * m, 2))}
        for degree in range(m + 1, self.max_degree + 1):
            scale = _norm(degree, m) / (degree - m)
            found[degree] = scale * (2 * degree - 1) / _norm(degree - 1, m) * z * found[degree - 1]
            if degree > m + 1:
                found[degree] -= scale * (degree + m - 1) / _norm(degree - 2, m) * found[degree - 2]
        return found


def _norm(degree: int, m: int) -> float:
    return sqrt((2 if m else 1) * (2 * degree + 1) * factorial(degree - m) / factorial(degree + m))
