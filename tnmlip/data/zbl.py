"""The screened repulsion of two nuclei, by Ziegler, Biersack and Littmark (1985)."""

from collections.abc import Callable
from typing import Any

import numpy as np

COULOMB = 14.399645351950543
"""e² / 4πε₀ in eV·Å."""
_SHARES = (0.18175, 0.50986, 0.28022, 0.02817)
_DECAYS = (3.19980, 0.94229, 0.40290, 0.20162)


def zbl_constants(first: Any, second: Any) -> tuple[Any, Any]:
    """The `charge` and `screening` of atoms with these atomic numbers."""
    return COULOMB * first * second, (first**0.23 + second**0.23) / 0.46850


def zbl_energy(r: Any, charge: Any, screening: Any, exp: Callable[[Any], Any] = np.exp) -> Any:
    """In eV, at a distance in Å. Inside a kernel, give the engine's `exp`."""
    x = r * screening
    return charge * sum(share * exp(-decay * x) for share, decay in zip(_SHARES, _DECAYS, strict=True)) / r


def zbl_force(r: Any, charge: Any, screening: Any) -> Any:
    """−dE/dr, which is positive."""
    x, terms = r * screening, zip(_SHARES, _DECAYS, strict=True)
    return charge * sum(share * np.exp(-decay * x) * (1 + decay * x) for share, decay in terms) / r**2
