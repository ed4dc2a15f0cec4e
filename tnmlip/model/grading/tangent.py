"""The directions in which a model can change, in coordinates that do not depend on its factors' gauge."""

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.lowrank import Dense, Flat, Point
from tnmlip.lowrank.slicing import Entries, Slicer, as_network
from tnmlip.model.parameters import Parametrised

_LARGEST_DIFFERENTIAL = 2e7  # numbers


class Tangent:
    """An orthonormal basis of each low-rank block's tangent space, and the entries of the other blocks.

    Attributes:
        bases: For each low-rank block, the steps in its factors along that basis; shape (stored, coordinates).
        slices: Where each block's coordinates lie.
    """

    def __init__(self, model: Parametrised) -> None:
        self._potential, self.bases, self.slices, self.dimension = model.potential, {}, {}, 0
        self._slicers = {}
        for name, block in model.potential.blocks.items():
            kind, point, count = model.factors.formats[name].storage, model.factors.points[name], block.size
            if not isinstance(kind, Dense):
                if kind.decomposes_exactly(point.shape) and point.pattern is None:
                    point = kind.decompose(
                        kind.to_dense(point)
                    )  # then the rank found is the same in any gauge
                self._slicers[name], self.bases[name] = Slicer(kind, point), _orthonormal_steps(kind, point)
                count = self.bases[name].shape[1]
            self.slices[name] = slice(self.dimension, self.dimension + count)
            self.dimension += count

    def project(self, columns: Indices, rows: Array) -> Array:
        """Derivatives by some entries of the flat vector, as derivatives by the coordinates."""
        projected = np.zeros((len(rows), self.dimension))
        for name, part in self._potential.slices.items():
            own = (part.start <= columns) & (columns < part.stop)
            entries, target = columns[own] - part.start, projected[:, self.slices[name]]
            if name not in self.bases:
                target[:, entries] = rows[:, own]
            elif len(entries):
                found = Entries.of(entries, self._potential.blocks[name].shape)
                for coordinates, pulled in self._slicers[name].pull_back(found, rows[:, own].T):
                    target += pulled.T @ self.bases[name][coordinates]
        return projected

    def scales(self, squares: Array) -> Array:
        """What brings columns with these sums of squares to one size. A radial block has one scale throughout."""
        squares = squares.copy()
        for name, part in self.slices.items():
            if self._potential.blocks[name].radial and part.stop > part.start:
                squares[part] = squares[part].mean()
        # A column that is zero but for rounding, as symmetric crystals give, must not be scaled up to matter.
        return 1 / np.sqrt(np.maximum(squares, 1e-12 * squares.max()))


def _orthonormal_steps(kind: Flat, point: Point) -> Array:
    """A large network's come from its Gram matrix, which has half the digits but never forms the tensor."""
    size, network = kind.dimension_at(point), as_network(kind, point)
    if network and size * np.prod(point.shape) > _LARGEST_DIFFERENTIAL:
        squares, steps = np.linalg.eigh(network[0].gram(network[1], [[*map(np.eye, point.shape)]]))
        values, least = np.sqrt(np.abs(squares)), 1e-6
    else:
        steps, values, _ = np.linalg.svd(
            kind.differential(point, np.eye(size)).reshape(size, -1), full_matrices=False
        )
        least = 1e-10
    kept = values > least * values.max()
    return steps[:, kept] / values[kept]
