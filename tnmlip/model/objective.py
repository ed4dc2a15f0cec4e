"""A model's loss on some data, for any optimiser that takes flat vectors."""

from tnmlip.adapter import Potential
from tnmlip.arrays import Array
from tnmlip.model.factors import Factors
from tnmlip.model.sums import Sums


class Objective:
    """The loss, without a prior, as a function of vectors like `Model.parameters`."""

    def __init__(self, potential: Potential, factors: Factors, sums: Sums, frame_count: int) -> None:
        self._potential, self._factors, self._sums, self._frame_count = potential, factors, sums, frame_count

    def loss(self, parameters: Array) -> float:
        """The loss alone."""
        return self._sums.loss(self._factors.with_vector(parameters).arrays) / self._frame_count

    def loss_and_gradient(self, parameters: Array) -> tuple[float, Array]:
        """The loss, and its gradient in the shape of `parameters`."""
        factors = self._factors.with_vector(parameters)
        loss, gradient = self._sums.loss_and_gradient(factors.arrays)
        pulled = factors.pull_back(self._potential.unflatten(gradient))
        return loss / self._frame_count, pulled / self._frame_count
