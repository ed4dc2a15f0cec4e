"""The arguments that `fit`, `compress`, `prune` and `scan_ranks` share."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model.shard import Weights
from tnmlip.optimize import OPTIMIZERS
from tnmlip.threads import thread_count
from tnmlip.training.running.progress import Callback


@dataclass(frozen=True)
class FitOptions:
    """They are checked as it is made, before any work."""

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
    guard: str | None = None
    core: str | None = None
    isolated_energy: str | Mapping[str, float] | None = None
    trust_units: bool = False
    heats: bool = True
    """False for a stage of `prune` but the last, since holes move as the basis shrinks."""

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From an entry point's arguments, which have the fields' names, but for the three weights."""
        weights = Weights(*(arguments[f"{each.name}_weight"] for each in fields(Weights)))
        return cls(weights, **{each.name: arguments[each.name] for each in fields(cls)[1:-1]})

    def __post_init__(self) -> None:
        if self.optimizer is not None and self.optimizer not in OPTIMIZERS:
            raise InputError(f"there is no optimiser {self.optimizer!r}; choose from {', '.join(OPTIMIZERS)}")
        for name, value in (("--seed", self.seed), ("--max-iter", self.max_iter or 0)):
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"{name} is {value!r}; use a whole number of at least 0")
        is_number = isinstance(self.prior, Real) and 0 <= float(self.prior) < np.inf
        if self.prior not in ("auto", "off") and not is_number:
            raise InputError(f"--prior is {self.prior!r}; use auto, off or a strength of at least 0")
        if self.guard not in (None, "auto", "off"):
            raise InputError(f"--guard is {self.guard!r}; use auto or off")
        if self.core not in (None, "zbl", "off"):
            raise InputError(f"--core is {self.core!r}; use zbl or off")
        if self.resume and self.checkpoint is None:
            raise InputError("there is nothing to resume from; give the checkpoint's path")
        thread_count(self.threads)

    @property
    def decisive(self) -> tuple[object, ...]:
        """Those that the result depends on, and that the first version of checkpoints knew."""
        return self.weights, self.prior, self.seed, self.max_iter, self.optimizer

    @property
    def later(self) -> str:
        """The others that it depends on."""
        return repr((self.guard, self.core, *([self.isolated_energy] if self.isolated_energy else [])))

    @property
    def is_judged(self) -> bool:
        """Whether the model is heated at the end. `--prior off` alone is the paper's plain fit and no more."""
        return self.max_iter != 0 and (self.guard is not None or self.prior != "off")

    @property
    def is_guarded(self) -> bool:
        return self.is_judged and self.guard != "off"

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
