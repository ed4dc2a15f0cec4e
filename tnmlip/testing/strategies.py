"""Hypothesis strategies for shapes, tensors, formats and points. They shrink to small shapes and ranks."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import numpy as np
from hypothesis import strategies as st

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank import LowRank, Parametrization, Point
from tnmlip.lowrank.methods import METHODS
from tnmlip.lowrank.ranked import enumerate_ranks

__all__ = ["Case", "cases", "parametrizations", "points", "seeds", "shapes", "tensors"]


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
    if not issubclass(kind, LowRank):
        return kind()
    size = int(np.prod(shape))
    foldings = [(rows, size // rows) for rows in range(1, size + 1) if size % rows == 0]
    folding = draw(st.sampled_from(foldings)) if draw(st.integers(0, 3)) == 3 else None
    return kind(draw(st.sampled_from(enumerate_ranks(kind(1, folding), shape, inf))), folding)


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
