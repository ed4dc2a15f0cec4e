"""A potential that tnmlip makes around another."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from typing import Any, NoReturn

from tnmlip.adapter.contract import Potential
from tnmlip.arrays import Arrays
from tnmlip.engine.results import Jacobian, Prediction

_SHARED = "name", "species", "cutoff", "min_distance", "core", "prefers_low_rank", "first_strength", "program"


class Wrapper(Potential):
    """It has the inner potential's attributes. Its derivatives follow from `linearize` and `steering_jacobian`."""

    def __init__(self, inner: Potential) -> None:
        vars(self).update({name: getattr(inner, name) for name in _SHARED})

    def _never(*_: Any, **__: Any) -> NoReturn:
        raise TypeError("only the inner potential can do that")

    create = start = settings = from_settings = _never

    @abstractmethod
    def linearize(self, arrays: Arrays, batch: Any) -> tuple[Prediction, Callable[[Prediction], Arrays]]: ...

    def pull_back(self, arrays: Arrays, batch: Any, cotangents: Prediction) -> Arrays:
        return self.linearize(arrays, batch)[1](cotangents)

    def jacobian(
        self, arrays: Arrays, batch: Any, names: Collection[str], *, virials: bool
    ) -> tuple[Prediction, Jacobian]:
        return self.predict(arrays, batch), self.steering_jacobian(arrays, batch, names, virials, False)
