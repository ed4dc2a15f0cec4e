"""Runs the optimisations of one fit, one after another, with progress and checkpoints."""

from collections.abc import Callable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from tnmlip.adapter import Potential
from tnmlip.data import Dataset, Frame
from tnmlip.errors import TnmlipError
from tnmlip.model.factors import Factors, space_of
from tnmlip.model.sums import Sums
from tnmlip.optimize import Optimizer, Outcome, Problem, State, Stop, run
from tnmlip.training.objective.frames import Frames
from tnmlip.training.running.checkpoint import Checkpoint
from tnmlip.training.running.progress import Callback, Progress


class Optimized(NamedTuple):
    """The end of one optimisation, and the prior's strength in it."""

    factors: Factors
    outcome: Outcome
    optimizer: str
    strength: float


class Interrupted(TnmlipError):
    """The callback asked to stop. It carries the best point of the optimisation that was running."""

    def __init__(self, optimized: Optimized) -> None:
        self.optimized = optimized


class Runner:
    """Where sums are computed, and who is told of each iteration."""

    def __init__(
        self,
        potential: Potential,
        make_sums: Callable[[Sequence[Frame]], Sums],
        callback: Callback | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._potential, self._make_sums = potential, make_sums
        self._callback, self.checkpoint = callback, checkpoint
        self._frames: WeakKeyDictionary[Dataset, Frames] = WeakKeyDictionary()

    def frames(self, data: Dataset) -> Frames:
        """Prepare frames once, here or on the workers."""
        if data not in self._frames:
            self._frames[data] = Frames(self._make_sums(data), len(data))
        return self._frames[data]

    def optimize(
        self,
        stage: str,
        problem: Problem,
        strength: float,
        start: Factors,
        optimizer: Optimizer,
        max_iter: int,
    ) -> Optimized:
        """One optimisation, resumed from the checkpoint if that has it."""
        checkpoint = self.checkpoint
        number = next(checkpoint.numbers) if checkpoint else 0

        def report(state: State) -> bool:
            stop = bool(
                self._callback and self._callback(Progress(stage, state.iteration, max_iter, state.loss))
            )
            if checkpoint:
                checkpoint.record(number, state, urgent=stop)
            return stop

        space = space_of(self._potential, start.formats)
        saved = checkpoint.saved(number) if checkpoint else None
        outcome = run(
            optimizer, problem, space, start.points, max_iter=max_iter, callback=report, resume=saved
        )
        optimized = Optimized(Factors(start.formats, outcome.points), outcome, optimizer.name, strength)
        if outcome.stop is Stop.INTERRUPTED:
            raise Interrupted(optimized)
        return optimized
