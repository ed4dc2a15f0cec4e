"""Anchors: made-up structures around the data, whose labels come from a fallback and are only roughly right.

They are rows of the loss like the data's. A row that misses its label by u times its uncertainty costs
2 (√(1 + u²) − 1), which grows only linearly, so one that lies in a deep hole cannot throw the fit off.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from tnmlip.adapter import Potential, Prediction
from tnmlip.arrays import Array, Arrays
from tnmlip.model.shard import Shard, Weights
from tnmlip.model.sums import ShardSums, shard_indices
from tnmlip.stability.cells import accepted
from tnmlip.stability.probes import Anchor, nearest_allowed


class AnchorShard(Shard):
    """A label's uncertainty is the fallback's error and the model's, plus a share of the label's own size.

    Args:
        error: The fallback's force error on the data, in eV/Å.
    """

    def __init__(self, potential: Potential, anchors: Sequence[Anchor], error: float, rough: bool) -> None:
        super().__init__(potential, [anchor.frame for anchor in anchors], Weights(), rough)
        sizes = self.sizes
        doubts = np.array([each.doubt for each in anchors])
        labels = self.split(self._labels)
        self._error, self._is_wall = error, np.repeat([each.is_wall for each in anchors], sizes)
        self._shares = self._spread(
            doubts * [anchor.rise for anchor in anchors],
            np.repeat(doubts, sizes) * np.linalg.norm(labels.forces, axis=1),
            doubts * np.abs(labels.virials).max(axis=1),
        )
        # The lengths in Å that make an error in force as bad as one in energy or virial, under the usual weights.
        usual = Weights.force * sizes
        self._lengths = self._spread(np.sqrt(usual / Weights.energy), 1.0, np.sqrt(usual / Weights.stress))
        energy, _, stress = np.array([frame.weights for frame in self.frames]).T
        self._uncertainties = self._shares
        self._counts = self.labelled * self._spread(energy, self.atom_weights, stress)

    def weighed(self, weight: float, model_error: float) -> Self:
        """With that weight on each row, for a model that has that force error."""
        other = copy(self)
        other._counts = weight * self._counts
        other._uncertainties = np.hypot(self._error, model_error) * self._lengths + self._shares
        return other

    def loss(self, arrays: Arrays) -> float:
        return self._terms(self.potential.predict(arrays, self.batch))[0]

    @np.errstate(over="ignore", invalid="ignore")
    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        prediction, pull_back = self.potential.linearize(arrays, self.batch)
        loss, weights, residuals = self._terms(prediction)
        return loss, self.potential.flatten(pull_back(self.split(weights * residuals)))

    def _row_weights(self, arrays: Arrays) -> Array:
        return self._terms(self.potential.predict(arrays, self.batch))[1]

    @np.errstate(over="ignore", invalid="ignore")
    def _terms(self, prediction: Prediction) -> tuple[float, Array, Array]:
        """The loss, then the weights and the residuals of the sum of squares that has its gradient."""
        labels, walls = self._labels.copy(), self._is_wall
        forces = self.split(labels).forces
        forces[walls] = nearest_allowed(prediction.forces[walls], forces[walls])
        residuals = self._join(prediction) - labels
        squares = (residuals / self._uncertainties) ** 2
        by_atom = self.split(squares).forces
        by_atom[:] = by_atom.mean(axis=1, keepdims=True)  # so that no direction is special
        roots = np.sqrt(1 + squares)
        return float(2 * self._counts @ (roots - 1)), self._counts / roots / self._uncertainties**2, residuals

    def _spread(self, energy: Array, force: Array | float, virial: Array) -> Array:
        """A number for each row, from one for each frame or atom."""
        return np.r_[energy, np.repeat(force * np.ones(self.atom_count), 3), np.repeat(virial, 6)]


class Anchors(NamedTuple):
    """Some anchors, ready for sums. They cost that `share` of the data's loss if each row costs 1."""

    shards: list[AnchorShard]
    share: float

    @classmethod
    def of(
        cls, potential: Potential, anchors: Sequence[Anchor], error: float, share: float, rough: bool
    ) -> Self:
        """Those that the potential refuses are left out."""

        def prepare(indices: list[int]) -> AnchorShard:
            return AnchorShard(potential, [anchors[index] for index in indices], error, rough)

        groups = shard_indices([anchor.frame for anchor in anchors])
        return cls([shard for indices in groups for _, shard in accepted(prepare, indices)], share)


def anchor_sums(
    potential: Potential, batches: Sequence[Anchors], loss: float, model_error: float, threads: int
) -> ShardSums:
    """For a model with that loss on all the data's frames together, and that force error.

    So anchors cost the same share of the accuracy, whatever the amount of data, its noise or its weights.
    """
    shards = []
    for batch in batches:
        rows = sum(shard._counts.sum() for shard in batch.shards)
        shards += [shard.weighed(batch.share * loss / rows, model_error) for shard in batch.shards if rows]
    return ShardSums(potential, shards, threads)
