"""The prior of an engine potential: smooth radial functions, alike across species, and modest weights.

Every term is measured against the scale of the parameters that it was made for, so rescaling a radial
function and its weights, which leaves the energy alone, leaves the prior alone too.
"""

import os
from collections.abc import Sequence

import numpy as np

from tnmlip.adapter.contract import Prior
from tnmlip.arrays import Array, Indices
from tnmlip.data.neighbours import Pairs
from tnmlip.engine import Description, reference
from tnmlip.engine.engine import Engine

SPECIES_EFFECT = float(os.environ.get("P_SE", 100.0))
"""On the mean square of what the centre's species, or the neighbour's, adds to the mean radial function."""
PAIR_EFFECT = float(os.environ.get("P_PE", 1000.0))
"""On the mean square of what is left for a pair."""
DEVIATION_CURVATURE = float(os.environ.get("P_DC", 1))
"""On the mean square of f″, in Å⁻², for a pair's deviation from the mean."""
MEAN_CURVATURE = float(os.environ.get("P_MC", 1e-3))
"""The same for the mean."""
WEIGHT_RIDGE = float(os.environ.get("P_WR", 1e-3))
"""On the variance, in eV², of each weight's term of the site energy."""

_GRID_POINTS = 200


class RadialPrior(Prior):
    """Splits each radial function into a mean, a centre effect, a neighbour effect and a pair remainder.

    Args:
        parameters: The flat vector whose radial functions set the scales.
        min_distance: Mean squares run from here to the cutoff.
        ridge: The variance of dE_i/dθ for each weight, and zero for other parameters.
    """

    def __init__(
        self, description: Description, parameters: Array, min_distance: float, ridge: Array
    ) -> None:
        self._ridge = WEIGHT_RIDGE * ridge
        self._indices = description.coefficients
        self._present = self._indices >= 0
        distances = np.linspace(min_distance, description.cutoff, _GRID_POINTS + 2)[1:-1]
        # Where pairs differ in their bases, those of the pure species stand for all.
        species = range(description.species_count)
        basis = np.stack([reference.radial_basis(description, each, each, distances) for each in species])
        self._square = _mean_products(basis)
        self._curvature = _mean_products(np.diff(basis, 2, axis=1) / (distances[1] - distances[0]) ** 2)
        squares = self._mean_squares(self._gather(parameters))
        self._norms = np.divide(1.0, squares, out=np.zeros_like(squares), where=squares > 0)

    def multiply(self, vectors: Array) -> Array:
        coefficients = self._gather(vectors)
        mean = coefficients.mean(axis=(-4, -3), keepdims=True)
        deviation = coefficients - mean
        effects = deviation.mean(axis=-3, keepdims=True) + deviation.mean(axis=-4, keepdims=True)
        product = (SPECIES_EFFECT * effects + PAIR_EFFECT * (deviation - effects)) @ self._square
        product += (DEVIATION_CURVATURE * deviation + MEAN_CURVATURE * mean) @ self._curvature
        product *= self._norms[:, None] / len(self._indices) ** 2
        return self._scatter(product) + self._ridge * vectors

    def scales(self, vector: Array) -> tuple[Array, Array]:
        coefficients, held = self._gather(vector), self._norms > 0
        slopes = 2 * coefficients @ self._square * self._norms[:, None] / len(self._indices) ** 2
        each_function = np.eye(len(held))[held][:, None, None, :, None]
        return (self._mean_squares(coefficients) * self._norms)[held], self._scatter(each_function * slopes)

    def _mean_squares(self, coefficients: Array) -> Array:
        return ((coefficients @ self._square) * coefficients).sum(axis=-1).mean(axis=(0, 1))

    def _gather(self, vectors: Array) -> Array:
        return vectors[..., self._indices] * self._present

    def _scatter(self, tensors: Array) -> Array:
        """The adjoint of `_gather`."""
        rows = tensors.reshape(-1, self._indices.size)[:, self._present.ravel()]
        indices, size = self._indices[self._present], len(self._ridge)
        vectors = np.array([np.bincount(indices, row, minlength=size) for row in rows])
        return vectors.reshape(*tensors.shape[:-4], size)


def _mean_products(functions: Array) -> Array:
    samples = functions.reshape(-1, functions.shape[-1])
    return samples.T @ samples / len(samples)


def scrambled_sensitivities(
    engine: Engine, parameters: Array, types: Sequence[Indices], pairs: Sequence[Pairs]
) -> Array:
    """The variance of dE_i/dθ for each weight, over real neighbourhoods with their directions drawn anew.

    Training crystals are often so symmetric that some basis functions nearly vanish on them. Scrambling shows
    how large those become elsewhere. Species' constants have no variance, and so no penalty.
    """
    rng = np.random.default_rng(0)
    scrambled = []
    for each in pairs:
        directions = rng.normal(size=each.vector.shape)
        stretch = np.linalg.norm(each.vector, axis=1) / np.linalg.norm(directions, axis=1)
        scrambled.append(each._replace(vector=directions * stretch[:, None]))
    columns, gradients = engine.site_gradients(parameters, engine.layout(types, scrambled))
    centres, variances = np.concatenate(types), np.zeros(len(parameters))
    for species in np.unique(centres):
        variances[columns] += gradients[centres == species].var(axis=0) * np.mean(centres == species)
    coefficients = engine.description.coefficients
    variances[coefficients[coefficients >= 0]] = 0.0
    return variances
