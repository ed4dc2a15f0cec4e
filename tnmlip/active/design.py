"""Frames to label within a budget, by optimal design.

In the model's linearisation, labels of the frames S leave the covariance P = (Σ_S JᵀJ + prior)⁻¹, and so an
expected loss on the pool of tr(H P), with H the pool's Gauss-Newton matrix. Frames are added greedily, each the
one that lowers this most. Unlike MaxVol, that counts forces, and weighs a direction by how much the pool uses it.
"""

import heapq
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from tnmlip.arrays import Array, Indices
from tnmlip.data import Dataset, Frame
from tnmlip.model import Model
from tnmlip.model.grading.grades import checked_tangent
from tnmlip.model.shard import MULTIPLICITY, Weights
from tnmlip.model.sums import shard_indices
from tnmlip.threads import map_in_order, thread_count

_RANGE = 1e-13  # of H's largest eigenvalue
_PRIOR_ATOMS = 10.0
"""Before any label, each direction is as well known as from this many typical atoms of the pool."""
_RATINGS = 30
"""For each choice, at most this many frames are rated anew. The others' gains have only fallen since."""


class Design:
    """Works in coordinates where H is the identity."""

    def __init__(
        self, model: Model, pool: Dataset, known: Dataset, weights: Weights, threads: int | None
    ) -> None:
        self._model, self._pool, self._weights, self._threads = model, pool, weights, thread_count(threads)
        self._tangent = checked_tangent(model, "jacobian")
        metric = self._information(pool) / pool.atom_count
        scales = self._tangent.scales(metric.diagonal())
        values, directions = np.linalg.eigh(metric * np.outer(scales, scales))
        seen = values > _RANGE * values[-1]
        self._whitening = scales[:, None] * directions[:, seen] / np.sqrt(values[seen])
        information = self._whitening.T @ self._information(known) @ self._whitening
        self._covariance = np.linalg.inv(information + _PRIOR_ATOMS * np.eye(seen.sum()))

    def choose(self, count: int | None, atoms: int | None) -> Indices:
        """The frames' indices, in the order of choice."""
        pool, chosen, room = self._pool, list[int](), np.inf if atoms is None else atoms

        def rated(index: int) -> tuple[float, int]:
            gain = float(np.sum(self._update(pool[index]) ** 2))
            return -gain / (1 if atoms is None else len(pool[index])), index

        queue = sorted(map_in_order(rated, range(len(pool)), self._threads))
        while len(chosen) != count:
            fresh: list[tuple[float, int]] = []
            while queue and len(fresh) < _RATINGS and not (fresh and min(fresh) <= queue[0]):
                if len(pool[index := heapq.heappop(queue)[1]]) <= room:
                    fresh.append(rated(index))
            if not fresh:
                break
            (_, best), *others = sorted(fresh)
            for other in others:
                heapq.heappush(queue, other)
            update = self._update(pool[best])
            self._covariance -= update.T @ update
            chosen.append(best)
            room -= len(pool[best])
        return np.array(chosen, dtype=int)

    def _update(self, frame: Frame) -> Array:
        """V, such that this frame's labels turn P into P − VᵀV."""
        rows = self._rows([frame]) @ self._whitening
        if len(rows) > rows.shape[1]:
            rows = np.linalg.qr(rows, mode="r")
        spread = rows @ self._covariance
        factor = np.linalg.cholesky(spread @ rows.T + np.eye(len(rows)))
        return solve_triangular(factor, spread, lower=True, check_finite=False)

    def _information(self, frames: Dataset) -> Array:
        def share(indices: list[int]) -> Array:
            rows = self._rows(frames[indices])
            return rows.T @ rows

        shares = map_in_order(share, shard_indices(frames), self._threads)
        return sum(shares, np.zeros((self._tangent.dimension,) * 2))

    def _rows(self, frames: Sequence[Frame]) -> Array:
        """The Jacobian of the residuals that these frames would have, with the weights of the loss."""
        potential, weights = self._model.potential, self._weights
        batch, sizes = potential.prepare(frames), np.array([len(frame) for frame in frames])
        _, jacobian = potential.jacobian(
            self._model.arrays, batch, potential.blocks, virials=weights.stress > 0
        )
        parts = [
            jacobian.energies * np.sqrt(weights.energy / sizes)[:, None],
            jacobian.forces * np.sqrt(weights.force),
        ]
        if jacobian.virials is not None:
            periodic = np.array([any(frame.pbc) for frame in frames])
            parts.append(
                jacobian.virials
                * np.sqrt(np.outer(weights.stress * periodic / sizes, MULTIPLICITY))[..., None]
            )
        rows = np.concatenate([part.reshape(-1, len(jacobian.columns)) for part in parts])
        return self._tangent.project(jacobian.columns, rows)
