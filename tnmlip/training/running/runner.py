"""Runs the optimisations of one fit, one after another, with progress and checkpoints."""

from collections.abc import Callable, Sequence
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


class Optimized(NamedTuple):
    """The end of one optimisation.

    Attributes:
        curve: Rows of an iteration, and the plain loss there on the training and the validation frames.
            The last is NaN for as long as there were none.
    """

    factors: Factors
    outcome: Outcome
    optimizer: str
    curve: list[list[float]]

    @property
    def is_interrupted(self) -> bool:
        return self.outcome.stop is Stop.INTERRUPTED


class Interrupted(TnmlipError):
    """The callback asked to stop. It carries the end of the optimisation that was running."""

    def __init__(self, stage: str, optimized: Optimized) -> None:
        self.stage, self.optimized = stage, optimized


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
        self._sums: WeakKeyDictionary[Dataset, Sums] = WeakKeyDictionary()

    def sums(self, data: Dataset) -> Sums:
        """Frames are prepared once, here or on the workers."""
        if data not in self._sums:
            self._sums[data] = self._make_sums(data)
        return self._sums[data]

    def errors(self, data: Dataset, arrays: Arrays) -> Errors:
        return Errors.of(self.sums(data).error_sums(arrays))

    def optimize(
        self,
        stage: str,
        problem: Problem,
        start: Factors,
        optimizer: Optimizer,
        max_iter: int,
        watched: Sequence[Dataset],
    ) -> Optimized:
        """One optimisation, resumed from the checkpoint if that has it. Errors are followed on `watched`."""
        checkpoint, space, before = self.checkpoint, space_of(self._potential, start.formats), self.reached
        saved = checkpoint.begin(space) if checkpoint else None
        curve = saved["curve"].tolist() if saved else []
        interval = 1 if isinstance(optimizer, LevenbergMarquardt) else GRADIENTS_PER_STEP

        def report(state: State) -> bool:
            errors, self.reached = [], [*before, reached := Factors(start.formats, state.points)]
            if state.iteration % interval == 0:
                errors = [self.errors(frames, space.to_dense(state.points)) for frames in watched]
                curve.append([float(state.iteration), *(each.loss or 0.0 for each in errors), np.nan][:3])
            progress = Progress(stage, state.iteration, max_iter, state.loss, *self.position, *errors)
            stop = bool(self._callback and self._callback(progress))
            if checkpoint:
                checkpoint.record(
                    stage, state.to_arrays() | {"curve": np.array(curve)}, self._potential, reached
                )
                checkpoint.write(urgent=stop)
            return stop

        try:
            outcome = run(
                optimizer, problem, space, start.points, max_iter=max_iter, callback=report, resume=saved
            )
        except ClusterError:
            if checkpoint:
                checkpoint.write(urgent=True)
            raise
        optimized = Optimized(Factors(start.formats, outcome.points), outcome, optimizer.name, curve)
        self.reached = [*before, optimized.factors]
        if optimized.is_interrupted:
            raise Interrupted(stage, optimized)
        return optimized
