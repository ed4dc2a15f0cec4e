"""Machine-learning interatomic potentials with low-rank radial tensors.

Names are imported on first use, so `tnmlip.minimize` never loads ASE and the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tnmlip.errors import FitError, InputError, TnmlipError, TnmlipWarning

if TYPE_CHECKING:
    from tnmlip.data import Dataset, read
    from tnmlip.optimize import minimize

__version__ = "0.1.0"

_HOMES = {
    "Dataset": "tnmlip.data",
    "read": "tnmlip.data",
    "minimize": "tnmlip.optimize",
}

__all__ = ["Dataset", "FitError", "InputError", "TnmlipError", "TnmlipWarning", "minimize", "read"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tnmlip' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
