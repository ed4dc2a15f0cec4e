"""A fitted potential: its predictions and errors, its file, and its ASE calculator."""

from tnmlip.model.ensemble import Ensemble
from tnmlip.model.loading import load
from tnmlip.model.metrics import Errors
from tnmlip.model.model import Model
from tnmlip.model.objective import Objective
from tnmlip.model.parameters import Counts

__all__ = ["Counts", "Ensemble", "Errors", "Model", "Objective", "load"]
