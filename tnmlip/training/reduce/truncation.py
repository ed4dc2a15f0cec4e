"""Low-rank approximations of a fitted potential, in the metric of the data.

A plain SVD ruins a potential, since the Frobenius norm knows nothing of the loss. The Gauss-Newton matrix H
does. Its nearest Kronecker product gives a weighted SVD, whose singular values say what each rank costs. That
is the start from which (x − x₀)·H·(x − x₀) itself is minimised. Neither needs another pass over the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays, Shape
from tnmlip.lowrank import Parametrization
from tnmlip.lowrank.ranked import LowRank
from tnmlip.model.factors import Factors, Formats, space_of
from tnmlip.model.sums import Quadratic
from tnmlip.optimize import LevenbergMarquardt, Space, project, run
from tnmlip.optimize.space import Points
from tnmlip.training.objective.loss import linear_blocks, solve_semidefinite
from tnmlip.training.search.size import block_format, block_ranks, radial_blocks

_FLOOR = 1e-7  # of an axis' largest weight: what the data does not see is still not free
_WORK = 3e10  # about the cubed dimension, summed over the iterations on the quadratic model


class Candidate(NamedTuple):
    """Ranks for all radial blocks, the numbers that they store, and their estimated cost in loss."""

    stored: int
    error: float
    ranks: tuple[tuple[int, ...], ...]


class Metric:
    """A fitted point and the curvature of the loss there.

    Args:
        matrix: H over the flat vector, or None for the identity, where H would be too large.
    """

    def __init__(self, potential: Potential, arrays: Arrays, matrix: Array | None) -> None:
        self.potential, self.arrays, self.matrix = potential, arrays, matrix

    def ladder(self, method: str, budget: float) -> list[Candidate]:
        """The ranks within the budget that no smaller ones beat, by rising size."""
        candidates = [Candidate(0, 0.0, ())]
        for name, block in radial_blocks(self.potential).items():
            first = block_format(method, (1,), block)
            spectra = first.singular_values(self._whitened(name, first)[0])
            tails = [np.append(np.cumsum(values[::-1] ** 2)[::-1], 0.0) for values in spectra]
            own = _undominated(
                [
                    Candidate(
                        block_format(method, ranks, block).stored(block.shape),
                        sum(tail[rank] for tail, rank in zip(tails, ranks, strict=True)),
                        (ranks,),
                    )
                    for ranks in block_ranks(method, block, budget)
                ]
            )
            joined = [
                Candidate(a.stored + b.stored, a.error + b.error, a.ranks + b.ranks)
                for a in candidates
                for b in own
            ]
            candidates = _undominated([each for each in joined if each.stored <= budget])
        return candidates

    def truncations(self, formats: Formats) -> list[Factors]:
        """The weighted SVD, and the minimum of the quadratic model, which can lie too far out for it to hold."""
        space, arrays = space_of(self.potential, formats), dict(self.arrays)
        for name, kind in formats.items():
            whitened, inverse_roots = self._whitened(name, kind)
            folded = kind.to_dense(kind.decompose(whitened)).reshape([len(root) for root in inverse_roots])
            arrays[name] = _along_axes(inverse_roots, folded).reshape(whitened.shape)
        starts = [space.decompose(arrays)]
        if self.matrix is not None:
            problem = _Distance(self.potential, self.potential.flatten(self.arrays), self.matrix)
            iterations = int(np.clip(_WORK / space.dimension() ** 3, 2, 30))
            starts.append(run(LevenbergMarquardt(), problem, space, starts[0], max_iter=iterations).points)
        return [Factors(space.parametrizations, points) for points in starts]

    @cached_property
    def _radial_matrices(self) -> dict[str, Array]:
        """Each radial block's part of H, when the linear blocks follow any change at their best."""
        assert self.matrix is not None
        linear = self.potential.mask(linear_blocks(self.potential))
        coupling = self.matrix[linear]
        following = solve_semidefinite(coupling[:, linear], coupling) if linear.any() else coupling
        parts = {name: self.potential.slices[name] for name in radial_blocks(self.potential)}
        return {
            name: self.matrix[part, part] - coupling[:, part].T @ following[:, part]
            for name, part in parts.items()
        }

    def _whitened(self, name: str, kind: Parametrization) -> tuple[Array, list[Array]]:
        """The block in coordinates where H is nearly the identity, and each folded axis' way back."""
        assert isinstance(kind, LowRank)
        block = self.arrays[name]
        shape = kind.folded_shape(block.shape)
        if self.matrix is None:
            return block, [np.eye(size) for size in shape]
        matrix = self._radial_matrices[name]
        roots = [_root(_partial_trace(matrix, shape, axis)) for axis in range(len(shape))]
        roots[0] *= np.sqrt(max(np.trace(matrix), np.finfo(float).eps ** 2))
        whitened = _along_axes(roots, block.reshape(shape)).reshape(block.shape)
        return whitened, [np.asarray(np.linalg.inv(root), dtype=float) for root in roots]


def _partial_trace(matrix: Array, shape: Shape, axis: int) -> Array:
    before, after = prod(shape[:axis]), prod(shape[axis + 1 :])
    return np.einsum("aibajb->ij", matrix.reshape(before, shape[axis], after, before, shape[axis], after))


def _root(matrix: Array) -> Array:
    """The square root of a symmetric matrix, once it is made definite and given unit trace."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, _FLOOR * values[-1]) if values[-1] > 0 else np.ones(len(values))
    return vectors * np.sqrt(values / values.sum()) @ vectors.T


def _along_axes(matrices: Sequence[Array], tensor: Array) -> Array:
    for matrix in matrices:  # each contraction moves the first axis to the end
        tensor = np.tensordot(tensor, matrix, axes=(0, 1))
    return tensor


def _undominated(candidates: list[Candidate]) -> list[Candidate]:
    kept: list[Candidate] = []
    for each in sorted(candidates):
        if not kept or each.error < kept[-1].error:
            kept.append(each)
    return kept


@dataclass(frozen=True)
class _Distance:
    """½ (x − x₀)·H·(x − x₀), as a least-squares problem."""

    potential: Potential
    origin: Array
    matrix: Array

    @property
    def linear(self) -> tuple[str, ...]:
        return linear_blocks(self.potential)

    def loss(self, arrays: Arrays) -> float:
        return self.loss_and_gradient(arrays)[0]

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Arrays]:
        change = self.potential.flatten(arrays) - self.origin
        gradient = self.matrix @ change
        return float(change @ gradient) / 2, self.potential.unflatten(gradient)

    def solve_linear(self, arrays: Arrays) -> tuple[Arrays, float]:
        linear, vector = self.potential.mask(self.linear), self.potential.flatten(arrays)
        vector[linear] = self.origin[linear]
        rows = self.matrix[linear]
        vector[linear] -= solve_semidefinite(rows[:, linear], rows @ (vector - self.origin))
        return (arrays := self.potential.unflatten(vector)), self.loss(arrays)

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        loss, gradients = self.loss_and_gradient(space.to_dense(points))
        return Quadratic(loss, space.pull_back(points, gradients), project(space, points, self.matrix))
