"""What a term beside a local model has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from tnmlip.adapter import Jacobian, Prediction
from tnmlip.arrays import Array
from tnmlip.data import Frame


class Term(ABC):
    """A part of the energy. Its fitted `values`, if it has a `size`, are the block of its name."""

    name: ClassVar[str]
    steps: ClassVar[int]
    """For how many steps a rough simulation may keep its forces."""
    size = 0

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Its constructor's keywords besides the species, as JSON values."""

    @abstractmethod
    def at(self, values: Array, frame: Frame) -> Prediction:
        """For one frame."""

    def prepare(self, frames: Sequence[Frame]) -> Any:
        """Without fitted values, that is the prediction itself."""
        parts = zip(*(self.at(np.zeros(0), frame) for frame in frames), strict=True)
        return Prediction(*map(np.concatenate, parts))

    def predict(self, values: Array, batch: Any) -> Prediction:
        return batch

    def jacobian(self, values: Array, batch: Any) -> Jacobian:
        """By all its values, if it has any."""
        raise NotImplementedError
