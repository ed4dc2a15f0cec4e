"""From a structure and a labeller to a finished potential."""

from tnmlip.learning.loop import learn
from tnmlip.learning.result import LearnResult

__all__ = ["LearnResult", "learn"]
