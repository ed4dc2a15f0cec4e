"""Turns a level's graphs into a table of products.

A symmetric tensor of rank ν has one component for each exponent (a, b, c) of degree ν, and a contraction over
k indices sums over the exponents of degree k with multinomial weights. A graph is contracted one vertex at a
time, in its cheapest order. Partial results are symmetrised over the legs that lead to one vertex, and shared
between graphs.
"""

import io
from collections import Counter
from contextlib import suppress
from functools import cache
from itertools import product
from math import factorial, gcd, prod
from zipfile import BadZipFile

import numpy as np

from tnmlip import InputError
from tnmlip.files import cache_folder, write_atomic
from tnmlip_mtp.graphs import MAX_MU, MAX_NU, Graph, basis_graphs
from tnmlip_mtp.table import MomentTable

LEVELS = range(2, 29, 2)
_REVISION = 1  # of the generated tables; part of their cache key

Exponent = tuple[int, ...]
Partial = dict[tuple[Exponent, ...], tuple[int, int | None]]
"""Some vertices contracted: from an exponent for each remaining vertex to (weight, slot). No slot means 1."""


@cache
def moment_table(level: int) -> MomentTable:
    """The basis of a level. It is generated once, and then read from the user's cache."""
    if isinstance(level, bool) or level not in LEVELS:
        raise InputError(f"MTP level {level!r} does not exist; choose an even level from 2 to 28")
    folder = cache_folder()
    if folder is None:
        return generate(int(level))
    path = folder / f"mtp-level{int(level)}-r{_REVISION}.npz"
    with (
        suppress(OSError, ValueError, KeyError, EOFError, BadZipFile),
        np.load(io.BytesIO(path.read_bytes())) as file,
    ):
        return MomentTable(*(file[name] for name in MomentTable._fields))
    table, content = generate(int(level)), io.BytesIO()
    np.savez(content, basic=table.basic, times=table.times, mapping=table.mapping)
    with suppress(InputError):  # a full or read-only cache only costs time
        write_atomic(path, content.getvalue())
    return table


def generate(level: int) -> MomentTable:
    """Generate the basis of a level."""
    basic = [
        (mu, *exponent)
        for mu in range(min(MAX_MU, (level - 2) // 4) + 1)
        for degree in range(min(MAX_NU, max(0, (level - 4 - 4 * mu) // 2)) + 1)
        for exponent in _exponents(degree)
    ]
    writer = _TableWriter(basic)
    mapping = [writer.scalar(graph) for graph in basis_graphs(level)]
    return MomentTable(np.array(basic), np.array(writer.times, dtype=int).reshape(-1, 4), np.array(mapping))


@cache
def _exponents(degree: int) -> list[Exponent]:
    return [(a, b, degree - a - b) for a in range(degree, -1, -1) for b in range(degree - a, -1, -1)]


@cache
def _multinomial(exponent: Exponent) -> int:
    return factorial(sum(exponent)) // prod(map(factorial, exponent))


@cache
def _plus(*exponents: Exponent) -> Exponent:
    return tuple(map(sum, zip(*exponents, strict=True)))


class _TableWriter:
    def __init__(self, basic: list[tuple[int, ...]]) -> None:
        self.times: list[tuple[int, int, int, int]] = []
        self._basic = {(row[0], row[1:]): slot for slot, row in enumerate(basic)}
        self._slots: dict[tuple[tuple[tuple[int, int], int], ...], int] = {}
        self._partials: dict[object, Partial] = {}
        self._scalars: dict[Graph, int] = {}

    def scalar(self, graph: Graph) -> int:
        """The slot of a graph's function."""
        slot, *others = map(self._connected, graph.components())
        for other in others:
            slot = self._sum({(min(slot, other), max(slot, other)): 1})
        return slot

    def _connected(self, graph: Graph) -> int:
        if graph not in self._scalars:
            ordered = min(graph.orderings(), key=self._cost)
            partial: Partial = {((0, 0, 0),) * len(graph.labels): (1, None)}
            for vertex in range(len(graph.labels)):
                key = _prefix(ordered, vertex)
                if key not in self._partials:
                    self._partials[key] = self._absorb(partial, ordered, vertex)
                partial = self._partials[key]
            slot = partial[()][1]
            assert slot is not None
            self._scalars[graph] = slot
        return self._scalars[graph]

    def _cost(self, graph: Graph) -> int:
        """An upper bound on the new rows that this order needs."""
        cost, size = 0, len(graph.labels)
        for vertex in range(1, size):
            if _prefix(graph, vertex) not in self._partials:
                legs = [sum(graph.edges[other][:vertex]) for other in range(vertex, size)]
                cost += prod(
                    len(_exponents(degree)) for degree in [*legs, *graph.edges[vertex][vertex + 1 :]]
                )
        return cost

    def _absorb(self, partial: Partial, graph: Graph, vertex: int) -> Partial:
        """Contract the next vertex into `partial`, and open its legs to the later ones."""
        mu, degrees = graph.labels[vertex], graph.edges[vertex][vertex + 1 :]
        result: Partial = {}
        sums: dict[tuple[Exponent, ...], Counter[tuple[int, int]]] = {}
        for opened in product(*map(_exponents, degrees)):
            multiplicity = prod(map(_multinomial, opened))
            for (incoming, *passing), (weight, slot) in partial.items():
                moment = self._basic[mu, _plus(incoming, *opened)]
                legs = tuple(map(_plus, passing, opened))
                if slot is None:
                    result[legs] = multiplicity, moment
                else:
                    sums.setdefault(legs, Counter())[min(slot, moment), max(slot, moment)] += (
                        weight * multiplicity
                    )
        for legs, terms in sums.items():
            common = gcd(*terms.values()) if legs else 1  # taken out, so that more sums coincide
            result[legs] = common, self._sum({pair: weight // common for pair, weight in terms.items()})
        return result

    def _sum(self, terms: dict[tuple[int, int], int]) -> int:
        key = tuple(sorted(terms.items()))
        if key not in self._slots:
            self._slots[key] = slot = len(self._basic) + len(self._slots)
            self.times += [(left, right, weight, slot) for (left, right), weight in key]
        return self._slots[key]


def _prefix(graph: Graph, vertex: int) -> object:
    """What determines the partial result up to a vertex."""
    return graph.labels[: vertex + 1], graph.edges[: vertex + 1]
