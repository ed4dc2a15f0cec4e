"""The prior of an engine potential: smooth radial functions, alike across species, and modest weights.

Scaling a radial function up and its weights down leaves the energy alone. It must leave the penalty alone too,
or a fit would escape that way. So the penalty is x·P·x, taken after each function has been brought back to the
scale that it had at first.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tnmlip.adapter.contract import Prior
from tnmlip.arrays import Array, Indices, Shape
from tnmlip.data.neighbours import Pairs
from tnmlip.data.species import MANY_SPECIES
from tnmlip.engine import reference
from tnmlip.engine.engine import Engine
from tnmlip.engine.layout import Layout
from tnmlip.lowrank.algebra import along_axis

SPECIES_EFFECT = 2.0
"""On the mean square of what the centre's species, or the neighbour's, adds to the mean radial function."""
PAIR_EFFECT = 30.0
"""On the mean square of what is left for a pair."""
UNSEEN_RANGE = 100.0
"""On the same for a pair's difference from the mean of its two elements' own functions, at the distances that
the data has for those but not for the pair. Cold alloys beside hot elements leave such a range."""
DEVIATION_CURVATURE = 5e-2
"""On the mean square of f″, in Å⁻², for a pair's deviation from the mean."""
MEAN_CURVATURE = 3e-4
"""The same for the mean."""
WEIGHT_RIDGE = 3e-4
"""On the variance, in eV², of each weight's term of the site energy."""
ELEMENT_EFFECT = 3e3
"""Times that, for what an element's own weights differ from the mean of all."""
SCALE_DRIFT = 1e-3
"""On the squared logarithm of each function's change of scale, which nothing else holds."""

_OWN_CHARACTER = 0.05  # of an element's variance: what its likeness to others does not explain
_GRID_POINTS = 200
_LEAST_GAP = 1.1  # in a pair's shortest distance over its elements'


class _Gauge(NamedTuple):
    """The scales of the radial functions at one point. Rows are functions, and columns parameters."""

    squares: Array
    drifts: Array
    """log(scale / first scale)."""
    slopes: Array
    """The gradient of each drift."""
    rescalings: Array
    """The direction that raises each drift by one, at equal energy."""
    ridge: Array


class Curvature(NamedTuple):
    """A penalty's Gauss-Newton matrix, as Kronecker products + diag(ridge) + leftᵀ·right + rightᵀ·left + rest.

    Attributes:
        products: For some blocks, a sum of Kronecker products, each with a matrix for every axis.
        rest: A sparse matrix over the start of the flat vector, with entries only within those blocks.
    """

    products: dict[str, list[list[Array]]]
    ridge: Array
    left: Array
    right: Array
    rest: Any = None


def structured_curvature(prior: Prior, vector: Array, blocks: Mapping[str, Indices]) -> Curvature | None:
    """If the prior's own class has that form. One that it inherits may not be that of its `curvature`."""
    own = vars(type(prior)).get("structured_curvature")
    return own and own(prior, vector, blocks)


class RadialPrior(Prior):
    """Splits each radial function into a mean, a centre effect, a neighbour effect and a pair remainder.

    Args:
        parameters: The flat vector that sets the first scales.
        min_distance: Mean squares run from here to the cutoff.
        shortest: Each pair's shortest distance in the data, shape (species, species).
        types: The species indices of some frames that are typical of the data.
        pairs: Their neighbour lists.
        likeness: Among many elements, how alike each two are. Like elements are then expected to differ less.
        by_element: The places in the flat vector of each matrix of weights that has a row for each species.
    """

    def __init__(
        self,
        engine: Engine,
        parameters: Array,
        min_distance: float,
        shortest: Array,
        types: Sequence[Indices],
        pairs: Sequence[Pairs],
        likeness: Array,
        by_element: Sequence[Indices] = (),
    ) -> None:
        from scipy.sparse import csr_array

        description, indices = engine.description, engine.description.coefficients
        present = np.flatnonzero(indices >= 0)
        self._indices, self._shape = indices, indices.shape
        self._selection = csr_array(
            (np.ones(len(present)), (present, indices.flat[present])), shape=(indices.size, len(parameters))
        )
        self._members = np.zeros((indices.shape[2], len(parameters)))
        self._members[np.unravel_index(present, indices.shape)[2], indices.flat[present]] = 1.0

        # Where pairs differ in their bases, those of the pure species stand for all.
        distances = np.linspace(min_distance, description.cutoff, _GRID_POINTS + 2)[1:-1]
        species = range(description.species_count)
        basis = np.stack([reference.radial_basis(description, each, each, distances) for each in species])
        self._square = _mean_products(basis) / len(species) ** 2
        bends = np.diff(basis, 2, axis=1) / (distances[1] - distances[0]) ** 2
        self._curvature = _mean_products(bends) / len(species) ** 2
        has_gap = shortest > _LEAST_GAP * np.maximum.outer(shortest.diagonal(), shortest.diagonal())
        self._mean = np.full((len(species),) * 2, 1 / len(species))
        self._unlike = np.eye(len(species)) - self._mean
        if len(species) >= MANY_SPECIES:
            has_gap[:] = False  # a pair then has so few samples that its shortest distance is mere chance
            precision = np.linalg.inv(likeness + _OWN_CHARACTER * np.eye(len(species)))
            self._unlike = precision - np.outer(*[precision.sum(axis=0)] * 2) / precision.sum()
        unseen = csr_array((indices.size,) * 2)
        for first, second in np.argwhere(has_gap):
            below = basis[first, distances < shortest[first, second]]
            unseen += _difference_squared(indices.shape, first, second, below.T @ below / len(distances))
        self._unseen = UNSEEN_RANGE / has_gap.size * (self._selection.T @ unseen @ self._selection)

        self._by_element, self._rows = by_element, (self._mean + ELEMENT_EFFECT * self._unlike) / len(species)
        self._weigh_weights(engine, parameters, engine.layout(types, _scrambled(pairs)))
        self._first_squares = self._mean_squares(parameters)[0]

    def _weigh_weights(self, engine: Engine, parameters: Array, layout: Layout) -> None:
        """The variance of each weight's term, and its degree in each radial function. Neurons are taken at rest."""
        others, point, outer = self._members.sum(axis=0) == 0, parameters.copy(), list[int]()
        for polynomial in set(engine.description.polynomials):
            before, after = polynomial.neuron_weights()
            point[before], outer = 0.0, outer + after

        def variances(vector: Array) -> Array:
            found = _sensitivities(engine, vector, layout, others)
            for places in self._by_element:
                pooled = found[places].sum(axis=0)
                found[places] = np.where(
                    pooled > 1e-24, pooled, 1.0
                )  # a bias has none, and counts as a neuron
            found[outer] = 1.0
            return found

        self._variances, self._degrees = variances(point), np.zeros_like(self._members)
        weights = self._variances > 0
        for degrees, members in zip(self._degrees, self._members, strict=True):
            growth = variances(point * (1 + members))[weights] / self._variances[weights]
            degrees[weights] = np.log2(np.maximum(growth, 1.0)) / 2

    def penalty(self, vector: Array) -> tuple[float, Array]:
        gauge = self._gauge(vector)
        product = self._multiply(gauge, vector)
        value = vector @ product + SCALE_DRIFT * gauge.drifts @ gauge.drifts
        return float(value), 2 * (
            product + (SCALE_DRIFT * gauge.drifts - gauge.rescalings @ product) @ gauge.slopes
        )

    def curvature(self, vector: Array, directions: Array) -> Array:
        gauge = self._gauge(vector)
        drifts = directions @ gauge.slopes.T
        product = self._multiply(gauge, directions - drifts @ gauge.rescalings)
        return 2 * (product + (SCALE_DRIFT * drifts - product @ gauge.rescalings.T) @ gauge.slopes)

    def structured_curvature(self, vector: Array, blocks: Mapping[str, Indices]) -> Curvature | None:
        """`curvature` in a form that factors can use, if each radial block holds whole functions for all pairs.

        Args:
            blocks: The places in the flat vector of each block's entries, in its shape.
        """
        gauge = self._gauge(vector)
        products, ridge = {}, 2 * gauge.ridge
        for name, block in blocks.items():
            is_own = np.isin(self._indices[0, 0], block)
            functions, used = is_own.any(axis=1), is_own.any(axis=0)
            if any(np.array_equal(block, each) for each in self._by_element):
                products[name], ridge[block] = [[self._rows, np.diag(ridge[block[0]])]], 0.0
            elif used.any() and np.array_equal(self._indices[:, :, functions][..., used], block):
                scales = np.diag(2 / gauge.squares[functions])
                products[name] = [[*sides, scales, basis[used][:, used]] for *sides, basis in self._terms]
        covered = sum(blocks[name].size for name in products) - sum(each.size for each in self._by_element)
        if covered < self._selection.nnz:
            return None
        # P joins no two functions, so one product serves the coefficients of all.
        pushes = self._members * self._multiply(gauge, self._members.sum(axis=0) * vector)
        pushes += self._ridged(gauge, -self._degrees * vector)
        inner = gauge.rescalings @ pushes.T + SCALE_DRIFT * np.eye(len(pushes))
        rest = self._unseen * (2 / gauge.squares @ self._members) if self._unseen.nnz else None
        return Curvature(products, ridge, gauge.slopes, inner @ gauge.slopes - 2 * pushes, rest)

    @cached_property
    def _terms(self) -> list[tuple[Array, Array, Array]]:
        """P as a sum of Kronecker products over centre, neighbour and basis: the pair, the two effects, the mean."""
        mean, unlike = self._mean, self._unlike
        as_pair, as_effect = (
            each * self._square + DEVIATION_CURVATURE * self._curvature
            for each in (PAIR_EFFECT, SPECIES_EFFECT)
        )
        as_mean = MEAN_CURVATURE * self._curvature
        return [
            (unlike, unlike, as_pair),
            (unlike, mean, as_effect),
            (mean, unlike, as_effect),
            (mean, mean, as_mean),
        ]

    def _gauge(self, vector: Array) -> _Gauge:
        squares, halves = self._mean_squares(vector)
        drifts = np.log(squares / self._first_squares) / 2
        return _Gauge(
            squares,
            drifts,
            slopes=self._members * halves / squares[:, None],
            rescalings=(self._members - self._degrees) * vector,
            ridge=WEIGHT_RIDGE * self._variances * np.exp(2 * drifts @ self._degrees),
        )

    def _mean_squares(self, vector: Array) -> tuple[Array, Array]:
        """Each function's mean square over pairs and distances, and half the gradient of their sum."""
        halves = self._scatter(self._gather(vector) @ self._square)
        squares = self._members @ (halves * vector)
        return np.where(squares > 0, squares, 1.0), halves

    def _multiply(self, gauge: _Gauge, vectors: Array) -> Array:
        """P·x along the last axis."""
        coefficients = self._gather(vectors)
        product = np.zeros(coefficients.shape)
        for centre, neighbour, basis in self._terms:
            product += along_axis(centre, along_axis(neighbour, _times(coefficients, basis), -3), -4)
        radial = self._scatter(product) + vectors @ self._unseen
        return radial * (1 / gauge.squares @ self._members) + self._ridged(gauge, vectors)

    def _ridged(self, gauge: _Gauge, vectors: Array) -> Array:
        """The weights' part of P·x."""
        ridged = gauge.ridge * vectors
        for places in self._by_element:
            ridged[..., places] = along_axis(self._rows, ridged[..., places], -2)
        return ridged

    def _gather(self, vectors: Array) -> Array:
        return (vectors @ self._selection.T).reshape(*vectors.shape[:-1], *self._shape)

    def _scatter(self, tensors: Array) -> Array:
        """The adjoint of `_gather`."""
        return tensors.reshape(*tensors.shape[:-4], -1) @ self._selection


def _difference_squared(shape: Shape, first: int, second: int, square: Array) -> Any:
    """The sparse form that squares how a pair's functions differ from the mean of its two elements' own."""
    from scipy.sparse import kron

    difference = np.zeros(shape[:2])
    difference[[first, first, second], [first, second, second]] = -0.5, 1.0, -0.5
    return kron(np.outer(difference, difference), np.kron(np.eye(shape[2]), square))


def _times(tensors: Array, matrix: Array) -> Array:
    """tensors @ matrix, as one large product rather than many small ones."""
    return (tensors.reshape(-1, len(matrix)) @ matrix).reshape(tensors.shape)


def _mean_products(functions: Array) -> Array:
    samples = functions.reshape(-1, functions.shape[-1])
    return samples.T @ samples / len(samples)


def _scrambled(pairs: Sequence[Pairs]) -> list[Pairs]:
    """The same distances in random directions.

    Training crystals are often so symmetric that some basis functions nearly vanish on them. This shows how
    large those become elsewhere.
    """
    rng, scrambled = np.random.default_rng(0), []
    for each in pairs:
        directions = rng.normal(size=each.vector.shape)
        stretch = np.linalg.norm(each.vector, axis=1) / np.linalg.norm(directions, axis=1)
        scrambled.append(each._replace(vector=directions * stretch[:, None]))
    return scrambled


def _sensitivities(engine: Engine, parameters: Array, layout: Layout, wanted: np.ndarray) -> Array:
    """The variance of dE_i/dθ among atoms of one species. It is zero for their constants, which go free."""
    columns, gradients = engine.site_gradients(parameters, layout, wanted)
    variances = np.zeros(len(parameters))
    for species in layout.centre_species:
        variances[columns] += gradients[layout.types == species].var(axis=0) * np.mean(
            layout.types == species
        )
    return variances
