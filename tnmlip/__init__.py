"""Machine-learning interatomic potentials with low-rank radial tensors.

Names are imported on first use, so `tnmlip.minimize` never loads ASE and the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tnmlip.errors import (
    ExtrapolationError,
    FitError,
    InputError,
    SimulationError,
    TnmlipError,
    TnmlipWarning,
)

if TYPE_CHECKING:
    from tnmlip.active import ActiveSet, select
    from tnmlip.crystals import Properties
    from tnmlip.crystals.properties import properties
    from tnmlip.data import Dataset, read, write
    from tnmlip.inspection import inspect
    from tnmlip.learning import LearnResult, label, learn
    from tnmlip.model import Ensemble, Errors, Model, load
    from tnmlip.optimize import least_squares, minimize
    from tnmlip.reporting import report
    from tnmlip.stability import Stability, check_stability
    from tnmlip.training import FitOptions, FitResult, scan_ranks
    from tnmlip.training.compress import compress
    from tnmlip.training.fit import fit
    from tnmlip.training.prune import prune
    from tnmlip.uncertainty.calibration import calibrate

__version__ = "0.3.0"

_HOMES = {
    **dict.fromkeys(["ActiveSet", "select"], "tnmlip.active"),
    **dict.fromkeys(["Dataset", "read", "write"], "tnmlip.data"),
    **dict.fromkeys(["Ensemble", "Errors", "Model", "load"], "tnmlip.model"),
    **dict.fromkeys(["FitOptions", "FitResult", "compress", "fit", "prune", "scan_ranks"], "tnmlip.training"),
    **dict.fromkeys(["Stability", "check_stability"], "tnmlip.stability"),
    **dict.fromkeys(["Properties", "properties"], "tnmlip.crystals"),
    **dict.fromkeys(["LearnResult", "label", "learn"], "tnmlip.learning"),
    "inspect": "tnmlip.inspection",
    "calibrate": "tnmlip.uncertainty.calibration",
    **dict.fromkeys(["least_squares", "minimize"], "tnmlip.optimize"),
    "report": "tnmlip.reporting",
}

__all__ = [
    "ActiveSet",
    "Dataset",
    "Ensemble",
    "Errors",
    "ExtrapolationError",
    "FitError",
    "FitOptions",
    "FitResult",
    "InputError",
    "LearnResult",
    "Model",
    "Properties",
    "SimulationError",
    "Stability",
    "TnmlipError",
    "TnmlipWarning",
    "calibrate",
    "check_stability",
    "compress",
    "fit",
    "inspect",
    "label",
    "learn",
    "least_squares",
    "load",
    "minimize",
    "properties",
    "prune",
    "read",
    "report",
    "scan_ranks",
    "select",
    "write",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tnmlip' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
