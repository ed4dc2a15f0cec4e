"""What stays the same throughout the fit of one member, and the draft that changes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from tnmlip.adapter import Potential, Prior
from tnmlip.cluster import ClusterSums, connect
from tnmlip.data import Dataset, Frame, pair_statistics
from tnmlip.model.factors import Factors
from tnmlip.model.sums import LocalSums, Sums
from tnmlip.optimize import LevenbergMarquardt, Optimizer
from tnmlip.stability.core import check_takes_core
from tnmlip.threads import thread_count
from tnmlip.training.inputs import Inputs, random_start
from tnmlip.training.objective.guard import Guard, GuardedLeastSquares, GuardedProblem
from tnmlip.training.objective.loss import GradientProblem, LeastSquaresProblem
from tnmlip.training.objective.offsets import Isolated
from tnmlip.training.options import FitOptions
from tnmlip.training.plan import LEG, NEGLIGIBLE
from tnmlip.training.reduce.holding import released
from tnmlip.training.running.checkpoint import Checkpoint
from tnmlip.training.running.progress import WAITING, Progress
from tnmlip.training.running.runner import GRADIENTS_PER_STEP, Optimized, Runner
from tnmlip.training.search.budget import Budget, can_solve_linear

_LEAST_ROUGH_WORK = 500_000  # atoms times parameters


class Draft(NamedTuple):
    """Where a fit stands, and the prior's strength and the guard under which it goes on.

    Attributes:
        damping: Where Levenberg-Marquardt left it. Beginning anew would waste the first steps of every leg.
        unmendable: A share of the loss on unseen frames that no step can lower.
    """

    factors: Factors
    strength: float
    guard: Guard | None = None
    damping: float | None = None
    unmendable: float = 0.0

    def after(self, leg: Optimized) -> Self:
        damping = float(leg.outcome.memory.get("relative_damping", 0.0))
        return self._replace(factors=leg.factors, damping=damping or self.damping)


@dataclass(frozen=True)
class Work:
    """What a member is given, and the means to optimise it."""

    inputs: Inputs
    options: FitOptions
    runner: Runner
    budget: Budget
    isolated: Isolated | None

    @property
    def potential(self) -> Potential:
        return self.inputs.potential

    @property
    def has_core(self) -> bool:
        """Whether the fitted model is to have one."""
        return self.inputs.has_core if self.options.core is None else self.options.core == "zbl"

    @cached_property
    def prior(self) -> Prior:
        """On the scale of the start."""
        return self.potential.prior(self.inputs.start.arrays, self.inputs.data)

    def reseeded(self, seed: int, strength: float) -> Self:
        """For a further member of an ensemble."""
        start = Factors.dense(self.potential, random_start(self.potential, self.inputs.data, seed))
        options = replace(self.options, seed=seed, prior=strength or self.options.prior)
        return replace(self, inputs=self.inputs._replace(start=start, is_fitted=False), options=options)

    def problem(self, data: Dataset, draft: Draft) -> GradientProblem | GuardedProblem:
        """What is minimised on these frames."""
        is_linear, prior = can_solve_linear(self.potential), self.prior if draft.strength else None
        kind = LeastSquaresProblem if is_linear else GradientProblem
        guarded, sums = GuardedLeastSquares if is_linear else GuardedProblem, self.runner.frames(data).sums
        problem = kind(self.potential, sums, len(data), prior, draft.strength, self.isolated)
        return guarded(problem, draft.guard) if draft.guard else problem

    def optimize(
        self,
        stage: str,
        data: Dataset,
        draft: Draft,
        optimizer: Optimizer,
        max_iter: int,
        earlier: Optimized | None = None,
    ) -> Optimized:
        start = self.isolated.applied(draft.factors) if self.isolated else draft.factors
        watched = [self.runner.frames(each) for each in (data, self.inputs.valid) if each]
        problem = self.problem(data, draft)
        if isinstance(optimizer, LevenbergMarquardt):
            damping, tolerance = draft.damping or optimizer.initial_damping, NEGLIGIBLE * draft.unmendable
            optimizer = replace(
                optimizer, initial_damping=damping, tolerance=max(optimizer.tolerance, tolerance)
            )
        return self.runner.optimize(
            stage, problem, draft.strength, start, optimizer, max_iter, watched, earlier
        )

    def refit(self, stage: str, data: Dataset, draft: Draft, steps: int = LEG) -> Draft:
        """A short optimisation on the way, by whichever optimiser suits it."""
        optimizer = self.budget.automatic(draft.factors.formats)
        max_iter = min(iterations_for(optimizer, steps), self.options.iteration_cap)
        return draft.after(self.optimize(stage, data, draft, optimizer, max_iter))


def is_rough(inputs: Inputs, options: FitOptions) -> bool:
    """Whether Jacobians in single precision will do, and will repay compiling their kernels."""
    work = inputs.data.atom_count * inputs.potential.parameter_count
    return options.strength(inputs.potential) != 0 and work >= _LEAST_ROUGH_WORK


def iterations_for(optimizer: Optimizer, steps: int) -> int:
    """As many as are worth that many steps of Levenberg-Marquardt."""
    return steps if isinstance(optimizer, LevenbergMarquardt) else steps * GRADIENTS_PER_STEP


@contextmanager
def working(inputs: Inputs, options: FitOptions, checkpoint: Checkpoint | None = None) -> Iterator[Work]:
    """Connect to the threads or workers for as long as the fit runs.

    BLAS is held to one thread meanwhile: our own threads do the sharing, and results then repeat exactly.
    """
    import scipy.linalg  # noqa: F401, so that its BLAS is loaded and limited too

    potential = inputs.potential
    if options.core == "zbl":
        check_takes_core(released(potential, inputs.start)[0])
    isolated = Isolated.of(potential, inputs.data, options.isolated_energy, inputs.isolated_energies)
    counts = pair_statistics(inputs.data, potential.species, potential.cutoff)[0]
    budget = Budget(potential, 0 if options.scheduler else int(counts.sum()))

    def gives_up() -> bool:
        return bool(options.callback and options.callback(Progress(WAITING, 0, 0, np.nan)))

    def make_sums(frames: Sequence[Frame]) -> Sums:
        if client is None:
            return LocalSums(potential, frames, options.weights, thread_count(options.threads), rough)
        return ClusterSums(client, potential, frames, options.weights, gives_up, rough)

    rough, runner = is_rough(inputs, options), Runner(potential, make_sums, options.callback, checkpoint)
    cluster = nullcontext() if options.scheduler is None else connect(options.scheduler)
    with threadpool_limits(1, user_api="blas"), cluster as client:
        yield Work(inputs, options, runner, budget, isolated)
