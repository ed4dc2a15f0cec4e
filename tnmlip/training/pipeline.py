"""The course of every fit and compression: check, plan, optimise, report."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Arrays
from tnmlip.data import Dataset
from tnmlip.data.summary import pair_statistics
from tnmlip.errors import FitError, InputError
from tnmlip.files import PathLike
from tnmlip.lowrank import AugmentedSkeleton
from tnmlip.model import Model
from tnmlip.model.checks import warn_of_short_distances
from tnmlip.model.factors import Factors
from tnmlip.model.shard import Weights
from tnmlip.optimize import OPTIMIZERS, LevenbergMarquardt, Optimizer
from tnmlip.threads import thread_count
from tnmlip.training.diagnostics import warn_of_odd_stresses, warn_of_unseen_pairs
from tnmlip.training.planning import Acceptance, Planner
from tnmlip.training.result import FitResult
from tnmlip.training.running.checkpoint import Checkpoint, fingerprint
from tnmlip.training.running.memory import Resources
from tnmlip.training.running.runner import Callback, Fitted, Frames, Interrupted, Job, computing
from tnmlip.training.search.size import Request

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The arguments that `fit`, `compress` and `scan_ranks` share, checked."""

    weights: Weights
    prior: str | float
    seed: int
    max_iter: int | None
    threads: int | None
    scheduler: Any
    callback: Callback | None
    optimizer: str | None = None
    checkpoint: PathLike | None = None
    resume: bool = False

    def __post_init__(self) -> None:
        if self.optimizer is not None and self.optimizer not in OPTIMIZERS:
            raise InputError(f"there is no optimiser {self.optimizer!r}; choose from {', '.join(OPTIMIZERS)}")
        for name, value in (("--seed", self.seed), ("--max-iter", self.max_iter or 0)):
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"{name} is {value!r}; use a whole number of at least 0")
        is_number = isinstance(self.prior, Real) and 0 <= float(self.prior) < np.inf
        if self.prior not in ("auto", "off") and not is_number:
            raise InputError(f"--prior is {self.prior!r}; use auto, off or a strength of at least 0")
        if self.resume and self.checkpoint is None:
            raise InputError("there is nothing to resume from; give the checkpoint's path")
        thread_count(self.threads)

    @property
    def decisive(self) -> tuple[object, ...]:
        """Those that the result depends on."""
        return self.weights, self.prior, self.seed, self.max_iter, self.optimizer

    @property
    def iteration_cap(self) -> int:
        """For every optimisation on the way."""
        return np.iinfo(int).max if self.max_iter is None else self.max_iter

    def strength(self, potential: Potential) -> float | None:
        """The prior's, or None if it is to be found."""
        strength = None if self.prior == "auto" else 0.0 if self.prior == "off" else float(self.prior)
        if potential.provides("prior"):
            return strength
        if strength:
            raise InputError(
                f"--prior {self.prior}: the potential {potential.name} has no prior; leave it out"
            )
        return 0.0


@dataclass(frozen=True)
class Task:
    """One potential, its data and its start.

    Attributes:
        fitted: The model that gave `arrays`, if they are not a random start.
        chain: The checkpoint of a larger piece of work, of which this is a stage.
        stage: What the progress display calls the main fit.
    """

    potential: Potential
    arrays: Arrays
    fitted: Factors | None
    data: Dataset
    valid: Dataset | None
    settings: Settings
    chain: Checkpoint | None = None
    stage: str = "fit"

    @contextmanager
    def planner(self, identity: object = None, request: Request | None = None) -> Iterator[Planner]:
        """Refuse what cannot fit in memory, warn of what is odd in the data, and set the job up."""
        potential, settings, is_fitted = self.potential, self.settings, self.fitted is not None
        strength = settings.strength(potential)
        counts, shortest = pair_statistics(self.data, potential.species, potential.cutoff)
        resources = Resources(potential, 0 if settings.scheduler else int(counts.sum()))
        if request and request.formats is not None:
            resources.choose(settings.optimizer, request.formats)
        checkpoint = self.chain
        if settings.checkpoint is not None:
            start = potential.name, potential.settings().values, potential.flatten(self.arrays).tobytes()
            digest = fingerprint(self.data, settings.decisive, start, identity, request)
            checkpoint = Checkpoint(settings.checkpoint, digest, resume=settings.resume)

        with computing(
            potential, settings.weights, thread_count(settings.threads), settings.scheduler
        ) as make_sums:
            warn_of_unseen_pairs(potential.species, counts)
            if shortest.min() < potential.min_distance:
                warn_of_short_distances(potential, self.data)
            if self.valid:
                warn_of_short_distances(potential, self.valid, "the validation data")
            if settings.weights.stress:
                warn_of_odd_stresses(potential, self.arrays, self.data, is_fitted=is_fitted)
            prior = None if strength == 0 else potential.prior(self.arrays, self.data)
            job = Job(potential, prior, make_sums, settings.callback, checkpoint)
            cap, rng = settings.iteration_cap, np.random.default_rng([settings.seed, 1])
            yield Planner(job, resources, self.data, self.arrays, is_fitted, strength, cap, rng)

    def run(self, request: Request, *, members: int = 1, acceptance: Acceptance | None = None) -> FitResult:
        """Plan once, then fit each member. An interrupted fit returns the best that it has."""
        began, settings, results = time.perf_counter(), self.settings, []
        with self.planner(members, request) as planner:
            job, optimizer = planner.job, planner.resources.automatic({})
            valid = job.frames(self.valid) if self.valid else None
            train = job.frames(self.data)
            try:
                strength, planned = self._plan(planner, request, acceptance)
                optimizer = planner.resources.choose(settings.optimizer, planned.formats)
                needed = planner.resources.needed(optimizer, planned.formats)
                logger.info("optimiser %s; its arrays take about %.0f MB", optimizer.name, needed / 1e6)
                max_iter = optimizer.default_max_iter if settings.max_iter is None else settings.max_iter
                for member in range(members):
                    seed = settings.seed + member
                    start = planned if member == 0 and self._goes_on(planned, optimizer) else None
                    start = start or job.factors(planned.formats, self._random_start(seed))
                    stage = f"member {member + 1} of {members}" if members > 1 else self.stage
                    fitted = job.optimize(stage, train, start, strength, optimizer, max_iter)
                    results.append(self._result(fitted, strength, optimizer, seed, train, valid))
            except Interrupted as interrupted:
                seed = settings.seed + len(results)
                last = self._result(interrupted.fitted, interrupted.strength, optimizer, seed, train, valid)
                return replace(
                    min([*results, last], key=_training_loss),
                    stop=last.stop,
                    seconds=time.perf_counter() - began,
                )
        best = min(results, key=_training_loss)
        return replace(
            best, members=tuple(results) if members > 1 else (), seconds=time.perf_counter() - began
        )

    def _plan(
        self, planner: Planner, request: Request, acceptance: Acceptance | None
    ) -> tuple[float, Factors]:
        if self.fitted and not self.fitted.is_dense and request.formats is self.fitted.formats:
            return planner.continuing(self.fitted)
        return planner.plan(request, acceptance)

    def _goes_on(self, planned: Factors, optimizer: Optimizer) -> bool:
        """Whether the main fit starts where planning ended. The paper's own methods begin as it does."""
        grows = any(isinstance(kind, AugmentedSkeleton) for kind in planned.formats.values())
        named = self.settings.optimizer is not None and not isinstance(optimizer, LevenbergMarquardt)
        return self.fitted is not None or not (grows or named)

    def _random_start(self, seed: int) -> Arrays:
        return self.arrays if seed == self.settings.seed else random_start(self.potential, self.data, seed)

    def _result(
        self,
        fitted: Fitted,
        strength: float,
        optimizer: Optimizer,
        seed: int,
        train: Frames,
        valid: Frames | None,
    ) -> FitResult:
        arrays, outcome = fitted.factors.arrays, fitted.outcome
        errors = train.errors(arrays), valid.errors(arrays) if valid else None
        plain = {name: asdict(each) for name, each in zip(("train", "valid"), errors, strict=True) if each}
        if not all(isfinite(value or 0.0) for each in plain.values() for value in each.values()):
            raise FitError(
                "the fitted model's errors are not finite; look for outliers with `tnmlip inspect`"
            )
        record = {
            "seed": int(seed),
            "optimizer": optimizer.name,
            "prior": strength,
            "weights": asdict(self.settings.weights),
            "frames": len(self.data),
            "stop": outcome.stop.reason,
            "errors": plain,
            "history": list(outcome.history),
        }
        model = Model(self.potential, fitted.factors, record)
        return FitResult(model, *errors, outcome.stop, outcome.history, strength, optimizer.name)


def random_start(potential: Potential, data: Dataset, seed: int) -> Arrays:
    """The start that a seed gives."""
    return potential.start(data, np.random.default_rng(seed))


def _training_loss(result: FitResult) -> float:
    return result.train.loss or 0.0
