"""Normal equations in the factors, for many elements.

A frame has few elements, so its rows of the Jacobian touch few slices of the factors. Some factors, such as a core,
are touched by every row. Those rows are gathered from many shards and multiplied together.

A large matrix is made in single precision, which halves the work. It only shapes the steps: the loss and the gradient,
which decide where a fit ends, keep all their digits.
"""

from collections.abc import Iterable
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Indices, Shape
from tnmlip.lowrank.slicing import Entries, Piece, Slicer
from tnmlip.model.shard import Rows
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points

_GATHERED_ROWS = 2048
_MOST_PANELS = 4
_LARGEST_EXACT = 600  # coordinates
_ROUNDING = 32  # roundings on the diagonal, so that those elsewhere cannot make the matrix indefinite


class Reduced(NamedTuple):
    """Some shards' share of JᵀJ.

    Attributes:
        shared: Coordinates that many shards touch, and their block of JᵀJ.
        own: Coordinates that few touch, shared ones, and the former's rows of JᵀJ in the columns of both.
    """

    shared: list[tuple[Indices, Array]]
    own: list[tuple[Indices, Indices, Array]]


class ToFactors:
    """Takes rows over the flat vector to the coordinates of a flat space."""

    def __init__(self, potential: Potential, space: Space, points: Points) -> None:
        parts = space.slices(points)
        self._dtype = np.float32 if space.dimension(points) > _LARGEST_EXACT else np.float64
        formats = space.parametrizations.items()
        self._slicers = [
            Slicer(kind.storage, points[name], parts[name].start, self._dtype) for name, kind in formats
        ]
        self._shapes = tuple(block.shape for block in potential.blocks.values())
        sizes = [factor.size for point in points.values() for factor in point.factors]
        self._factor_sizes: list[int] = np.repeat(sizes, sizes).tolist()

    @np.errstate(over="ignore", invalid="ignore")
    def reduce(self, shards: Iterable[Rows]) -> Reduced:
        own_blocks = []
        gathered: dict[bytes, tuple[Indices, list[Array]]] = {}
        for columns, rows in shards:
            if not (pieces := self._pieces(columns, rows.T.astype(self._dtype, order="C"))):
                continue
            sliced, whole = list[Piece](), list[Piece]()
            for piece in pieces:
                (whole if len(piece[0]) == self._factor_sizes[piece[0][0]] else sliced).append(piece)
            coordinates, pulled = map(np.concatenate, zip(*sliced, *whole, strict=True))
            count = sum(len(each) for each, _ in sliced)
            own, shared = coordinates[:count], coordinates[count:]
            own_blocks.append((own, shared, pulled[:count] @ pulled.T))
            gathered.setdefault(shared.tobytes(), (shared, []))[1].append(pulled[count:])
        stacks = [(shared, np.hstack(parts)) for shared, parts in gathered.values()]
        return Reduced([(shared, stack @ stack.T) for shared, stack in stacks], own_blocks)

    def add_up(self, parts: Iterable[Reduced]) -> Array:
        """JᵀJ."""
        dimension = len(self._factor_sizes)
        matrix = np.zeros((dimension, dimension))
        panels: dict[
            bytes, tuple[Indices, Array]
        ] = {}  # every row, in the columns of some shared coordinates

        def panel(shared: Indices) -> Array:
            if (key := shared.tobytes()) not in panels:
                if len(panels) == _MOST_PANELS:
                    flush()
                panels[key] = shared, np.zeros((dimension, len(shared)))
            return panels[key][1]

        def flush() -> None:
            while panels:
                shared, entries = panels.popitem()[1]
                matrix[:, shared] += entries

        for part in parts:  # half of the matrix, to which its transpose is added at the end
            for shared, block in part.shared:
                panel(shared)[shared] += block / 2
            for own, shared, block in part.own:
                matrix[own[:, None], own] += block[:, : len(own)] / 2
                panel(shared)[own] += block[:, len(own) :]
        flush()
        matrix[np.diag_indices(dimension)] *= 1 + _ROUNDING * np.finfo(self._dtype).eps.item()
        return matrix + matrix.T

    def _pieces(self, columns: Indices, gradients: Array) -> list[Piece]:
        blocks = zip(self._slicers, _entries(columns.astype(np.int32).tobytes(), self._shapes), strict=True)
        pieces = [slicer.pull_back(found[1], gradients[found[0]]) for slicer, found in blocks if found]
        return [piece for each in pieces for piece in each if len(piece[0])]


def batches(sizes: Iterable[int]) -> list[list[int]]:
    """Runs of shards, given their atoms, that have enough rows for one efficient product."""
    runs: list[list[int]] = []
    rows = _GATHERED_ROWS
    for number, atoms in enumerate(sizes):
        if rows >= _GATHERED_ROWS:
            runs.append([])
            rows = 0
        runs[-1].append(number)
        rows += 3 * atoms
    return runs


@lru_cache(maxsize=8192)
def _entries(key: bytes, shapes: tuple[Shape, ...]) -> list[tuple[Indices | slice, Entries] | None]:
    """For each block, which of a shard's columns are its own, and those entries."""
    columns, first, found = np.frombuffer(key, np.int32), 0, list[tuple[Indices | slice, Entries] | None]()
    for shape in shapes:
        own = np.flatnonzero((first <= columns) & (columns < first + prod(shape)))
        place = slice(own[0], own[-1] + 1) if len(own) and own[-1] - own[0] < len(own) else own
        found.append((place, Entries.of(columns[own] - first, shape or (1,))) if len(own) else None)
        first += prod(shape)
    return found
