"""The contract between an optimiser and the loop that drives it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple

from tnmlip.arrays import Arrays
from tnmlip.errors import InputError
from tnmlip.optimize.problem import Problem
from tnmlip.optimize.space import Points, Space


class Stop(Enum):
    """Why an optimisation ended, and what to do about it."""

    CONVERGED = (
        "the loss stopped falling",
        "For a lower loss, raise the rank or the size of the model, or try another start.",
    )
    MAX_ITER = (
        "the iteration limit was reached",
        "The loss may still be falling: allow more iterations to find out.",
    )
    STALLED = (
        "no step lowered the loss",
        "The gradient has not vanished, so it may be wrong, or the loss noisy: check it with `check_gradient`.",
    )
    INTERRUPTED = (
        "it was interrupted",
        "The result is the best point so far: resume to go on from it.",
    )

    def __init__(self, reason: str, advice: str) -> None:
        self.reason = reason
        self.advice = advice


class Iterate(NamedTuple):
    """A position, its loss, and all that the optimiser remembers there. Nothing is changed in place."""

    points: Points
    loss: float
    memory: Arrays


@dataclass(frozen=True, kw_only=True)
class Optimizer(ABC):
    """Settings and an algorithm. It holds no state, and knows no particular format.

    Args:
        tolerance: Stop once the loss falls by less than this fraction over `window` iterations.
        window: That number of iterations.
    """

    name: ClassVar[str]
    default_max_iter: ClassVar[int]

    tolerance: float
    window: int

    def __post_init__(self) -> None:
        self._require("tolerance", self.tolerance >= 0, "at least 0")
        self._require("window", self.window >= 1, "at least 1")

    @abstractmethod
    def memory(self, dimension: int) -> int:
        """About how many bytes a step needs at its peak, in a space of this dimension."""

    @abstractmethod
    def start(self, problem: Problem, space: Space, points: Points) -> Iterate:
        """Begin with an empty memory, and with the linear blocks solved if the problem offers that."""

    @abstractmethod
    def step(self, problem: Problem, space: Space, iterate: Iterate) -> Iterate | Stop:
        """Move to a lower loss, or say why that is impossible."""

    def has_converged(self, losses: Sequence[float]) -> bool:
        """Whether the losses since the last start meet the tolerance."""
        if len(losses) <= self.window:
            return False
        earlier = losses[-1 - self.window]
        return earlier - losses[-1] < self.tolerance * abs(earlier)

    def _require(self, setting: str, is_valid: bool, allowed: str) -> None:
        if not is_valid:
            raise InputError(f"{self.name}: {setting} is {getattr(self, setting)!r}; it must be {allowed}")
