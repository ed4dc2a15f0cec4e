"""A fit's objective, and the means to lower it: the data's rows + the anchors' rows + strength · penalty."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from tnmlip.adapter import Potential, Prior
from tnmlip.cluster import ClusterSums, connect
from tnmlip.data import Dataset, Frame, pair_statistics
from tnmlip.model import Errors
from tnmlip.model.factors import Factors
from tnmlip.model.shard import Weights
from tnmlip.model.sums import Folds, LocalSums, Sums
from tnmlip.optimize import LevenbergMarquardt, Optimizer
from tnmlip.stability.core import check_takes_core
from tnmlip.stability.probes import Anchor
from tnmlip.threads import thread_count
from tnmlip.training.inputs import Inputs
from tnmlip.training.objective.anchors import Anchors, anchor_sums
from tnmlip.training.objective.loss import GradientProblem, LeastSquaresProblem
from tnmlip.training.objective.offsets import Isolated
from tnmlip.training.objective.prior import Nearness
from tnmlip.training.options import FitOptions
from tnmlip.training.reduce.holding import released
from tnmlip.training.running.checkpoint import Checkpoint
from tnmlip.training.running.progress import WAITING, Progress
from tnmlip.training.running.runner import GRADIENTS_PER_STEP, Optimized, Runner
from tnmlip.training.search.budget import Budget, can_solve_linear

LEG = 6
"""Steps of Levenberg-Marquardt in a stage on the way."""
WINDOW = 5
NEGLIGIBLE = 0.005, 0.25
"""A fit has converged once `WINDOW` steps gain less than the first share of its loss, plus the second times the square
of its gap. Where the gap is wide, further steps only learn the frames by heart."""
_LEAST_ROUGH_WORK = (
    500_000  # atoms times parameters, from which Jacobians in single precision repay their compiling
)


class Draft(NamedTuple):
    """Where a fit stands, and the objective under which it goes on.

    Attributes:
        strength: The prior's.
        level: The errors that the anchors are weighed against.
        gap: The share of a typical frame's loss, when it is held out, that vanishes once it is fitted.
        damping: Where Levenberg-Marquardt left it. Beginning anew would waste the first steps of every stage.
        compared: The evidence on the formats that were compared.
    """

    factors: Factors
    strength: float
    anchors: tuple[Anchors, ...] = ()
    level: Errors | None = None
    gap: float = 0.0
    damping: float | None = None
    compared: Sequence[dict[str, Any]] = ()

    def at(self, factors: Factors) -> "Draft":
        return self._replace(factors=factors, damping=None)

    def after(self, leg: Optimized) -> "Draft":
        damping = float(leg.outcome.memory.get("relative_damping", 0.0))
        return self._replace(factors=leg.factors, damping=damping or self.damping)


@dataclass(frozen=True)
class Work:
    """What stays the same throughout the fit of one model."""

    inputs: Inputs
    options: FitOptions
    runner: Runner
    budget: Budget
    isolated: Isolated | None

    @property
    def potential(self) -> Potential:
        return self.inputs.potential

    @property
    def threads(self) -> int:
        return thread_count(self.options.threads)

    @property
    def has_core(self) -> bool:
        """Whether the fitted model is to have one."""
        had_core = self.inputs.original is not None and self.inputs.original.potential.core is not None
        return had_core if self.options.core is None else self.options.core == "zbl"

    @property
    def falls_back(self) -> bool:
        """Whether the prior pulls towards the original, rather than being the adapter's."""
        return self.inputs.original is not None and not (
            self.inputs.goes_on and self.potential.provides("prior")
        )

    @property
    def strength(self) -> float | None:
        """The prior's, or None if it is to be found."""
        if not (self.falls_back or self.potential.provides("prior")):
            return 0.0
        if self.options.strength is None and self.inputs.original and "gained" in self.inputs.original.record:
            return (
                Potential.first_strength
            )  # the new frames cannot tell how firmly the old elements should be held
        if self.options.strength is None and self.inputs.original and not self.falls_back:
            recorded = self.inputs.original.record.get("prior")
            return recorded if isinstance(recorded, float) and 0 < recorded < np.inf else None
        return self.options.strength

    @cached_property
    def prior(self) -> Prior:
        arrays, original = self.inputs.start.arrays, self.inputs.original
        if original and self.falls_back:
            return Nearness(self.potential, arrays, len(original.record.get("gained", ())))
        return self.potential.prior(arrays, self.inputs.data)

    def stream(self, purpose: str) -> np.random.Generator:
        return stream(self.options.seed, purpose)

    def anchored(self, draft: Draft, anchors: Sequence[Anchor], error: float, share: float) -> Draft:
        """With these too. `error` is their fallback's on the data, in eV/Å."""
        batch = Anchors.of(self.potential, anchors, error, share, is_rough(self.inputs, self.options))
        return draft._replace(anchors=(*draft.anchors, batch)) if batch.shards else draft

    def as_force_error(self, errors: Errors, data: Dataset) -> float:
        """The one in eV/Å that alone would give that loss on these frames."""
        weight = self.options.force_weight or Weights.force
        return float(np.sqrt(len(data) * (errors.loss or 0.0) / (3 * data.atom_count * weight)))

    def anchor_sums(self, data: Dataset, draft: Draft) -> list[Sums]:
        """For a fit to these frames; none without anchors."""
        if not (draft.anchors and draft.level):
            return []
        error = self.as_force_error(draft.level, data) + 1e-6  # so that a model's own labels leave no 0 / 0
        loss = error**2 * 3 * data.atom_count * (self.options.force_weight or Weights.force)
        return [anchor_sums(self.potential, draft.anchors, loss, error, self.threads)]  # type: ignore[list-item]

    def problem(self, data: Dataset, draft: Draft) -> GradientProblem:
        """What is minimised on these frames."""
        kind = LeastSquaresProblem if can_solve_linear(self.potential) else GradientProblem
        parts = [self.runner.sums(data), *self.anchor_sums(data, draft)]
        sums, prior = Folds(parts) if len(parts) > 1 else parts[0], self.prior if draft.strength else None
        return kind(self.potential, sums, len(data), prior, draft.strength, self.isolated)

    def optimize(
        self, stage: str, data: Dataset, draft: Draft, steps: int | None, *, named: bool = False
    ) -> Optimized:
        """For the worth of that many steps of Levenberg-Marquardt, or else until it converges.

        Args:
            named: Take the optimiser that the user named, if any.
        """
        optimizer: Optimizer = self.budget.choose(
            self.options.optimizer if named else None, draft.factors.formats
        )
        max_iter = optimizer.default_max_iter if self.options.max_iter is None else self.options.max_iter
        if isinstance(optimizer, LevenbergMarquardt):
            optimizer = replace(optimizer, initial_damping=draft.damping or optimizer.initial_damping)
            if draft.strength:
                tolerance = NEGLIGIBLE[0] + NEGLIGIBLE[1] * draft.gap**2
                optimizer = replace(optimizer, tolerance=tolerance, window=WINDOW)
        elif steps is not None:
            steps *= GRADIENTS_PER_STEP
        start = self.isolated.applied(draft.factors) if self.isolated else draft.factors
        watched = [each for each in (data, self.inputs.valid) if each]
        limit = min(steps or max_iter, max_iter)
        return self.runner.optimize(stage, self.problem(data, draft), start, optimizer, limit, watched)


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Each purpose has its own random numbers, so that none depends on how many another drew."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def is_rough(inputs: Inputs, options: FitOptions) -> bool:
    """Whether Jacobians in single precision will do, and will repay compiling their kernels."""
    return (
        options.strength != 0
        and inputs.data.atom_count * inputs.potential.parameter_count >= _LEAST_ROUGH_WORK
    )


@contextmanager
def working(inputs: Inputs, options: FitOptions, checkpoint: Checkpoint | None = None) -> Iterator[Work]:
    """Connect to the threads or workers for as long as the fit runs.

    BLAS is held to one thread meanwhile: our own threads do the sharing, and results then repeat exactly.
    """
    import scipy.linalg  # noqa: F401, so that its BLAS is loaded and limited too

    potential = inputs.potential
    if options.core == "zbl":
        check_takes_core(released(potential, inputs.start)[0])
    earlier = inputs.original.record.get("isolated_energies", {}) if inputs.original else {}
    isolated = Isolated.of(potential, inputs.data, options.isolated_energy, earlier)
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
