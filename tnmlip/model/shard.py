"""A few frames, prepared for one potential, and their share of the loss.

The loss is MLIP's default. With N atoms in a frame, it is the mean over frames of

    w_energy · ΔE² / N  +  w_force · Σ_atoms |ΔF|²  +  w_stress · Σ_9 components ΔW² / N

where W is the virial. A label that a frame lacks contributes nothing.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import isfinite, prod
from numbers import Real
from typing import NamedTuple, Self

import numpy as np

from tnmlip.adapter import Potential, Prediction
from tnmlip.arrays import VOIGT, Array, Arrays, Indices
from tnmlip.data import Frame
from tnmlip.errors import InputError

MULTIPLICITY = np.array([1.0, 1.0, 1.0, 2.0, 2.0, 2.0])
"""How often each of the six entries occurs among the nine."""
_NUDGE = 1e-6  # of a change, for a central difference. A change can be huge in directions that the data leaves free.


@dataclass(frozen=True)
class Weights:
    """The weights of the loss, in eV⁻², (eV/Å)⁻² and eV⁻²."""

    energy: float = 1.0
    force: float = 0.01
    stress: float = 0.001

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Real) or not isfinite(value) or float(value) < 0:
                raise InputError(f"--{name}-weight is {value!r}; use a finite number of at least 0")
            object.__setattr__(self, name, float(value))


class Rows(NamedTuple):
    """A shard's weighted Jacobian J over `columns`."""

    columns: Indices
    jacobian: Array

    @classmethod
    def of(cls, columns: Indices, parts: Iterable[Array | None], roots: Array) -> Self:
        """Those parts of a Jacobian one below the other, each row times the root of its weight."""
        given = [part for part in parts if part is not None]
        ends = np.cumsum([0, *(prod(part.shape[:-1]) for part in given)])
        rows = np.empty((ends[-1], len(columns)))
        for part, (first, end) in zip(given, pairwise(ends), strict=True):
            np.multiply(
                part, roots[first:end].reshape(*part.shape[:-1], 1), rows[first:end].reshape(part.shape)
            )
        return cls(columns, rows)


class Shard:
    """Frames whose residuals are one vector: all energies, then all forces, then all virials.

    Args:
        rough: Its `rows` need only a few digits, since a prior holds the directions that the others would decide.
    """

    def __init__(
        self, potential: Potential, frames: Sequence[Frame], weights: Weights, rough: bool = False
    ) -> None:
        self.potential, self.frames, self._is_rough = potential, frames, rough
        self.batch = potential.prepare(frames)
        self.sizes = sizes = np.array([len(frame) for frame in frames])
        self.atom_count = int(sizes.sum())
        self._ends = len(frames), len(frames) + 3 * self.atom_count

        energies = [np.nan if frame.energy is None else frame.energy for frame in frames]
        forces = [
            np.full((len(frame), 3), np.nan) if frame.forces is None else frame.forces for frame in frames
        ]
        virials = [np.full(6, np.nan) if frame.virial is None else frame.virial[VOIGT] for frame in frames]
        labels = self._join(Prediction(np.array(energies), np.concatenate(forces), np.array(virials)))
        self.labelled, self._labels = ~np.isnan(labels), np.nan_to_num(labels)

        energy, _, stress = np.array([frame.weights for frame in frames]).T
        self.atom_weights = np.concatenate([frame.atom_weights for frame in frames])
        factors = Prediction(
            weights.energy * energy / sizes,
            np.repeat(weights.force * self.atom_weights, 3),
            np.outer(weights.stress * stress / sizes, MULTIPLICITY),
        )
        self.weights = self._join(factors) * self.labelled
        self._fits_virials = bool(self.split(self.weights).virials.any())

    def split(self, vector: Array) -> Prediction:
        """A vector like the residuals, as energies, forces and virials."""
        first, second = self._ends
        return Prediction(vector[:first], vector[first:second].reshape(-1, 3), vector[second:].reshape(-1, 6))

    def residuals(self, arrays: Arrays) -> Array:
        """Prediction less label, and just the prediction where there is no label."""
        return self._join(self.potential.predict(arrays, self.batch)) - self._labels

    @np.errstate(over="ignore", invalid="ignore")  # a wild trial step is the optimiser's to reject
    def loss(self, arrays: Arrays) -> float:
        """The weighted sum of squares, not yet divided by the number of frames."""
        residuals = self.residuals(arrays)
        return float(np.einsum("i,i,i", self.weights, residuals, residuals))

    @np.errstate(over="ignore", invalid="ignore")
    def frame_losses(self, arrays: Arrays, change: Array) -> Array:
        """As in `Sums`."""
        numbers, vector = np.arange(len(self.frames)), self.potential.flatten(arrays)
        owners = np.r_[numbers, np.repeat(numbers, 3 * self.sizes), np.repeat(numbers, 6)]
        ahead, behind = (
            self.residuals(self.potential.unflatten(vector + nudge * change)) for nudge in (_NUDGE, -_NUDGE)
        )
        losses = self.weights * ((ahead + behind) / 2 + (ahead - behind) / (2 * _NUDGE)) ** 2
        return np.transpose([np.bincount(owners, column) for column in (1.0 * (self.weights > 0), losses)])

    @np.errstate(over="ignore", invalid="ignore")
    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        """The sum of squares, and half its gradient as a flat vector."""
        prediction, pull_back = self.potential.linearize(arrays, self.batch)
        residuals = self._join(prediction) - self._labels
        weighted = self.weights * residuals
        return float((weighted * residuals).sum()), self.potential.flatten(pull_back(self.split(weighted)))

    @np.errstate(over="ignore", invalid="ignore")
    def rows(self, arrays: Arrays, names: Collection[str]) -> Rows:
        """For the normal equations of the named blocks. Linear ones are solved undamped, so need all digits."""
        is_rough = self._is_rough and not all(self.potential.blocks[name].linear for name in names)
        columns, *parts = self.potential.steering_jacobian(
            arrays, self.batch, names, self._fits_virials, is_rough
        )
        return Rows.of(columns, parts, np.sqrt(self._row_weights(arrays)))

    def _row_weights(self, arrays: Arrays) -> Array:
        return self.weights

    @staticmethod
    def _join(prediction: Prediction) -> Array:
        return np.concatenate(prediction[:3], axis=None)
