"""A train of up to four cores, multiplied out: the invariants of one to four densities."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from tnmlip.arrays import Array
from tnmlip.engine import Polynomial
from tnmlip_etn.train import MAX_DEGREE, Train
from tnmlip_etn.wigner import clebsch_gordan, couples

Channel = tuple[int, int]
"""(degree l, number n) of some densities v[l, n, ·]."""
Invariant = tuple[Channel, ...]


def invariants(train: Train) -> list[Invariant]:
    """Singles, pairs, the triples among the first `core_ranks` channels of each degree, and then the quadruples
    among the very first channels of the degrees up to 4."""
    channels = [(degree, n) for degree, count in enumerate(train.channels) for n in range(count)]
    first = [(degree, n) for degree, n in channels if n < train.core_ranks[degree] and train.depth > 2]
    leading = [(degree, n) for degree, n in first if n == 0 and degree <= 4 and train.depth > 3]
    return [
        *((each,) for each in channels if each[0] == 0),
        *(pair for pair in combinations_with_replacement(channels, 2) if pair[0][0] == pair[1][0]),
        *(each for each in combinations_with_replacement(first, 3) if couples(*(own[0] for own in each))),
        *(each for each in combinations_with_replacement(leading, 4) if _shared_degree(*each) is not None),
    ]


def _shared_degree(*channels: Channel) -> int | None:
    """The lowest to which the first and the last of four couple, and the other two as well. 0 would only multiply
    two invariants, which the neurons do."""
    a, b, c, d = (degree for degree, _ in channels)
    return next((each for each in range(1, MAX_DEGREE) if couples(each, a, d) and couples(each, b, c)), None)


def _coupling(*degrees: int) -> Array:
    """Of the last two degrees to the first. Two alike give their dot product."""
    return clebsch_gordan(*degrees) if degrees[0] else np.eye(2 * degrees[1] + 1)[None]


def slots_of(wanted: Sequence[Invariant], channels: Sequence[Channel]) -> tuple[Polynomial, list[int]]:
    """A polynomial in the densities of those channels, and the slot of each invariant.

    A triple's two highest degrees are coupled first, since all channels of the lowest can share that work.
    """
    ends = np.cumsum([2 * degree + 1 for degree, _ in channels])
    polynomial = Polynomial(int(ends[-1]))
    v = {
        channel: [polynomial.density(number) for number in range(end - 2 * channel[0] - 1, end)]
        for channel, end in zip(channels, ends, strict=True)
    }

    @cache
    def coupled(degree: int, first: Channel, second: Channel) -> list[int]:
        return [
            polynomial.sum((part[a, b], *sorted((v[first][a], v[second][b]))) for a, b in np.argwhere(part))
            for part in _coupling(degree, first[0], second[0])
        ]

    def slot(first: Channel, *others: Channel) -> int:
        if len(others) < 2:
            return coupled(0, first, *others)[0] if others else v[first][0]
        if len(others) == 2:
            halves = v[first], coupled(first[0], *others)
        else:
            degree = _shared_degree(first, *others)
            halves = coupled(degree, first, others[2]), coupled(degree, *others[:2])
        return polynomial.sum((1.0, *pair) for pair in zip(*halves, strict=True))

    return polynomial, [slot(*each) for each in wanted]
