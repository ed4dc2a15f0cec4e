"""Numbers, vectors and symmetric tensors, from the text or the arrays that a file holds."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnmlip.arrays import Array
from tnmlip.errors import InputError
from tnmlip.files import parse_float

VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")
VASP_ORDER = ("xx", "yy", "zz", "xy", "yz", "xz")


def count_of(value: Any) -> int:
    """How many numbers a value holds."""
    try:
        return _to_array(value).size
    except (ValueError, OverflowError):
        return 0


def _to_array(value: Any) -> Array:
    if isinstance(value, str):
        if value.startswith(("_JSON", "[", "{")):  # elsewhere a comma may be a decimal comma
            value = re.sub(r"^_JSON|[][{},]", " ", value)
        return np.array([parse_float(word.removesuffix(",")) for word in value.split()])
    array = np.array(value)
    if array.dtype.kind not in "iuf":
        raise ValueError("it holds something other than numbers")
    return array.astype(float, copy=False)


def as_numbers(value: Any, sizes: Sequence[int], key: str, place: str) -> Array:
    """A flat array of finite numbers with one of the given sizes, from text, a number or an array."""
    try:
        numbers = _to_array(value).ravel()
    except (ValueError, OverflowError) as error:
        cause = error if isinstance(error, InputError) else "not an array of numbers"
        raise InputError(f"{place}: {key}: {cause}") from None
    if numbers.size not in sizes:
        raise InputError(f"{place}: {key} has {numbers.size} numbers, not {' or '.join(map(str, sizes))}")
    if not np.isfinite(numbers).all():
        raise InputError(f"{place}: a non-finite number in {key}; correct or remove the frame")
    return numbers


def as_vectors(value: Any, count: int, key: str, place: str) -> Array:
    """Finite numbers of shape (count, 3). A transposed array is refused, not reshaped."""
    numbers = as_numbers(value, (3 * count,), key, place)
    if np.ndim(value) > 1 and np.shape(value) != (count, 3):
        raise InputError(f"{place}: the shape of {key} is {np.shape(value)}, not {(count, 3)}")
    return numbers.reshape(count, 3)


def symmetric_tensor(numbers: Array, order: Sequence[str] = VOIGT) -> Array:
    """A (3, 3) tensor from six components in the given order, or the symmetric part of nine."""
    if numbers.size == 9:
        tensor = numbers.reshape(3, 3)
        return tensor / 2 + tensor.T / 2
    return numbers[[[order.index(min(a, b) + max(a, b)) for b in "xyz"] for a in "xyz"]]


def components(tensor: Array, order: Sequence[str] = VOIGT) -> Array:
    """The six components of a symmetric tensor."""
    return np.array([tensor["xyz".index(a), "xyz".index(b)] for a, b in map(tuple, order)])


def reordered(tensor: Array, order: Sequence[str]) -> Array:
    """The tensor whose components in that order are this one's in VASP's."""
    return symmetric_tensor(components(tensor, VASP_ORDER), order)
