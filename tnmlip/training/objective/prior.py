"""The prior of a fit that starts from a model, and any prior's Gauss-Newton model in the coordinates of a fit."""

from collections.abc import Collection, Mapping
from functools import partial, reduce

import numpy as np

from tnmlip.adapter import Potential, Prior
from tnmlip.adapter.prior import Curvature, structured_curvature
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.lowrank import Dense
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.slicing import as_network
from tnmlip.model.sums import Quadratic, works_in_factors
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points, project, through_storage
from tnmlip.terms import CHARGES
from tnmlip.training.objective.offsets import species_block
from tnmlip.training.search.size import PAIR_AXES

_KNOWN = 1e7  # times as firmly as a gained element's parameters


class Nearness(Prior):
    """Σ (θ − θ₀)², each block in units of its own size at θ₀. The elements' energies and charges go free.

    Args:
        gained: How many elements, at the end, are only copies so far. What belongs to them is held far less.
    """

    def __init__(self, potential: Potential, arrays: Arrays, gained: int = 0) -> None:
        self._first, free = potential.flatten(arrays), (species_block(potential), CHARGES)
        self._products, ridges = {}, []
        for name, block in potential.blocks.items():
            weight = (name not in free) / (np.mean(arrays[name] ** 2) or 1.0)
            everywhere = [*map(np.ones, block.shape)]
            known = [
                ones * (np.arange(len(ones)) < len(ones) - gained)
                if axis in PAIR_AXES and len(ones) > 1
                else ones
                for axis, ones in zip(block.axes, everywhere, strict=True)
            ]
            terms = [(weight, everywhere), *[(_KNOWN * weight, known)] * (gained > 0)]
            ridges.append(sum(factor * reduce(np.multiply.outer, sides) for factor, sides in terms))
            if block.radial:
                self._products[name] = [
                    [2 * factor * np.diag(first), *map(np.diag, others)] for factor, (first, *others) in terms
                ]
        self._ridge = np.concatenate(ridges, axis=None)

    def penalty(self, vector: Array) -> tuple[float, Array]:
        pull = self._ridge * (vector - self._first)
        return float(pull @ (vector - self._first)), 2 * pull

    def curvature(self, vector: Array, directions: Array) -> Array:
        return 2 * self._ridge * directions

    def structured_curvature(self, vector: Array, blocks: Mapping[str, Indices]) -> Curvature:
        return Curvature(self._products, 2 * self._ridge, *np.zeros((2, 1, len(vector))))


def prior_model(potential: Potential, prior: Prior, space: Space, points: Points) -> Quadratic:
    """The penalty's model in the coordinates at `points`."""
    if not space.is_flat and works_in_factors(potential, space):
        return Quadratic(*through_storage(partial(prior_model, potential, prior), space, points))
    vector = potential.flatten(space.to_dense(points))
    value, gradient = prior.penalty(vector)
    matrix = _from_structure(potential, prior, vector, space, points)
    if matrix is None:
        dimension, step = space.dimension(points), max(1, 2**18 // len(vector))  # which stays in the cache
        matrix = np.empty((dimension, dimension))
        for first in range(0, dimension, step):
            changes = space.differential(points, np.eye(min(step, dimension - first), dimension, first))
            directions = np.hstack([change.reshape(len(change), -1) for change in changes.values()])
            matrix[first : first + step] = space.pull_back(
                points, potential.unflatten(prior.curvature(vector, directions))
            )
    return Quadratic(value, space.pull_back(points, potential.unflatten(gradient)), matrix)


def block_model(potential: Potential, prior: Prior, arrays: Arrays, names: Collection[str]) -> Quadratic:
    """The penalty's model in the entries of the named blocks."""
    value, gradient = prior.penalty(potential.flatten(arrays))
    return Quadratic(value, gradient[potential.mask(names)], block_curvature(potential, prior, arrays, names))


def block_curvature(potential: Potential, prior: Prior, arrays: Arrays, names: Collection[str]) -> Array:
    """The model's matrix in the entries of the named blocks."""
    wanted, vector = potential.mask(names), potential.flatten(arrays)
    if (form := _structure(potential, prior, vector)) and form.products.keys().isdisjoint(names):
        cross = form.left[:, wanted].T @ form.right[:, wanted]
        return np.diag(form.ridge[wanted]) + cross + cross.T
    directions = np.zeros((wanted.sum(), len(wanted)))
    directions[:, wanted] = np.eye(len(directions))
    return prior.curvature(vector, directions)[:, wanted]


def _structure(potential: Potential, prior: Prior, vector: Array) -> Curvature | None:
    blocks = {name: potential.indices(name) for name in potential.blocks}
    return structured_curvature(prior, vector, blocks)


def _from_structure(
    potential: Potential, prior: Prior, vector: Array, space: Space, points: Points
) -> Array | None:
    """Without one dense direction, where the prior is made of Kronecker products and the blocks are networks."""
    form = _structure(potential, prior, vector) if space.is_flat else None
    if form is None:
        return None
    left, right = (space.pull_back(points, potential.unflatten(rows)) for rows in (form.left, form.right))
    matrix = np.vstack([left, right]).T @ np.vstack([right, left])
    for name, part in space.slices(points).items():
        kind, point = space.parametrizations[name].storage, points[name]
        ridge = form.ridge[potential.slices[name]]
        if name not in form.products and kind == Dense():
            matrix[part, part][np.diag_indices(len(ridge))] += ridge
            continue
        axes = tuple(range(len(point.shape)))
        network = (Diagram((axes,), axes), [*point.factors]) if kind == Dense() else as_network(kind, point)
        if network is None or name not in form.products:
            return None
        matrix[part, part] += network[0].gram(network[1], form.products[name])
    if form.rest is not None:
        matrix += project(space, points, np.pad(form.rest.toarray(), (0, len(vector) - form.rest.shape[0])))
    return matrix
