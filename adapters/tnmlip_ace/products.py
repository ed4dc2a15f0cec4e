"""Turns sums of complex products into a short real program.

Each function becomes a real polynomial, and that is factored by Horner's rule, lowest l first. Every factor
is normalised and looked up before it is built, so functions share their partial couplings: ρ·(A_1·A_1) costs
one product once A_1·A_1 exists, and all the A_1·(A_1 ⊗ A_2)_1 with the same inner pair cost three each.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from math import sqrt

from tnmlip.engine import Polynomial

RealPolynomial = dict[tuple[int, ...], float]
"""The coefficient of each monomial, which is a sorted tuple of variables."""

_ROUNDING = 1e-14
_DIGITS = 12


def real_polynomial(
    middles: Sequence[int], ms: Sequence[Sequence[int]], couplings: Sequence[float]
) -> RealPolynomial:
    """Σ_c couplings[c] · Re Π_t A_t,ms[c][t], where the real density (t, m) is variable middles[t] + m."""
    total: RealPolynomial = defaultdict(float)
    for combination, coupling in zip(ms, couplings, strict=True):
        for real_ms, factor in _real_part(tuple(combination)):
            total[tuple(sorted(map(int.__add__, middles, real_ms)))] += coupling * factor
    noise = _ROUNDING * max(map(abs, couplings))
    return {monomial: value for monomial, value in total.items() if abs(value) > noise}


@lru_cache(maxsize=4096)
def _real_part(ms: tuple[int, ...]) -> list[tuple[tuple[int, ...], float]]:
    """Re Π A_m in real densities a, with A_m = (−1)ᵐ (a_m + i a_−m)/√2 and A_−m = (a_m − i a_−m)/√2."""
    terms: list[tuple[tuple[int, ...], complex]] = [((), 1.0)]
    for m in ms:
        size = (-1) ** max(m, 0) / sqrt(2)
        parts = [(abs(m), size + 0j), (-abs(m), size * (1j if m > 0 else -1j))] if m else [(0, 1 + 0j)]
        terms = [((*real_ms, real_m), factor * part) for real_ms, factor in terms for real_m, part in parts]
    return [(real_ms, factor.real) for real_ms, factor in terms if factor.real]


class SharedProducts:
    """Adds real polynomials to a program, each distinct one just once.

    Args:
        densities: The number of each variable's density.
    """

    def __init__(self, program: Polynomial, densities: Sequence[int]) -> None:
        self._program, self._densities = program, densities
        self._slots: dict[object, int] = {}

    def add(self, polynomial: RealPolynomial) -> tuple[float, int]:
        """(factor, slot), whose product is the polynomial. It must be homogeneous and not zero."""
        terms = sorted(polynomial.items())
        first, leading = terms[0]
        if len(terms) == 1 and len(first) < 2:
            return leading, self._slot(first[0]) if first else self._program.ONE
        scale = max(map(abs, polynomial.values())) * (1 if leading > 0 else -1)
        key = tuple((monomial, round(value / scale, _DIGITS)) for monomial, value in terms)
        if key not in self._slots:
            cofactors: dict[int, RealPolynomial] = defaultdict(dict)
            for monomial, value in terms:
                cofactors[monomial[0]][monomial[1:]] = value / scale
            products = [(*self.add(rest), self._slot(variable)) for variable, rest in cofactors.items()]
            self._slots[key] = self._program.sum(products)
        return scale, self._slots[key]

    def _slot(self, variable: int) -> int:
        return self._program.density(self._densities[variable])
