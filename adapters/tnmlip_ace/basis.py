"""A complete and independent set of invariant products of the densities.

A polynomial in the A_lm is invariant under rotations exactly when its m add up to zero and the raising
operator, L₊ A_lm = √((l − m)(l + m + 1)) A_l,m+1, takes it to zero. Solving that among *monomials*, where
equal channels already commute, leaves no dependent function. An even Σ l makes it invariant under inversion.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, combinations_with_replacement, groupby, islice, product
from math import sqrt

import numpy as np

from tnmlip import InputError, limits
from tnmlip.arrays import Array, Indices
from tnmlip_ace.functions import Channel, Function

Powers = tuple[tuple[int, int], ...]
"""For each distinct channel of a product, its l and how often it occurs."""
Invariant = tuple[tuple[Channel, ...], Indices, Array]


def invariant_functions(
    species_count: int, size: int, n_max: Sequence[int], l_max: Sequence[int], scale: float
) -> list[Function]:
    """The basis functions of every centre.

    Args:
        size: The number of radial basis functions, each of which gives a pair term.
        n_max, l_max: The limits for the orders 2, 3 and so on.
        scale: Multiplies every density.
    """
    orders = (
        _products(species_count, order, *each) for order, each in enumerate(zip(n_max, l_max, strict=True), 2)
    )
    allowed = limits.MAX_BASIS_SIZE // species_count
    products = list(islice(chain.from_iterable(orders), allowed + 1))
    if len(products) > allowed:
        raise InputError(
            f"for {species_count} species this ACE is over the limit of {limits.MAX_BASIS_SIZE} basis "
            "functions; lower --order, --n-max or --l-max"
        )

    functions: list[Function] = []
    weights: dict[tuple[int, ...], int] = {}
    pair_ms, pair_coupling = np.zeros((1, 1), dtype=int), np.array([[scale]])
    for centre in range(species_count):
        # The pair terms of A-B and B-A add up to the same total energy, so they share their weights.
        for neighbour, n in np.ndindex(species_count, size):
            weight = weights.setdefault((*sorted((centre, neighbour)), n), len(weights))
            functions.append(Function(centre, (Channel(neighbour, n, 0),), pair_ms, pair_coupling, weight))
        for number, (channels, ms, couplings) in enumerate(products):
            weight = weights.setdefault((centre, number), len(weights))
            scaled = couplings[:, None] * scale ** len(channels)
            functions.append(Function(centre, channels, ms, scaled, weight))
    return functions


def _products(species_count: int, order: int, n_max: int, l_max: int) -> Iterator[Invariant]:
    for degrees in combinations_with_replacement(range(l_max + 1), order):
        if sum(degrees) % 2 == 0 and 2 * max(degrees) <= sum(degrees):
            for channels in _channel_sets(degrees, list(np.ndindex(species_count, n_max))):
                powers = tuple((channel.degree, len(list(equal))) for channel, equal in groupby(channels))
                for ms, couplings in _invariants(powers):
                    yield channels, ms, couplings


def _channel_sets(degrees: tuple[int, ...], radials: list[tuple[int, ...]]) -> Iterator[tuple[Channel, ...]]:
    """Every multiset of channels with these sorted degrees, lazily: there may be far too many."""
    if not degrees:
        yield ()
        return
    count = degrees.count(degrees[0])
    for chosen in combinations_with_replacement(radials, count):
        for rest in _channel_sets(degrees[count:], radials):
            yield *(Channel(neighbour, n, degrees[0]) for neighbour, n in chosen), *rest


@cache
def _invariants(powers: Powers) -> list[tuple[Indices, Array]]:
    """The combinations of m and the couplings of each invariant of one product of channels."""
    choices = (combinations_with_replacement(range(-degree, degree + 1), count) for degree, count in powers)
    monomials = [monomial for monomial in product(*choices) if sum(map(sum, monomial)) == 0]
    rows: dict[object, int] = {}
    raising = np.zeros((len(monomials), len(monomials)))  # there are never more monomials with Σ m = 1
    for column, monomial in enumerate(monomials):
        for group, ((degree, _), ms) in enumerate(zip(powers, monomial, strict=True)):
            for place, m in enumerate(ms):
                if m < degree:
                    raised = tuple(sorted((*ms[:place], m + 1, *ms[place + 1 :])))
                    row = rows.setdefault((*monomial[:group], raised, *monomial[group + 1 :]), len(rows))
                    raising[row, column] += sqrt((degree - m) * (degree + m + 1))

    # A combination and its negative have one real part and one coupling: keep either, doubled.
    mirrors = [tuple(tuple(-m for m in reversed(ms)) for ms in monomial) for monomial in monomials]
    doubling = np.array(
        [(own >= mirror) + (own > mirror) for own, mirror in zip(monomials, mirrors, strict=True)]
    )
    table = np.array([list(chain.from_iterable(monomial)) for monomial in monomials])
    halves = [doubling * vector for vector in _null_space(raising[: len(rows)])]
    return [(table[np.abs(half) > 1e-12], half[np.abs(half) > 1e-12]) for half in halves]


def _null_space(matrix: Array) -> list[Array]:
    """Of a matrix with independent rows: orthonormal, and in echelon form, so the same on every machine."""
    spanning = np.linalg.qr(matrix.T, mode="complete")[0][:, len(matrix) :]
    vectors = []
    for entry in range(len(spanning)):
        if (norm := np.linalg.norm(spanning[entry])) > 1e-3:
            direction = spanning[entry] / norm
            vectors.append(spanning @ direction)
            spanning = spanning - np.outer(vectors[-1], direction)
    return vectors
