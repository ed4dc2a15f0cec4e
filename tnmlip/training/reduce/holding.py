"""A model with thousands of non-linear weights, of which only the radial tensors and the constants are fitted.

A step in all of them would take most of a minute, and the frames that such a run has are too few to improve them.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from tnmlip.adapter import Jacobian, Potential, Prediction
from tnmlip.adapter.wrapper import Wrapper
from tnmlip.arrays import Arrays
from tnmlip.data import Frame
from tnmlip.model.factors import Factors
from tnmlip.terms import CHARGES
from tnmlip.training.inputs import Inputs
from tnmlip.training.objective.offsets import species_block
from tnmlip.training.options import FitOptions

MOST_WEIGHTS = 2000


def holding(inputs: Inputs, options: FitOptions) -> Inputs:
    """The same inputs, unless there are too many such weights. Gradient methods and clusters can afford them."""
    whole, start = inputs.potential, inputs.start
    others = {
        name: each
        for name, each in whole.blocks.items()
        if not each.radial and name not in (species_block(whole), CHARGES)
    }
    is_ours = options.optimizer in (None, "lm") and options.scheduler is None
    if not (is_ours and whole.provides("jacobian") and inputs.original):
        return inputs
    if sum(each.size for each in others.values() if not each.linear) <= MOST_WEIGHTS:
        return inputs
    part = Holding(whole, {name: start.arrays[name] for name in others})
    formats = {name: start.formats[name] for name in part.blocks}
    return inputs._replace(
        potential=part, start=Factors(formats, {name: start.points[name] for name in formats})
    )


def released(potential: Potential, factors: Factors) -> tuple[Potential, Factors]:
    """With the held blocks again, if there are any."""
    if not isinstance(potential, Holding):
        return potential, factors
    return potential.whole, factors.over(Factors.dense(potential.whole, potential.completed(factors.arrays)))


class Holding(Wrapper):
    """The `whole` potential, as a function of the blocks that are not held."""

    def __init__(self, whole: Potential, held: Arrays) -> None:
        super().__init__(whole)
        self.whole, self._held = whole, held
        self.blocks = {name: block for name, block in whole.blocks.items() if name not in held}
        self._is_own = whole.mask(self.blocks)

    def completed(self, arrays: Arrays) -> Arrays:
        return {**self._held, **arrays}

    def prepare(self, frames: Sequence[Frame]) -> Any:
        return self.whole.prepare(frames)

    def predict(self, arrays: Arrays, batch: Any) -> Prediction:
        return self.whole.predict(self.completed(arrays), batch)

    def linearize(self, arrays: Arrays, batch: Any) -> tuple[Prediction, Callable[[Prediction], Arrays]]:
        return self.whole.linearize(self.completed(arrays), batch)

    def predictor(self, arrays: Arrays, skin: float, threads: int) -> Callable[[Frame], Prediction]:
        return self.whole.predictor(self.completed(arrays), skin, threads)

    def steering_jacobian(
        self, arrays: Arrays, batch: Any, names: Collection[str], virials: bool, rough: bool
    ) -> Jacobian:
        found = self.whole.steering_jacobian(self.completed(arrays), batch, names, virials, rough)
        return found._replace(columns=(self._is_own.cumsum() - 1)[found.columns])
