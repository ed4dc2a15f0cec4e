"""An ASE calculator that watches the extrapolation grade."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from tnmlip.arrays import Array
from tnmlip.data import Frame
from tnmlip.data.atoms import frame_to_atoms
from tnmlip.errors import ExtrapolationError, InputError
from tnmlip.model.calculator import ModelCalculator, Predictor


class GradingCalculator(ModelCalculator):
    """`ActiveSet.calculator` makes it."""

    _grades: Callable[[Frame], Array]
    _threshold: float | None
    _interval: int
    _calls: int

    def __init__(
        self, predict: Predictor, grades: Callable[[Frame], Array], threshold: float | None, interval: int
    ) -> None:
        if threshold is not None and not (isinstance(threshold, Real) and threshold >= 1):
            raise InputError(
                f"the threshold is {threshold!r}; grades up to 1 are normal, so use more, such as 10"
            )
        if not (isinstance(interval, Integral) and interval >= 1):
            raise InputError(f"the interval is {interval!r}; use a whole number of at least 1")
        super().__init__(predict)
        self.implemented_properties += ["grade", "grades"]
        self._grades, self._threshold, self._interval, self._calls = grades, threshold, interval, 0

    def _results(self, frame: Frame) -> dict[str, Any]:
        self._calls += 1
        if (self._calls - 1) % self._interval:
            return super()._results(frame)
        grades = self._grades(frame)
        if self._threshold is not None and grades.max() > self._threshold:
            raise ExtrapolationError(
                f"atom {grades.argmax()} has the extrapolation grade {grades.max():.3g}, above the threshold "
                f"{self._threshold:g}; label this structure, and fit again",
                frame_to_atoms(frame),
                float(grades.max()),
            )
        return super()._results(frame) | {"grade": float(grades.max()), "grades": grades}
