"""The means of one fit: where sums are computed, the prior, progress and checkpoints."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from tnmlip.adapter import Potential, Prior
from tnmlip.arrays import Arrays
from tnmlip.data import Frame
from tnmlip.errors import TnmlipError
from tnmlip.model.factors import Factors, Formats, space_of
from tnmlip.model.metrics import Errors
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums, Sums
from tnmlip.optimize import Optimizer, Outcome, State, Stop, run
from tnmlip.training.objective.loss import GradientProblem, LeastSquaresProblem
from tnmlip.training.running.checkpoint import Checkpoint
from tnmlip.training.running.memory import can_solve_linear


@dataclass(frozen=True)
class Progress:
    """One iteration of one stage of a fit. `loss` is what is being minimised, the prior included."""

    stage: str
    iteration: int
    max_iter: int
    loss: float


Callback = Callable[[Progress], bool | None]


class Frames(NamedTuple):
    """Some frames, ready for sums over them."""

    sums: Sums
    size: int

    def errors(self, arrays: Arrays) -> Errors:
        return Errors.of(self.sums.error_sums(arrays))


class Fitted(NamedTuple):
    """The end of one optimisation."""

    factors: Factors
    outcome: Outcome


class Interrupted(TnmlipError):
    """The callback asked to stop. It carries the best point of the stage that was running."""

    def __init__(self, fitted: Fitted, strength: float) -> None:
        self.fitted, self.strength = fitted, strength


class Job:
    """Runs the optimisations of one fit, one after another."""

    def __init__(
        self,
        potential: Potential,
        prior: Prior | None,
        make_sums: Callable[[Sequence[Frame]], Sums],
        callback: Callback | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.potential, self.prior = potential, prior
        self._make_sums, self._callback, self._checkpoint = make_sums, callback, checkpoint

    def frames(self, data: Sequence[Frame]) -> Frames:
        """Prepare frames, here or on the workers."""
        return Frames(self._make_sums(data), len(data))

    def factors(self, formats: Formats, arrays: Arrays) -> Factors:
        """Decompose dense blocks by plain truncated SVD."""
        space = space_of(self.potential, formats)
        return Factors(space.parametrizations, space.decompose(arrays))

    def problem(self, frames: Frames, strength: float) -> GradientProblem:
        kind = LeastSquaresProblem if can_solve_linear(self.potential) else GradientProblem
        return kind(self.potential, frames.sums, frames.size, self.prior, strength)

    def optimize(
        self, stage: str, frames: Frames, start: Factors, strength: float, optimizer: Optimizer, max_iter: int
    ) -> Fitted:
        """One optimisation, resumed from the checkpoint if that has it."""
        checkpoint = self._checkpoint
        number = next(checkpoint.numbers) if checkpoint else 0

        def report(state: State) -> bool:
            stop = bool(
                self._callback and self._callback(Progress(stage, state.iteration, max_iter, state.loss))
            )
            if checkpoint:
                checkpoint.record(number, state, urgent=stop)
            return stop

        space, saved = (
            space_of(self.potential, start.formats),
            checkpoint.saved(number) if checkpoint else None,
        )
        problem = self.problem(frames, strength)
        outcome = run(
            optimizer, problem, space, start.points, max_iter=max_iter, callback=report, resume=saved
        )
        fitted = Fitted(Factors(start.formats, outcome.points), outcome)
        if outcome.stop is Stop.INTERRUPTED:
            raise Interrupted(fitted, strength)
        return fitted


@contextmanager
def computing(
    potential: Potential, weights: Weights, threads: int, scheduler: Any
) -> Iterator[Callable[[Sequence[Frame]], Sums]]:
    """Gives a maker of sums, on threads or on a cluster.

    BLAS is held to one thread meanwhile: our own threads do the sharing, and results then repeat exactly.
    """
    import scipy.linalg  # noqa: F401, so that its BLAS is loaded and limited too

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        if scheduler is None:
            yield lambda frames: LocalSums(potential, frames, weights, threads)
        else:
            from tnmlip.training.objective.cluster import ClusterSums, connect

            client = stack.enter_context(connect(scheduler))
            yield lambda frames: ClusterSums(client, potential, frames, weights)
