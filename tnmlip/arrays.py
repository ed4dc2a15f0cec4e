"""Names for the array types that the package passes around."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Shape: TypeAlias = tuple[int, ...]
Arrays: TypeAlias = Mapping[str, Array]
"""Dense parameter blocks, or their gradients, by name."""
VOIGT = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
"""Indexes a symmetric 3 × 3 matrix in the order xx yy zz yz xz xy."""
