"""Hypothesis strategies for shapes, tensors, formats and points. They shrink to small shapes and ranks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod

import numpy as np
from hypothesis import strategies as st

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank import LowRank, Network, Parametrization, Point, Sparse, Sum
from tnmlip.lowrank.methods import METHODS
from tnmlip.lowrank.ranked import even_ranks

__all__ = ["Case", "cases", "networks", "parametrizations", "points", "seeds", "shapes", "tensors"]

_LARGEST_DRAWN = 2000  # stored numbers, unless rank 1 needs more


@dataclass(frozen=True)
class Case:
    """A format, a shape that it accepts, and a seed from which all else follows."""

    parametrization: Parametrization
    shape: Shape
    seed: int

    def draw(self) -> tuple[Point, np.random.Generator]:
        """A generic point of the full rank and of norm about 1, and a generator for further numbers."""
        block, random = self.parametrization, np.random.default_rng(self.seed)

        def unit_tensor() -> Array:
            tensor = random.normal(size=self.shape)
            return tensor / np.linalg.norm(tensor)

        point = block.decompose(unit_tensor())
        while block.can_augment(point):
            point = block.augment(point, unit_tensor(), 1.0)
        # A decomposition has a special gauge, which would hide some mistakes.
        nudge = random.normal(size=block.dimension(self.shape))
        return block.retraction(point, 0.1 * nudge / np.linalg.norm(nudge)), random


def seeds() -> st.SearchStrategy[int]:
    """Seeds for NumPy's generators."""
    return st.integers(0, 2**32 - 1)


def shapes(*, min_order: int = 2, max_order: int = 4, max_size: int = 5) -> st.SearchStrategy[Shape]:
    """Shapes of tensors. Axes of size 1 occur, but less often than the others."""
    sizes = st.sampled_from([*range(2, max_size + 1), 1])
    return st.lists(sizes, min_size=min_order, max_size=max_order).map(tuple)


def tensors(shape: Shape) -> st.SearchStrategy[Array]:
    """Tensors with standard normal entries."""
    return seeds().map(lambda seed: np.random.default_rng(seed).normal(size=shape))


@st.composite
def parametrizations(
    draw: st.DrawFn, shape: Shape, kinds: Sequence[type[Parametrization]] = tuple(METHODS.values())
) -> Parametrization:
    """Formats of these classes, with any rank that `shape` allows, and at times a folding of their own."""
    kind = draw(st.sampled_from(kinds))
    if kind is Network:
        return draw(networks(shape))
    if kind is Sum:
        first = draw(
            parametrizations(shape, [Network, *(METHODS[name] for name in ("mf", "tf", "tucker", "cp"))])
        )
        second = draw(parametrizations(shape, [Sparse, METHODS["mf"]]))
        return Sum(first, second)  # type: ignore[arg-type]
    if not issubclass(kind, LowRank):
        return kind()
    if kind is Sparse:
        return draw(_at_any_rank(Sparse(1), shape))
    size = prod(shape)
    foldings = [(rows, size // rows) for rows in range(1, min(size, _LARGEST_DRAWN) + 1) if size % rows == 0]
    has_folding = size <= _LARGEST_DRAWN and draw(st.integers(0, 3)) == 3
    return draw(_at_any_rank(kind(1, draw(st.sampled_from(foldings)) if has_folding else None), shape))


@st.composite
def networks(draw: st.DrawFn, shape: Shape) -> Network:
    """Networks of up to four factors: trees, loops, bonds among three factors, and axes that two share.

    Where two axes have one size, a shared factor may join them.
    """
    count, axes = draw(st.integers(2, 4)), "ijklmnopqrstuvwxyz"[: len(shape)]
    holders = st.sampled_from([1, 1, 1, 2]), st.sampled_from([2, 2, min(3, count)])
    terms = [""] * count
    for label in axes + "abcd"[: draw(st.integers(1, 4))]:
        for number in draw(st.permutations(range(count)))[: draw(holders[label not in axes])]:
            terms[number] += label
    shuffled = ["".join(draw(st.permutations(term))) for term in terms if term]
    if pairs := [(i, j) for (i, m), (j, n) in combinations(zip(axes, shape, strict=True), 2) if m == n]:
        shuffled += draw(st.sampled_from([[], *([f"U:{i}a", f"U:{j}a"] for i, j in pairs[:1])]))
    return draw(_at_any_rank(Network(f"{','.join(shuffled)}->{axes}", 1), shape))  # type: ignore[return-value]


@st.composite
def _at_any_rank(draw: st.DrawFn, like: LowRank, shape: Shape) -> LowRank:
    """The ranks are drawn one by one, since a large shape has too many to list."""
    highest = even_ranks(like, shape, _LARGEST_DRAWN) or like.ranks(shape)
    folded = like.folded_shape(shape)
    return like.with_rank(like._attainable_below(folded, tuple(draw(st.integers(1, top)) for top in highest)))


def points(parametrization: Parametrization, shape: Shape) -> st.SearchStrategy[Point]:
    """Generic points of a format."""
    return seeds().map(lambda seed: Case(parametrization, shape, seed).draw()[0])


@st.composite
def cases(
    draw: st.DrawFn,
    kinds: Sequence[type[Parametrization]] = tuple(METHODS.values()),
    shape: Shape | None = None,
) -> Case:
    """Cases of these classes, of this shape or of any."""
    shape = draw(shapes()) if shape is None else shape
    return Case(draw(parametrizations(shape, kinds)), shape, draw(seeds()))
