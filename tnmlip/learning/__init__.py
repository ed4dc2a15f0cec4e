"""From a structure and a labeller to a finished potential."""

from tnmlip.learning.labelling import label
from tnmlip.learning.request import learn
from tnmlip.learning.result import LearnResult

__all__ = ["LearnResult", "label", "learn"]
