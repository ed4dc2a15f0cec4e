"""The tensor train as the engine's polynomial. Arrays here hold slots of that polynomial, not numbers."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from math import prod

import numpy as np

from tnmlip.arrays import Indices
from tnmlip.engine import Polynomial
from tnmlip_etn.train import Path, Train
from tnmlip_etn.wigner import clebsch_gordan

Term = tuple[float, int, int]
Terms = Iterator[tuple[int, int, Term]]
"""(n₃, m₃, a term of that entry of the next u)."""


ZERO = -1
"""In place of a slot or of an index into θ: a weight that was pruned, or what depends on such weights alone."""


def contract(train: Train, cores: Sequence[Indices], densities: Sequence[int]) -> Polynomial:
    """u^depth, given each core's indices into θ, as a polynomial in these of the train's densities."""
    polynomial, slots = Polynomial(len(densities)), np.full(len(train.densities), ZERO)
    slots[list(densities)] = [polynomial.density(number) for number in range(len(densities))]
    u, v = [np.array([[polynomial.ONE]])], train.features_of(slots, polynomial.ONE)
    for paths, indices, ranks in zip(train.cores, cores, train.bonds[1:], strict=True):
        weights = np.array(
            [ZERO if index == ZERO else polynomial.weight(index) for index in indices.tolist()]
        )
        sums: dict[tuple[int, int, int], list[Term]] = defaultdict(list)
        for path in paths:
            l1, l2, l3 = path.degrees
            for n3, m3, term in _path_terms(polynomial, path, path.view(weights), u[l1], v[l2]):
                sums[l3, n3, m3].append(term)
        u = [
            np.array([[_sum(polynomial, sums[l3, n3, m3]) for m3 in range(2 * l3 + 1)] for n3 in range(rank)])
            for l3, rank in enumerate(ranks)
        ]
    polynomial.outputs = [polynomial.sum([]) if u[0][0, 0] == ZERO else int(u[0][0, 0])]
    return polynomial


def _sum(polynomial: Polynomial, terms: Iterable[Term]) -> int:
    present = [term for term in terms if ZERO not in term[1:]]
    return polynomial.sum(present) if present else ZERO


def _path_terms(polynomial: Polynomial, path: Path, xi: Indices, u: Indices, v: Indices) -> Terms:
    """Σ ξ[n₁, n₂, n₃] · √(2 l₃ + 1) W[m₁, m₂, m₃] · u[n₁, m₁] · v[n₂, m₂], in the cheapest order.

    ξ can act on u, on v or on their product. Acting on side k takes n₁ n₂ n₃ (2 l_k + 1) terms, and leaves a
    product for each nonzero of W and each pair of channels of the other two sides.
    """
    coupling = clebsch_gordan(*path.degrees)
    size, nonzeros = prod(path.shape), np.count_nonzero(coupling)
    costs = [size * coupling.shape[side] + nonzeros * size // path.shape[side] for side in range(3)]
    side = costs.index(min(costs))
    if side == 2:
        return _couple_then_mix(polynomial, coupling, xi, u, v)
    if side == 1:
        return _mix_then_couple(polynomial, coupling, xi, u, v)
    return _mix_then_couple(polynomial, coupling.swapaxes(0, 1), xi.swapaxes(0, 1), v, u)


def _couple_then_mix(
    polynomial: Polynomial, coupling: np.ndarray, xi: Indices, u: Indices, v: Indices
) -> Terms:
    for n1, n2, m3 in product(range(len(u)), range(len(v)), range(coupling.shape[2])):
        entries = np.argwhere(coupling[:, :, m3])
        coupled = _sum(polynomial, [(coupling[m1, m2, m3], u[n1, m1], v[n2, m2]) for m1, m2 in entries])
        for n3, weight in enumerate(xi[n1, n2]):
            yield n3, m3, (1.0, weight, coupled)


def _mix_then_couple(
    polynomial: Polynomial, coupling: np.ndarray, xi: Indices, u: Indices, v: Indices
) -> Terms:
    for n1, n3 in product(range(len(u)), range(xi.shape[2])):
        mixed = [
            _sum(polynomial, [(1.0, *factors) for factors in zip(xi[n1, :, n3], column, strict=True)])
            for column in v.T
        ]
        for m1, m2, m3 in np.argwhere(coupling).tolist():
            yield n3, m3, (coupling[m1, m2, m3], u[n1, m1], mixed[m2])
