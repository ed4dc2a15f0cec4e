"""Runs the optimisations of one fit, one after another, with progress and checkpoints."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Arrays
from tnmlip.data import Dataset, Frame
from tnmlip.errors import ClusterError, TnmlipError
from tnmlip.model import Errors
from tnmlip.model.factors import Factors, space_of
from tnmlip.model.sums import Sums
from tnmlip.optimize import LevenbergMarquardt, Optimizer, Outcome, Problem, State, Stop, run
from tnmlip.training.running.checkpoint import Checkpoint
from tnmlip.training.running.progress import Callback, Progress

GRADIENTS_PER_STEP = 20
"""What one Levenberg-Marquardt iteration is worth in quasi-Newton ones."""


class Frames(NamedTuple):
    """Some frames, ready for sums over them."""

    sums: Sums

    def errors(self, arrays: Arrays) -> Errors:
        return Errors.of(self.sums.error_sums(arrays))


class Optimized(NamedTuple):
    """The end of one optimisation, and the prior's strength in it.

    Attributes:
        curve: Rows of an iteration, and the plain loss there on the training and the validation frames.
            The last is NaN for as long as there were none.
    """

    factors: Factors
    outcome: Outcome
    optimizer: str
    strength: float
    curve: list[list[float]]


class Interrupted(TnmlipError):
    """The callback asked to stop. It carries the best point of the optimisation that was running."""

    def __init__(self, optimized: Optimized) -> None:
        self.optimized = optimized


class Runner:
    """Where sums are computed, and who is told of each iteration.

    Attributes:
        position: Which stage is running, and of how many.
        reached: Where each optimisation ended, or now stands.
    """

    def __init__(
        self,
        potential: Potential,
        make_sums: Callable[[Sequence[Frame]], Sums],
        callback: Callback | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._potential, self._make_sums = potential, make_sums
        self._callback, self.checkpoint = callback, checkpoint
        self.position, self.reached = (0, 1), list[Factors]()
        self._frames: WeakKeyDictionary[Dataset, Frames] = WeakKeyDictionary()

    def advance(self) -> None:
        """To the next stage."""
        self.position = self.position[0] + 1, max(self.position[0] + 1, self.position[1])

    def frames(self, data: Dataset) -> Frames:
        """Prepare frames once, here or on the workers."""
        if data not in self._frames:
            self._frames[data] = Frames(self._make_sums(data))
        return self._frames[data]

    def optimize(
        self,
        stage: str,
        problem: Problem,
        strength: float,
        start: Factors,
        optimizer: Optimizer,
        max_iter: int,
        watched: Sequence[Frames],
        earlier: Optimized | None = None,
    ) -> Optimized:
        """One optimisation, resumed from the checkpoint if that has it. Errors are followed on `watched`.

        Args:
            earlier: One that this goes on from. Iterations, history and curve then count from its start.
        """
        checkpoint, space = self.checkpoint, space_of(self._potential, start.formats)
        number = next(checkpoint.numbers) if checkpoint else 0
        saved = checkpoint.saved(number) if checkpoint else None
        curve = saved["curve"].tolist() if saved else []
        interval = 1 if isinstance(optimizer, LevenbergMarquardt) else GRADIENTS_PER_STEP
        done, before = earlier.outcome.iterations if earlier else 0, self.reached

        def report(state: State) -> bool:
            errors, self.reached = [], [*before, Factors(start.formats, state.points)]
            iteration, is_new = done + state.iteration, bool(state.iteration or not earlier)
            if is_new and iteration % interval == 0:
                arrays = space.to_dense(state.points)
                errors = [frames.errors(arrays) for frames in watched]
                curve.append([float(iteration), *(each.loss or 0.0 for each in errors), np.nan][:3])
            progress = Progress(stage, iteration, done + max_iter, state.loss, *self.position, *errors)
            stop = bool(is_new and self._callback and self._callback(progress))
            if checkpoint:
                checkpoint.record(number, state.to_arrays() | {"curve": np.array(curve)}, urgent=stop)
            return stop

        try:
            outcome = run(
                optimizer, problem, space, start.points, max_iter=max_iter, callback=report, resume=saved
            )
        except ClusterError:
            if checkpoint and (last := checkpoint.saved(number)):
                checkpoint.record(number, last, urgent=True)
            raise
        if earlier:
            history = earlier.outcome.history[:-1] + outcome.history
            outcome = replace(outcome, iterations=len(history) - 1, history=history)
            curve = earlier.curve + curve
        reached = Factors(start.formats, outcome.points)
        optimized = Optimized(reached, outcome, optimizer.name, strength, curve)
        self.reached = [*before, optimized.factors]
        if outcome.stop is Stop.INTERRUPTED:
            raise Interrupted(optimized)
        return optimized
