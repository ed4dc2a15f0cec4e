"""Decompositions that heed a metric. They are quick, and the starts from which `truncate` goes on."""

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.lowrank.algebra import along_axes, along_axis, solve_semidefinite
from tnmlip.lowrank.base import Parametrization, Point
from tnmlip.lowrank.metric import Metric
from tnmlip.lowrank.network import Contracted, Network
from tnmlip.lowrank.ranked import LowRank
from tnmlip.lowrank.sparse import Sparse
from tnmlip.lowrank.splitting import balanced
from tnmlip.lowrank.sum import Sum

_RIDGE = 1e-9  # on a unit diagonal
_PENDING = 64  # eliminations that are applied to the inverse together


def weighted_decomposition(kind: Parametrization, tensor: Array, metric: Metric, block: int) -> Point:
    """A point of a flat format near one of the metric's tensors."""
    if metric.is_identity or not isinstance(kind, LowRank | Sum):
        return kind.decompose(tensor)
    if isinstance(kind, Network) and kind.diagram(tensor.ndim).is_shared:  # whitening would part its uses
        return kind.decompose(tensor)
    if isinstance(kind, Sum):
        return _of_sum(kind, tensor, metric, block)
    if isinstance(kind, Sparse):
        return _of_sparse(kind, tensor, metric, block)
    white, roots = whitened(kind, tensor, metric, block)
    point = kind.decompose(white)
    inverses = [
        np.asarray(np.linalg.inv(root) if root.ndim == 2 else 1 / root, dtype=float) for root in roots
    ]
    if not isinstance(kind, Contracted) or kind.decomposes_exactly(tensor.shape):
        folded = kind.to_dense(point).reshape(kind.folded_shape(tensor.shape))
        return kind.decompose(along_axes(inverses, folded).reshape(tensor.shape))
    diagram, factors = kind.diagram(len(roots)), list(point.factors)
    for label, inverse in zip(diagram.output, inverses, strict=True):
        holder = diagram.holders(label)[0]
        factors[holder] = along_axis(inverse, factors[holder], diagram.inputs[holder].index(label))
    return Point(tensor.shape, tuple(balanced(diagram, factors)))


def whitened(kind: LowRank, tensor: Array, metric: Metric, block: int) -> tuple[Array, list[Array]]:
    """The tensor in coordinates where the metric is nearly plain, and the matrices that take its axes there."""
    folded = kind.folded_shape(tensor.shape)
    roots = metric.roots(block, folded)
    if isinstance(kind, Contracted):  # mixing an axis that two factors share would leave the format
        diagram = kind.diagram(len(folded))
        roots = [
            np.linalg.norm(root, axis=0) if root.ndim == 2 and len(diagram.holders(label)) > 1 else root
            for root, label in zip(roots, diagram.output, strict=True)
        ]
    return along_axes(roots, tensor.reshape(folded)).reshape(tensor.shape), roots


def _of_sparse(kind: Sparse, tensor: Array, metric: Metric, block: int, free: Array | None = None) -> Point:
    """`free` has the changes of the tensor, as rows, that another part of a sum can make up for."""
    entries, count, part = tensor.ravel(), kind.stored(tensor.shape), metric.parts[block]
    if metric.matrix is None:
        pattern = kind.decompose(tensor * np.sqrt(metric.diagonal(block)).reshape(tensor.shape)).pattern
        return Point(tensor.shape, (entries[pattern],), pattern)
    matrix = metric.matrix[part, part]
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-24 * matrix.diagonal().max() or 1.0))
    if free is not None:
        coupling = free @ matrix
        gram = coupling @ free.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-4  # that part is linear only for small changes
        matrix = matrix - coupling.T @ solve_semidefinite(gram, coupling)
    matrix = matrix / np.outer(scales, scales) + _RIDGE * np.eye(len(scales))
    pattern, values = _least_salient_dropped(entries * scales, matrix, count)
    return Point(tensor.shape, (values / scales[pattern],), pattern)


def _least_salient_dropped(values: Array, matrix: Array, count: int) -> tuple[Indices, Array]:
    """Set one entry after another to zero, always the one that costs least when all others adjust.

    With C the inverse of the metric, entry k costs x_k² / C_kk: the optimal brain surgeon of Hassibi and Stork.
    """
    inverse, places = solve_semidefinite(matrix, np.eye(len(values))), np.arange(len(values))
    while len(places) > count:
        live, diagonal = np.ones(len(places), dtype=bool), inverse.diagonal().copy()
        pending = np.zeros((min(_PENDING, len(places) - count), len(places)))
        for update in pending:
            diagonal = np.maximum(diagonal, np.finfo(float).eps)
            least = int(np.argmin(np.where(live, values**2 / diagonal, np.inf)))
            update[:] = (inverse[least] - pending[:, least] @ pending) / np.sqrt(diagonal[least])
            values = values - update * values[least] / np.sqrt(diagonal[least])
            diagonal, live[least] = diagonal - update**2, False
        inverse = inverse[np.ix_(live, live)] - pending[:, live].T @ pending[:, live]
        places, values = places[live], values[live]
    return places, values


def _of_sum(kind: Sum, tensor: Array, metric: Metric, block: int) -> Point:
    """The low-rank part first, and then the other for what it leaves."""
    is_reversed = isinstance(kind.first, Sparse)
    first, second = kind.parts[::-1] if is_reversed else kind.parts
    point = weighted_decomposition(first, tensor, metric, block)
    rest = tensor - first.to_dense(point)
    if isinstance(second, Sparse) and metric.matrix is not None:
        free = first.differential(point, np.eye(first.dimension(tensor.shape))).reshape(-1, tensor.size)
        other = _of_sparse(second, rest, metric, block, free)
    else:
        other = weighted_decomposition(second, rest, metric, block)
    return Sum.joined(other, point) if is_reversed else Sum.joined(point, other)
