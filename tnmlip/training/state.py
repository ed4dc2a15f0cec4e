"""The state that the stages of a fit hand on to each other."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from tnmlip.adapter import Potential, Prior
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset, pair_statistics
from tnmlip.data.sampling import sample_frames
from tnmlip.lowrank import AugmentedSkeleton
from tnmlip.model.factors import Factors, Formats
from tnmlip.optimize import LevenbergMarquardt, Optimizer
from tnmlip.stability import Stability
from tnmlip.stability.core import check_takes_core
from tnmlip.stability.heating import Heater
from tnmlip.threads import thread_count
from tnmlip.training.objective.frames import Frames, computing
from tnmlip.training.objective.guard import Guard, GuardedLeastSquares, GuardedProblem
from tnmlip.training.objective.loss import GradientProblem, LeastSquaresProblem
from tnmlip.training.objective.offsets import Isolated, with_species_energies
from tnmlip.training.options import FitOptions
from tnmlip.training.result import FitResult
from tnmlip.training.running.checkpoint import Checkpoint, fingerprint
from tnmlip.training.running.progress import WAITING, Progress
from tnmlip.training.running.runner import GRADIENTS_PER_STEP, Optimized, Runner
from tnmlip.training.search.budget import Budget, can_solve_linear
from tnmlip.training.search.size import Size

SEARCH_ATOMS = 15_000
"""Searches run on a sample of this size. What they settle hardly depends on the amount of data."""
_CHEAP_PARAMETERS, _ATOMS_A_PARAMETER, _LARGE_FRAME = 800, 6, 64
"""An atom of a larger model is dear, so it gets fewer if the frames are large, and so much alike. Small frames differ
too much for that."""


class Inputs(NamedTuple):
    """What a fit is given.

    Attributes:
        start: A random start, or else a model's parameters.
        is_fitted: Whether they are a model's.
        distances: That model's shortest training distances, if it has them.
        has_core: Whether it had a core, which `potential` is without.
        isolated_energies: Those that it was fitted with.
    """

    potential: Potential
    start: Factors
    is_fitted: bool
    data: Dataset
    valid: Dataset | None
    distances: Array | None = None
    has_core: bool = False
    isolated_energies: Mapping[str, float] = MappingProxyType({})


@dataclass(frozen=True)
class FitState:
    """A fit between two stages.

    Attributes:
        size: The formats asked for, or what they are to be chosen from.
        factors: Where the fit stands.
        is_underway: Whether that is a fitted point, rather than a random one.
        strength: The prior's; None until it is found.
        split: The frames that searches fit to and those that judge them, if trials are to follow.
        heater: Has the reference, and runs molecular dynamics.
        compared: The formats that were compared, and the evidence on each.
        latest: The main fit of the member in hand.
        stability: What heating that member showed.
        results: The members that are done.
    """

    inputs: Inputs
    options: FitOptions
    runner: Runner
    budget: Budget
    rng: np.random.Generator
    size: Size
    factors: Factors
    is_underway: bool
    strength: float | None
    isolated: Isolated | None = None
    prior: Prior | None = None
    guard: Guard | None = None
    heater: Heater | None = None
    split: tuple[Dataset, Dataset] | None = None
    compared: Sequence[Mapping[str, Any]] = ()
    latest: Optimized | None = None
    stability: Stability | None = None
    results: tuple[FitResult, ...] = ()

    @property
    def potential(self) -> Potential:
        return self.inputs.potential

    @property
    def data(self) -> Dataset:
        return self.inputs.data

    @property
    def has_core(self) -> bool:
        """Whether the fitted model is to have one."""
        return self.inputs.has_core if self.options.core is None else self.options.core == "zbl"

    @property
    def sample(self) -> Dataset:
        """The frames that searches fit to."""
        count, atoms = self.potential.parameter_count, SEARCH_ATOMS
        if count > _CHEAP_PARAMETERS and self.data.atom_count >= _LARGE_FRAME * len(self.data):
            atoms = min(_ATOMS_A_PARAMETER * count, atoms)
        return sample_frames(self.split[0] if self.split else self.data, atoms)

    def goes_on_from_searches(self, formats: Formats) -> bool:
        """The paper's own methods begin at a random start instead: a rank that grows, and a named quasi-Newton."""
        grows = any(isinstance(kind, AugmentedSkeleton) for kind in formats.values())
        return not grows and self.options.optimizer in (None, LevenbergMarquardt.name)

    def problem(self, frames: Frames) -> GradientProblem | GuardedProblem:
        """What is minimised on these frames."""
        is_linear = can_solve_linear(self.potential)
        kind, guarded = (
            (LeastSquaresProblem, GuardedLeastSquares) if is_linear else (GradientProblem, GuardedProblem)
        )
        problem = kind(
            self.potential, frames.sums, frames.size, self.prior, self.strength or 0.0, self.isolated
        )
        return guarded(problem, self.guard) if self.guard else problem

    def optimize(
        self, stage: str, frames: Frames, start: Factors, optimizer: Optimizer, max_iter: int
    ) -> Optimized:
        start = self.isolated.applied(start) if self.isolated else start
        watched = [frames, *([self.runner.frames(self.inputs.valid)] if self.inputs.valid else [])]
        return self.runner.optimize(
            stage, self.problem(frames), self.strength or 0.0, start, optimizer, max_iter, watched
        )

    def refit(
        self, stage: str, frames: Frames, start: Factors, steps: int, name: str | None = None
    ) -> Factors:
        """A short optimisation on the way, worth that many steps of Levenberg-Marquardt. `name` is an optimiser's."""
        optimizer = self.budget.choose(name, start.formats) if name else self.budget.automatic(start.formats)
        steps *= 1 if isinstance(optimizer, LevenbergMarquardt) else GRADIENTS_PER_STEP
        return self.optimize(stage, frames, start, optimizer, min(steps, self.options.iteration_cap)).factors


Stage = Callable[[FitState], FitState]


@contextmanager
def first_state(
    inputs: Inputs, options: FitOptions, size: Size, checkpoint: Checkpoint | None = None
) -> Iterator[FitState]:
    """Refuse what cannot fit in memory, and connect to the threads or workers for as long as the fit runs."""
    potential, strength = inputs.potential, options.strength(inputs.potential)
    if options.core == "zbl":
        check_takes_core(potential)
    isolated = Isolated.of(potential, inputs.data, options.isolated_energy, inputs.isolated_energies)
    counts = pair_statistics(inputs.data, potential.species, potential.cutoff)[0]
    budget = Budget(potential, 0 if options.scheduler else int(counts.sum()))
    if size.formats is not None:
        budget.choose(options.optimizer, size.formats)

    def gives_up() -> bool:
        return bool(options.callback and options.callback(Progress(WAITING, 0, 0, np.nan)))

    threads = thread_count(options.threads)
    with computing(potential, options.weights, threads, options.scheduler, gives_up) as make_sums:
        runner, rng = (
            Runner(potential, make_sums, options.callback, checkpoint),
            np.random.default_rng([options.seed, 1]),
        )
        yield FitState(
            inputs, options, runner, budget, rng, size, inputs.start, inputs.is_fitted, strength, isolated
        )


def open_checkpoint(inputs: Inputs, options: FitOptions, size: Size, members: int = 1) -> Checkpoint | None:
    """The checkpoint of `fit` or `compress`, if one was asked for."""
    if options.checkpoint is None:
        return None
    potential = inputs.potential
    start = potential.name, potential.settings().values, potential.flatten(inputs.start.arrays).tobytes()
    asked = _Verbatim(f"Request{repr(size).removeprefix('Size')}")  # its name in the digests of version 1
    digest = fingerprint(inputs.data, options.decisive, start, members, asked)
    return Checkpoint(options.checkpoint, digest, options.later, resume=options.resume)


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)


def random_start(potential: Potential, data: Dataset, seed: int) -> Arrays:
    """The start that a seed gives."""
    arrays = potential.start(data, np.random.default_rng(seed))
    return arrays if can_solve_linear(potential) else with_species_energies(potential, arrays, data)
