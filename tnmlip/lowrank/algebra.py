"""Small pieces of linear algebra that several formats use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tnmlip.arrays import Array

BALANCING_SWEEPS = 16
"""How often each bond of a tensor network is balanced against its neighbours."""

SMALLEST_SHARE = 1e-3
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
_LARGEST_FOR_LAPACK, _SMALL_RANK = 300, 0.05  # a matrix's shorter side, and the rank's share of it


def truncated_svd(matrix: Any, rank: int) -> tuple[Array, Array, Array]:
    """SVD_r: the leading singular triplets as U (m, r), σ (r,) and V (n, r). The matrix may be one of SciPy's.

    ARPACK finds them from products alone. LAPACK is quicker for a small matrix, or for a good share of all triplets.
    """
    is_dense, side = isinstance(matrix, np.ndarray), min(matrix.shape)
    if rank >= side or (is_dense and (side <= _LARGEST_FOR_LAPACK or rank > _SMALL_RANK * side)):
        u, values, vt = np.linalg.svd(matrix if is_dense else matrix.toarray(), full_matrices=False)
        return u[:, :rank], values[:rank], vt[:rank].T
    from scipy.sparse.linalg import aslinearoperator, svds

    if not (scale := max(matrix.max(), -matrix.min())):  # ARPACK refuses zero, and its tolerance has a unit
        return np.eye(matrix.shape[0], rank), np.zeros(rank), np.eye(matrix.shape[1], rank)
    start = np.random.default_rng(0).normal(size=side)
    u, values, vt = svds(aslinearoperator(matrix) / scale, rank, v0=start)
    order = np.argsort(-values)
    return u[:, order], scale * values[order], vt[order].T


def svd_for_tensorly(matrix: Array, n_eigenvecs: int, **_: Any) -> tuple[Array, Array, Array]:
    """`truncated_svd`, as tensorly's decompositions call it."""
    u, values, v = truncated_svd(matrix, n_eigenvecs)
    return u, values, v.T


def product_svd(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The thin SVD (U, σ, V) of left · rightᵀ, without forming that product."""
    left_basis, left_rest = np.linalg.qr(left)
    right_basis, right_rest = np.linalg.qr(right)
    u, values, vt = np.linalg.svd(left_rest @ right_rest.T, full_matrices=False)
    return left_basis @ u, values, right_basis @ vt.T


def nearest_rotation(basis: Array, target: Array) -> Array:
    """The orthogonal Q for which basis · Q is nearest to `target`: the polar factor of basisᵀ · target."""
    u, _, vt = np.linalg.svd(basis.T @ target)
    return u @ vt


def share(u: Array, values: Array, v: Array, largest: float) -> tuple[Array, Array]:
    """Split U diag(σ) Vᵀ into the factors U √σ and V √σ.

    A column that vanished in both factors would have no gradient, and would stay zero for ever. So where σ
    is tiny beside `largest`, the left column keeps a least length and the right one makes up for it.
    """
    lengths = np.sqrt(np.maximum(values, SMALLEST_SHARE * largest if largest > 0 else 1.0))
    return u * lengths, v * (values / lengths)


def balance(left: Array, right: Array) -> tuple[Array, Array]:
    """Factors with the same product left · rightᵀ, and an equal share of its singular values."""
    u, values, v = product_svd(left, right)
    return share(u, values, v, values[0])


def along_axis(matrix: Array, tensor: Array, axis: int) -> Array:
    """The tensor with one axis multiplied by a matrix. A vector stands for a diagonal matrix."""
    turned = np.moveaxis(tensor, axis, -1)
    return np.moveaxis(
        turned * matrix if matrix.ndim == 1 else np.tensordot(turned, matrix, (-1, 1)), -1, axis
    )


def along_axes(matrices: Sequence[Array], tensor: Array) -> Array:
    """The same for each of the last axes."""
    for axis, matrix in enumerate(matrices, tensor.ndim - len(matrices)):
        tensor = along_axis(matrix, tensor, axis)
    return tensor


def solve_semidefinite(matrix: Array, right: Array, least_ridge: float = 0.0) -> Array:
    """M⁻¹·right, with the least ridge on the unit-diagonal matrix that makes it definite; NaN if none does."""
    from scipy.linalg import cho_factor, cho_solve

    diagonal = matrix.diagonal()
    # A column that is zero but for rounding, as symmetric data gives, must not be scaled up to matter.
    scale = 1 / np.sqrt(np.maximum(diagonal, max(1e-24 * diagonal.max(initial=0), np.finfo(float).tiny)))
    rows = scale if right.ndim == 1 else scale[:, None]
    for ridge in (each for each in _RIDGES if each >= least_ridge):
        shifted = matrix * scale
        shifted *= scale[:, None]
        shifted[np.diag_indices_from(shifted)] += ridge
        try:
            factor = cho_factor(shifted.T, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            continue
        return rows * cho_solve(factor, rows * right, check_finite=False)
    return np.full(right.shape, np.nan)
