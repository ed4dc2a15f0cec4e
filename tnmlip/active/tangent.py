"""The directions in which a model can change, in coordinates that do not depend on its factors' gauge."""

import numpy as np
from scipy.linalg import orth

from tnmlip.arrays import Array, Indices
from tnmlip.lowrank import Dense
from tnmlip.model import Model


class Tangent:
    """An orthonormal basis of each low-rank block's tangent space, and the entries of the other blocks.

    Attributes:
        bases: For each low-rank block, shape (its entries, its coordinates).
        slices: Where each block's coordinates lie.
    """

    def __init__(self, model: Model) -> None:
        self._potential, self.bases, self.slices, self.dimension = model.potential, {}, {}, 0
        for name, block in model.potential.blocks.items():
            kind, point, count = model.factors.formats[name].storage, model.factors.points[name], block.size
            if not isinstance(kind, Dense):
                balanced = kind.decompose(
                    kind.to_dense(point)
                )  # so that the rank found is the same in any gauge
                changes = kind.differential(balanced, np.eye(kind.dimension_at(balanced)))
                self.bases[name] = orth(changes.reshape(len(changes), -1).T, rcond=1e-10)
                count = self.bases[name].shape[1]
            self.slices[name] = slice(self.dimension, self.dimension + count)
            self.dimension += count

    def project(self, columns: Indices, rows: Array) -> Array:
        """Derivatives by some entries of the flat vector, as derivatives by the coordinates."""
        projected = np.zeros((len(rows), self.dimension))
        for name, part in self._potential.slices.items():
            own = (part.start <= columns) & (columns < part.stop)
            entries, target = columns[own] - part.start, projected[:, self.slices[name]]
            if name in self.bases:
                target[...] = rows[:, own] @ self.bases[name][entries]
            else:
                target[:, entries] = rows[:, own]
        return projected

    def scales(self, squares: Array) -> Array:
        """What brings columns with these sums of squares to one size. A radial block has one scale throughout."""
        squares = squares.copy()
        for name, part in self.slices.items():
            if self._potential.blocks[name].radial and part.stop > part.start:
                squares[part] = squares[part].mean()
        # A column that is zero but for rounding, as symmetric crystals give, must not be scaled up to matter.
        return 1 / np.sqrt(np.maximum(squares, 1e-12 * squares.max()))
