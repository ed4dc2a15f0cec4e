"""An MTP in the engine's terms."""

from collections import defaultdict
from contextlib import suppress
from functools import cache

import numpy as np

from tnmlip.arrays import Indices
from tnmlip.engine import Description, Monomials, Polynomial
from tnmlip_mtp.harmonic import Moment, NotInvariantError, harmonic_basis
from tnmlip_mtp.radial import Radial
from tnmlip_mtp.table import MomentTable

Terms = list[tuple[float, int, int]]
_LONG_TABLES = range(1000, 500_000)  # rows. Harmonics gain nothing below level 18.


def describe(
    radial: Radial, table: MomentTable, coefficients: Indices, constants: Indices, weights: Indices
) -> Description:
    """The last three arguments are the indices of the radial, species and moment coefficients."""
    basic: list[Moment] = [tuple(row) for row in table.basic.tolist()]
    summed = _summed_moments(basic)
    if radial.repulsive:
        summed.append((table.function_count + radial.size, 0, 0, 0))
        coefficients = np.pad(coefficients, [(0, 0), (0, 0), (0, 0), (0, 1)], constant_values=-1)

    shared, terms = _energy(table, basic, summed, weights.tolist())
    if radial.repulsive:
        terms.append((1.0, shared.density(len(summed) - 1), shared.ONE))
    shared.outputs = [shared.sum(terms)]

    exponents = sorted({moment[1:] for moment in summed})
    return Description(
        cutoff=radial.max_dist,
        basis=radial.basis(),
        coefficients=coefficients,
        angular=Monomials(tuple(exponents)),
        densities=[(moment[0], exponents.index(moment[1:])) for moment in summed],
        polynomials=[shared] * len(constants),
        offsets=constants,
    )


def _summed_moments(basic: list[Moment]) -> list[Moment]:
    """The moments to sum over neighbours.

    As z² = 1 − x² − y² for a unit vector, those with z to the power 0 or 1 give all the rest. At level 14
    they are 57 of 81, and at level 20 165 of 295.
    """
    reduced = {
        (mu, a + 2 * i, b + 2 * j, c % 2)
        for mu, a, b, c in set(basic)
        for i in range(c // 2 + 1)
        for j in range(c // 2 + 1 - i)
    }
    return sorted(reduced if len(reduced) < len(set(basic)) else set(basic))


def _energy(
    table: MomentTable, basic: list[Moment], summed: list[Moment], weights: list[int]
) -> tuple[Polynomial, Terms]:
    """The terms of the energy, by the table's own products or by harmonics, whichever are fewer."""
    own = Polynomial(len(summed))
    scalars = _scalars(own, table, basic, summed)
    with suppress(NotInvariantError):
        if len(table.times) in _LONG_TABLES:
            harmonic, users = Polynomial(len(summed)), defaultdict(list)
            functions = harmonic_basis(harmonic, table, summed)
            if len(harmonic.terms) < len(own.terms):
                for index, shares in zip(weights, functions, strict=True):
                    for share, invariant in shares:
                        users[invariant].append((share, harmonic.weight(index), harmonic.ONE))
                return harmonic, [(1.0, harmonic.sum(each), invariant) for invariant, each in users.items()]
    return own, [(1.0, own.weight(index), slot) for index, slot in zip(weights, scalars, strict=True)]


def _scalars(
    polynomial: Polynomial, table: MomentTable, basic: list[Moment], summed: list[Moment]
) -> list[int]:
    """Add the table's products to the polynomial, and return the slots of the basis functions."""
    densities = {moment: polynomial.density(number) for number, moment in enumerate(summed)}
    one = polynomial.ONE

    @cache
    def moment(mu: int, a: int, b: int, c: int) -> int:
        if (mu, a, b, c) in densities:
            return densities[mu, a, b, c]
        parts = [
            (1, moment(mu, a, b, c - 2)),
            (-1, moment(mu, a + 2, b, c - 2)),
            (-1, moment(mu, a, b + 2, c - 2)),
        ]
        return polynomial.sum((sign, slot, one) for sign, slot in parts)

    pending: dict[int, Terms] = defaultdict(list)

    @cache
    def complete(index: int) -> int:
        if index >= len(basic):
            return polynomial.sum(pending[index])
        first = moment(*basic[index])
        return polynomial.sum([(1, first, one), *pending[index]]) if pending[index] else first

    for left, right, weight, target in table.times.tolist():
        pending[target].append((weight, complete(left), complete(right)))
    return [complete(index) for index in table.mapping.tolist()]
