"""The basis functions of a level, as graphs.

The moment tensor M(μ, ν) has level 2 + 4μ + ν. A basis function is a full contraction of at most four of them,
without traces, whose levels add up to at most the potential's. That is a multigraph without loops: a vertex
labelled μ for each tensor, and an edge for each contracted index.
"""

from collections.abc import Iterator
from itertools import combinations, permutations
from typing import NamedTuple

MAX_FACTORS = 4
MAX_MU = 5
MAX_NU = 10


class Graph(NamedTuple):
    """`edges[v][w]` indices join the tensor at v, whose radial function is `labels[v]`, to that at w."""

    labels: tuple[int, ...]
    edges: tuple[tuple[int, ...], ...]

    @property
    def level(self) -> int:
        return sum(2 + 4 * mu + sum(row) for mu, row in zip(self.labels, self.edges, strict=True))

    def select(self, vertices: tuple[int, ...]) -> "Graph":
        """The graph on these vertices, in this order."""
        edges = tuple(tuple(self.edges[v][w] for w in vertices) for v in vertices)
        return Graph(tuple(self.labels[v] for v in vertices), edges)

    def orderings(self) -> Iterator["Graph"]:
        return map(self.select, permutations(range(len(self.labels))))

    def components(self) -> list["Graph"]:
        """The connected parts, each in its canonical order. The function is their product."""
        parts: list[set[int]] = []
        for vertex, row in enumerate(self.edges):
            joined = [part for part in parts if any(row[other] for other in part)]
            parts = [part for part in parts if part not in joined] + [{vertex}.union(*joined)]
        return sorted(min(self.select(tuple(part)).orderings()) for part in parts)


def basis_graphs(level: int) -> list[Graph]:
    """One graph of each isomorphism class, by rising level."""
    classes = set()
    for size in range(1, MAX_FACTORS + 1):
        links = list(combinations(range(size), 2))
        for labels in _bounded(size, (level - 2 * size) // 4):
            if labels != tuple(sorted(labels)) or labels[-1] > MAX_MU:
                continue
            for counts in _bounded(len(links), (level - 2 * size - 4 * sum(labels)) // 2):
                count = dict(zip(links, counts, strict=True))
                edges = tuple(
                    tuple(count.get((min(v, w), max(v, w)), 0) for w in range(size)) for v in range(size)
                )
                if max(map(sum, edges)) <= MAX_NU:
                    classes.add(min(Graph(labels, edges).orderings()))
    return sorted(classes, key=lambda graph: (graph.level, len(graph.labels), graph))


def _bounded(length: int, total: int) -> Iterator[tuple[int, ...]]:
    """Tuples of non-negative integers whose sum is at most `total`."""
    if length == 0:
        yield ()
        return
    for first in range(total + 1):
        yield from ((first, *rest) for rest in _bounded(length - 1, total - first))
