"""The keywords that `fit`, `compress`, `prune` and `scan_ranks` share, and the recipe that a model keeps of them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from tnmlip.data import Dataset
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model.shard import Weights
from tnmlip.optimize import OPTIMIZERS
from tnmlip.threads import thread_count
from tnmlip.training.running.progress import Callback

INHERITED = ("energy_weight", "force_weight", "stress_weight", "guard", "add_dispersion")
"""What a run that starts from a model takes from that model's recipe, unless it is given."""
_INDIFFERENT = ("threads", "scheduler", "checkpoint", "resume", "callback")


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keywords that every kind of fit takes. They are checked before any work.

    Attributes:
        energy_weight: With `force_weight` and `stress_weight`, the weights of the loss.
        prior: "auto", "off" or a strength.
        guard: "auto" closes the holes that molecular dynamics would fall into, and "off" does not. By default it
            is "auto", unless `prior` is "off".
        untested: Neither heat nor squeeze the model, and so make no repairs and give no verdict.
        core: "zbl" hands pairs that are closer than any in the data over to a ZBL wall, and "off" does not. By
            default there is a core only if the model to start from has one.
        isolated_energy: The energies of lone atoms in eV, as {"Mo": -4.6} or "Mo=-4.6", which the model then has
            exactly. Lone atoms in the data do the same, unless it is "off".
        charges: "auto" fits one for each element. Or they are given in e, as {"Li": 0.6, "O": -1.2} or "Li=0.6,O=-1.2".
            By default there are charges only if the model to start from has them, and with "off" never.
        dispersion: The functional, such as "pbe", whose D3(BJ) dispersion the labels include. The model gets that term.
        add_dispersion: The same for labels that lack it.
        optimizer: "lm", "bfgs" or "lbfgs"; by default the first that the problem's size allows.
        max_iter: For each stage; by default 60 for "lm", and 2000 for the others.
        seed: Of the anchors, the test, and any random start.
        trust_units: Fit even if the data's magnitudes suggest wrong units.
        trust_labels: Keep labels that the other frames contradict, and shift no file's energies.
        threads: By default `OMP_NUM_THREADS`, else all cores. The result does not depend on it.
        scheduler: A Dask `Client`, or its scheduler's address, whose workers are to hold the data.
        checkpoint: A file to keep the fit's state in.
        resume: Go on from that file, to the same result.
        callback: Called with a `Progress` after each iteration. Returning True interrupts the fit.
    """

    energy_weight: float = Weights.energy
    force_weight: float = Weights.force
    stress_weight: float = Weights.stress
    prior: str | float = "auto"
    guard: str | None = None
    untested: bool = False
    core: str | None = None
    isolated_energy: str | Mapping[str, float] | None = None
    charges: str | Mapping[str, float] | None = None
    dispersion: str | None = None
    add_dispersion: str | None = None
    optimizer: str | None = None
    max_iter: int | None = None
    seed: int = 0
    trust_units: bool = False
    trust_labels: bool | None = None
    threads: int | None = None
    scheduler: Any = None
    checkpoint: PathLike | None = None
    resume: bool = False
    callback: Callback | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], recipe: Mapping[str, Any] | None = None) -> Self:
        """A keyword that is None counts as not given. `recipe` is that of the model to start from."""
        if unknown := cls.others(keywords):
            raise InputError(f"there is no option {next(iter(unknown))!r}")
        inherited = {name: value for name, value in (recipe or {}).items() if name in INHERITED}
        if keywords.get("dispersion"):
            inherited.pop("add_dispersion", None)
        return cls(**inherited | {name: value for name, value in keywords.items() if value is not None})

    @classmethod
    def split(cls, keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The keywords that are these options, and the others."""
        others = cls.others(keywords)
        return {name: value for name, value in keywords.items() if name not in others}, others

    @classmethod
    def others(cls, keywords: Mapping[str, Any]) -> dict[str, Any]:
        names = {each.name for each in fields(cls)}
        return {name: value for name, value in keywords.items() if name not in names}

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
        if self.dispersion and self.add_dispersion:
            raise InputError(
                "the labels either include dispersion or lack it; give --dispersion or --add-dispersion"
            )
        if self.resume and self.checkpoint is None:
            raise InputError("there is nothing to resume from; give the checkpoint's path")
        _ = self.weights, thread_count(self.threads)

    @property
    def weights(self) -> Weights:
        return Weights(self.energy_weight, self.force_weight, self.stress_weight)

    @property
    def is_guarded(self) -> bool:
        return self.max_iter != 0 and (self.guard or ("off" if self.prior == "off" else "auto")) == "auto"

    @property
    def is_tested(self) -> bool:
        """`--prior off` alone is the paper's plain fit and no more."""
        return self.max_iter != 0 and not self.untested and (self.guard is not None or self.prior != "off")

    @property
    def strength(self) -> float | None:
        """The prior's, or None if it is to be found."""
        return None if self.prior == "auto" else 0.0 if self.prior == "off" else float(self.prior)

    def recipe(self, **form: Any) -> dict[str, Any]:
        """The keywords that decide the result, as JSON values: these options, and those of its form and size."""
        own = {name: value for name, value in vars(self).items() if name not in _INDIFFERENT}
        return {name: _plain(value) for name, value in (form | own).items() if value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else repr(value)


def digest(data: Dataset) -> str:
    """Of the structures, their labels and their weights."""
    found = hashlib.sha256(repr(data.species).encode())
    for frame in data:
        arrays = frame.numbers, frame.positions, frame.cell, frame.pbc, frame.weights, frame.atom_weights
        for array in (*arrays, frame.energy, frame.forces, frame.virial):
            found.update(b"none" if array is None else np.asarray(array, dtype=float).tobytes())
    return found.hexdigest()
