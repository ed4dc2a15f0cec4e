"""Splits a tensor into the factors of any network."""

from collections.abc import Hashable, Mapping, Sequence
from math import prod

import numpy as np

from tnmlip.arrays import Array
from tnmlip.lowrank.algebra import BALANCING_SWEEPS, SMALLEST_SHARE, truncated_svd
from tnmlip.lowrank.base import join, shapes_of, split
from tnmlip.lowrank.contraction import Labels, Term, arranged, contract
from tnmlip.lowrank.diagram import Diagram, primed

_MOST_SWEEPS, _TOLERANCE = 100, 1e-4
_RIDGE = 1e-9  # of the mean curvature
_NOISE, _VANISHED = 1e-2, 1e-30


def is_exact(diagram: Diagram) -> bool:
    """Whether SVDs alone recover any tensor that the network can hold."""
    return (len(diagram.inputs) <= 2 and not diagram.is_shared) or diagram.cuts is not None


def split_tensor(diagram: Diagram, tensor: Array, ranks: Sequence[int]) -> list[Array]:
    """By one SVD for each factor, and then by alternating least squares unless those are exact."""
    if diagram.is_shared:
        return _split_shared(diagram, tensor, ranks)
    sizes, rng = diagram.sizes(tensor.shape, ranks), np.random.default_rng(0)
    factors = _peeled(diagram, tensor, sizes, rng)
    if not is_exact(diagram) and tensor.any():
        factors = [each + _NOISE * each.std() * rng.normal(size=each.shape) for each in factors]
        error = np.inf
        for _ in range(_MOST_SWEEPS):
            for number in range(len(factors)):
                factors[number] = _best_factor(diagram, factors, number, tensor, sizes)
            before, error = error, float(np.linalg.norm(diagram.contraction(factors).value() - tensor))
            if error >= (1 - _TOLERANCE) * before:
                break
    return balanced(diagram, factors)


def _split_shared(diagram: Diagram, tensor: Array, ranks: Sequence[int]) -> list[Array]:
    """Split it with a factor for each term, keep each one's first use, solve for those of one use, and descend."""
    from scipy.optimize import minimize

    apart, scale = Diagram(diagram.inputs, diagram.output), float(np.linalg.norm(tensor)) or 1.0
    tensor, sizes = tensor / scale, diagram.sizes(tensor.shape, ranks)
    factors = diagram.factors(split_tensor(apart, tensor, ranks))
    for number, source in enumerate(diagram.sources):
        if diagram.sources.count(source) == 1:
            factors[source] = _best_factor(apart, diagram.terms(factors), number, tensor, sizes)

    def distance(vector: Array) -> tuple[float, Array]:
        product = diagram.contraction(split(vector, shapes_of(factors)))
        miss = product.value() - tensor
        return np.sum(miss**2) / 2, join(diagram.summed(product.pull_back(miss[..., None])), ())

    vector, options = join(factors, ()), {"maxiter": 3 * _MOST_SWEEPS, "ftol": 1e-15, "gtol": 1e-10}
    if tensor.any():  # else factors that are all shared would shrink to where they have no gradient
        vector = minimize(distance, vector, jac=True, method="L-BFGS-B", options=options).x
    return list(split(vector * scale ** (1 / len(diagram.inputs)), shapes_of(factors)))


def balanced(diagram: Diagram, factors: Sequence[Array]) -> list[Array]:
    """The same tensor, with each index of each bond shared equally among its factors.

    What vanished in two factors would have no gradient. So all but the smallest keep a least length.
    """
    factors = list(factors)
    if diagram.is_shared:  # one use cannot be scaled without the others
        return factors
    for bond in diagram.bonds * (BALANCING_SWEEPS if len(diagram.bonds) > 1 else 1):
        holders = diagram.holders(bond)
        turned = [np.moveaxis(factors[k], diagram.inputs[k].index(bond), -1) for k in holders]
        norms = np.array([np.linalg.norm(each.reshape(-1, each.shape[-1]), axis=0) for each in turned])
        whole = norms.prod(axis=0)
        lengths = np.maximum(whole, SMALLEST_SHARE * whole.max() or 1.0) ** (1 / len(holders))
        scales = np.divide(lengths, norms, out=np.ones_like(norms), where=norms > _VANISHED * norms.max())
        smallest = norms.argmin(axis=0), np.arange(len(whole))
        scales[smallest] /= scales.prod(axis=0)
        for k, each, scale in zip(holders, turned, scales, strict=True):
            factors[k] = np.moveaxis(each * scale, -1, diagram.inputs[k].index(bond))
    return factors


def _peeled(
    diagram: Diagram, tensor: Array, sizes: Mapping[Hashable, int], rng: np.random.Generator
) -> list[Array]:
    """Take off one factor after another, those first that open the fewest bonds: in a tree, the leaves."""
    rest: Term = (tensor, diagram.output)
    waiting, factors = dict(enumerate(diagram.inputs)), {}
    while len(waiting) > 1:
        number = min(waiting, key=lambda k: len(set(waiting[k]) - set(rest[1])))
        own = waiting.pop(number)
        elsewhere = {label for term in waiting.values() for label in term}
        shared = tuple(label for label in rest[1] if label in own and label in elsewhere)
        rows = tuple(label for label in rest[1] if label in own and label not in elsewhere)
        columns = tuple(label for label in rest[1] if label not in own)
        opened = tuple(label for label in own if label not in rest[1])
        matrices, rank = _grouped(rest, sizes, shared, rows, columns), prod(sizes[label] for label in opened)
        left = np.stack([truncated_svd(matrix, rank)[0] for matrix in matrices])
        missing = rank - left.shape[-1]
        right = np.pad(left.mT @ matrices, [(0, 0), (0, missing), (0, 0)])
        left = np.concatenate([left, rng.normal(size=(*left.shape[:2], missing)) / left.shape[1] ** 0.5], -1)
        factors[number] = arranged(_ungrouped(left, sizes, shared + rows + opened), own)
        rest = _ungrouped(right, sizes, shared + opened + columns)
    factors |= {number: arranged(rest, labels) for number, labels in waiting.items()}
    return [factors[number] for number in sorted(factors)]


def _best_factor(
    diagram: Diagram, factors: Sequence[Array], number: int, tensor: Array, sizes: Mapping[Hashable, int]
) -> Array:
    """The least-squares solution for one factor, with the others fixed."""
    own = diagram.inputs[number]
    others = [(factor, diagram.inputs[k]) for k, factor in enumerate(factors) if k != number]
    bonds = tuple(label for label in own if label in diagram.bonds)
    shared = tuple(label for label in own if label not in bonds and len(diagram.holders(label)) > 1)
    alone = tuple(label for label in own if label not in bonds + shared)
    renamed = dict(zip(diagram.bonds, primed(diagram.bonds), strict=True))
    copies = [(factor, tuple(renamed.get(label, label) for label in term)) for factor, term in others]
    right = _grouped((contract([(tensor, diagram.output), *others], own), own), sizes, shared, bonds, alone)
    gram = contract(others + copies, shared + bonds + primed(bonds)).reshape(*right.shape[:2], -1)
    ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2).mean() / gram.shape[1] or 1.0
    solution = np.linalg.solve(gram + ridge * np.eye(gram.shape[1]), right)
    return arranged(_ungrouped(np.asarray(solution, dtype=float), sizes, shared + bonds + alone), own)


def _grouped(term: Term, sizes: Mapping[Hashable, int], *groups: Labels) -> Array:
    """The array with one axis for each group of labels."""
    return arranged(term, sum(groups, ())).reshape([prod(sizes[label] for label in each) for each in groups])


def _ungrouped(array: Array, sizes: Mapping[Hashable, int], labels: Labels) -> Term:
    return array.reshape([sizes[label] for label in labels]), labels
