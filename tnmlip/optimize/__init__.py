"""Optimisers for losses of named arrays, any of which may be held in a low-rank format."""

from collections.abc import Mapping
from types import MappingProxyType

from tnmlip.optimize.base import Optimizer, Stop
from tnmlip.optimize.bfgs import BFGS
from tnmlip.optimize.function import Minimum, least_squares, minimize
from tnmlip.optimize.lbfgs import LBFGS
from tnmlip.optimize.levenberg_marquardt import LevenbergMarquardt
from tnmlip.optimize.loop import Outcome, run
from tnmlip.optimize.problem import LeastSquares, Problem
from tnmlip.optimize.space import Space, project
from tnmlip.optimize.state import State

OPTIMIZERS: Mapping[str, type[LevenbergMarquardt | BFGS | LBFGS]] = MappingProxyType(
    {"lm": LevenbergMarquardt, "bfgs": BFGS, "lbfgs": LBFGS}
)

__all__ = [
    "BFGS",
    "LBFGS",
    "OPTIMIZERS",
    "LeastSquares",
    "LevenbergMarquardt",
    "Minimum",
    "Optimizer",
    "Outcome",
    "Problem",
    "Space",
    "State",
    "Stop",
    "least_squares",
    "minimize",
    "project",
    "run",
]
