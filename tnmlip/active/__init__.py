"""Where a model extrapolates, and which structures are worth labelling."""

from tnmlip.active.active_set import ActiveSet
from tnmlip.active.selection import select

__all__ = ["ActiveSet", "select"]
