"""Whether a model survives molecular dynamics, and the structures on which to teach it to."""

from tnmlip.stability.verdict import Stability, check_stability

__all__ = ["Stability", "check_stability"]
