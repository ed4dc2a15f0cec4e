"""`prune`."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from math import ceil, inf, log
from numbers import Real
from typing import Any

import numpy as np

from tnmlip.data import Source
from tnmlip.data.sampling import sample_frames
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Model
from tnmlip.model.checks import warn
from tnmlip.model.shard import Weights
from tnmlip.optimize import Stop
from tnmlip.training.diagnostics import warn_of_unseen_mixtures
from tnmlip.training.members import fit_members
from tnmlip.training.options import FitOptions
from tnmlip.training.plan import given_strength
from tnmlip.training.reduce.cutting import cut_down, like_formats
from tnmlip.training.reduce.holding import holding
from tnmlip.training.reduce.original import Original
from tnmlip.training.reduce.timing import measure_speedup
from tnmlip.training.result import FitResult
from tnmlip.training.running.checkpoint import Checkpoint, fingerprint
from tnmlip.training.running.identity import request_of
from tnmlip.training.running.progress import Callback
from tnmlip.training.running.runner import GRADIENTS_PER_STEP
from tnmlip.training.search.size import Rank, Size, parse_size
from tnmlip.training.work import working

DEFAULT_SPEEDUP = 2.0
_STEP = 1.25  # in speed, from stage to stage
_FINEST_STEP = 1.05
_MARGIN = 1.1  # over the fixed cost, since one basis function costs something too
_HOPELESS = 1.8  # times the limit. A nearer target is taken to mean the limit, which depends on the kernels.
_STAGE_ITERATIONS = 3


def prune(
    model: Model | PathLike,
    data: Source,
    *,
    speedup: float | None = None,
    tolerance: float | None = None,
    valid: Source | float | None = None,
    species: str | Iterable[str] | None = None,
    method: str | None = None,
    rank: Rank | None = None,
    keep: float | None = None,
    optimizer: str | None = None,
    max_iter: int | None = None,
    prior: str | float = "auto",
    guard: str | None = None,
    core: str | None = None,
    isolated_energy: str | Mapping[str, float] | None = None,
    trust_units: bool = False,
    seed: int = 0,
    energy_weight: float = Weights.energy,
    force_weight: float = Weights.force,
    stress_weight: float = Weights.stress,
    threads: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    callback: Callback | None = None,
) -> FitResult:
    """Make a model faster, by dropping basis functions in stages and refitting the rest.

    The result's `front` has each stage's cost and errors, and its `speedup` the ratio of times as measured.
    Frames without labels get the model's own predictions. The other arguments are those of `fit`.

    Args:
        speedup: Energies and forces are to take this many times less time; by default 2.
        tolerance: Stop before the errors on `data` rise by more than this fraction. With no labels at all, the
            force error against the original may be this fraction of its forces.
        method: With `rank` and `keep`, the size of the pruned model's radial tensors; by default as before.
        prior: "auto" is the strength that the model was fitted with, if it is known.
    """
    began = time.perf_counter()
    settings = FitOptions.among(locals())
    original = Original.of(model, data, valid, species, settings)
    potential, recorded = original.model.potential, original.model.record.get("prior")
    if lacking := [name for name in ("costs", "without", "jacobian") if not potential.provides(name)]:
        raise InputError(f"a {potential.name} cannot be pruned: its adapter needs {' and '.join(lacking)}")
    warn_of_unseen_mixtures(potential, original.train)
    parse_size(potential, None, None, None, tolerance)
    parse_size(potential, method, rank, keep)
    if prior == "auto" and isinstance(recorded, float) and 0 <= recorded < inf:
        settings = replace(settings, prior=recorded)
    size = (method, rank, keep) if any(each is not None for each in (method, rank, keep)) else None

    pruner = _Pruner(original, settings, (speedup, tolerance, size))
    result = pruner.run(DEFAULT_SPEEDUP if speedup is tolerance is None else speedup, tolerance, size)
    return replace(
        result,
        before=original.errors,
        front=tuple(pruner.front),
        speedup=measure_speedup(original.model, result.model, pruner.sample),
        seconds=time.perf_counter() - began,
    )


@dataclass
class _Pruner:
    original: Original
    settings: FitOptions
    identity: object

    def __post_init__(self) -> None:
        model, settings, self._checkpoint = _without_core(self.original.model), self.settings, None
        self.sample = sample_frames(self.original.train, atoms=4000)
        self._full_cost = model.potential.costs(self.sample).total
        self.front = [self._row(model, *self.original.errors.values())]
        if settings.checkpoint is not None:
            start = model.parameters.tobytes(), settings.decisive, self.identity
            digest, request = fingerprint(self.original.train, start), request_of(self.original, start)
            self._checkpoint = Checkpoint(
                settings.checkpoint, [digest], request, settings.later, resume=settings.resume
            )

    def run(
        self, speedup: float | None, tolerance: float | None, size: tuple[Any, Any, Any] | None
    ) -> FitResult:
        model, final_cost = _without_core(self.original.model), self._final_cost(speedup)
        accepts = self.original.acceptance(tolerance) if tolerance is not None else lambda errors: True
        if given_strength(self.original.inputs, self.settings) is None:
            search = self._refit(model, "finding the prior", _STAGE_ITERATIONS)
            if search.stop is Stop.INTERRUPTED:
                return search
            model, self.settings = _without_core(search.model), replace(self.settings, prior=search.prior)
        step, cost = _STEP, self._full_cost
        while cost > final_cost and step >= _FINEST_STEP:
            stages = ceil(log(cost / final_cost) / log(step))
            goal = final_cost * (cost / final_cost) ** (1 - 1 / stages)
            smaller = cut_down(model, self.original.train, self.sample, self.settings, goal, final_cost)
            smaller_cost = smaller.potential.costs(self.sample).total
            if smaller_cost >= cost:
                break
            result = self._refit(
                smaller, f"{self._full_cost / smaller_cost:.2f} times as fast", _STAGE_ITERATIONS
            )
            if result.stop is Stop.INTERRUPTED:
                return result
            if accepts(result.train):
                model, cost = _without_core(result.model), smaller_cost
                self.front.append(self._row(model, result.train, result.valid))
            else:
                step **= 0.5
        if tolerance is not None and len(self.front) == 1:
            raise InputError(f"no pruning keeps the error within --tolerance {tolerance:g}; allow more")
        if tolerance is None and cost > final_cost:
            warn(f"this model cannot be pruned past a speed-up of about {self._full_cost / cost:.2g}")
        result = self._refit(model, "fit", None, size)
        self.front[max(1, len(self.front) - 1) :] = [
            self._row(_without_core(result.model), result.train, result.valid)
        ]
        return result

    def _final_cost(self, speedup: float | None) -> float:
        fixed = _without_core(self.original.model).potential.costs(self.sample).fixed
        most = self._full_cost / fixed / _MARGIN
        if speedup is None:
            return _MARGIN * fixed
        if not (isinstance(speedup, Real) and speedup > 1):
            raise InputError(f"--speedup is {speedup!r}; give a number above 1, such as 3")
        if speedup > _HOPELESS * most:
            raise InputError(
                f"--speedup {speedup:g} cannot be attained: the work on neighbours that every basis needs allows "
                f"at most {np.floor(10 * most) / 10:g}; ask for less, or fit anew with a shorter --cutoff"
            )
        if speedup > most:
            warn(
                f"--speedup {speedup:g} is out of reach, so the model is pruned to the limit of about {most:.2g}"
            )
        return self._full_cost / min(speedup, most)

    def _refit(
        self, model: Model, stage: str, steps: int | None, size: tuple[Any, Any, Any] | None = None
    ) -> FitResult:
        settings, formats = self.settings, model.factors.formats
        if steps is not None:
            is_lm = settings.optimizer in (None, "lm")
            steps = min(steps * (1 if is_lm else GRADIENTS_PER_STEP), settings.iteration_cap)
            settings = replace(settings, max_iter=steps, heats=False)
        if model.factors.is_dense:
            formats = like_formats(self.original.model, model.potential) if steps is None else {}
        wanted = parse_size(model.potential, *size) if size else Size(formats)
        inputs = self.original.inputs._replace(potential=model.potential, start=model.factors)
        with working(holding(inputs, settings), settings, self._checkpoint) as work:
            return fit_members(work, wanted, name=stage)

    def _row(self, model: Model, *errors: Any) -> dict[str, Any]:
        row = {
            "cost": model.potential.costs(self.sample).total / self._full_cost,
            "parameters": asdict(model.counts),
        }
        return row | {
            name: each and asdict(each) for name, each in zip(("train", "valid"), errors, strict=True)
        }


def _without_core(model: Model) -> Model:
    """Pruning concerns the basis alone. The core is put back after each fit."""
    if model.potential.core is None:
        return model
    return Model(model.potential.with_core(None), model.factors, model.record)
