"""Small pieces of linear algebra that several formats use."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from tnmlip.arrays import Array, Shape

Labels: TypeAlias = tuple[Hashable, ...]

BALANCING_SWEEPS = 16
"""How often each bond of a tensor network is balanced against its neighbours."""

_SMALLEST_SHARE = 1e-3


def product_svd(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The thin SVD (U, σ, V) of left · rightᵀ, without forming that product."""
    left_basis, left_rest = np.linalg.qr(left)
    right_basis, right_rest = np.linalg.qr(right)
    u, values, vt = np.linalg.svd(left_rest @ right_rest.T, full_matrices=False)
    return left_basis @ u, values, right_basis @ vt.T


def share(u: Array, values: Array, v: Array, largest: float) -> tuple[Array, Array]:
    """Split U diag(σ) Vᵀ into the factors U √σ and V √σ.

    A column that vanished in both factors would have no gradient, and would stay zero for ever. So where σ
    is tiny beside `largest`, the left column keeps a least length and the right one makes up for it.
    """
    lengths = np.sqrt(np.maximum(values, _SMALLEST_SHARE * largest if largest > 0 else 1.0))
    return u * lengths, v * (values / lengths)


def balance(left: Array, right: Array) -> tuple[Array, Array]:
    """Factors with the same product left · rightᵀ, and an equal share of its singular values."""
    u, values, v = product_svd(left, right)
    return share(u, values, v, values[0])


def contract(terms: Sequence[tuple[Array, Labels]], output: Labels) -> Array:
    """Sum a product of arrays with labelled axes over the labels not in `output`, in the cheapest order."""
    arrays, labels = zip(*terms, strict=True)
    return _plan(labels, output, tuple(array.shape for array in arrays))(*arrays)


@lru_cache(maxsize=1024)
def _plan(labels: tuple[Labels, ...], output: Labels, shapes: tuple[Shape, ...]) -> Any:
    from opt_einsum import contract_expression, get_symbol

    distinct = dict.fromkeys(label for term in labels for label in term)
    symbols = {label: get_symbol(number) for number, label in enumerate(distinct)}
    *inputs, result = ("".join(symbols[label] for label in term) for term in (*labels, output))
    return contract_expression(f"{','.join(inputs)}->{result}", *shapes)
