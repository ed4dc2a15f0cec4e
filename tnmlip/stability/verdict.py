"""`check_stability`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from tnmlip.data import Dataset, Source, read
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Model, load
from tnmlip.stability.barriers import Barrier, find_barriers
from tnmlip.stability.heating import Heater
from tnmlip.stability.reference import reference_for
from tnmlip.stability.squeezing import Collapse, Press, ground_states
from tnmlip.threads import thread_count

_RUNS, _STEPS, _ATOMS = 6, 1500, 128
_MARGIN = 1000.0  # K. What fails in picoseconds fails far lower in nanoseconds.


@dataclass(frozen=True)
class Stability:
    """What heating and squeezing a model showed. Temperatures are in K.

    Attributes:
        data_temperature: Of the data's hotter frames, estimated from their forces.
        highest_temperature: Where the runs end.
        runs: The temperature at which each run broke down, or None for one that survived.
        barriers: For each kind of pair, such as "Mo-Nb", its `height` in eV and its `distance` in Å. That is None
            where pushing the pair together finds no hole. A fit does not look for barriers.
        collapse: The largest squeezed cell that broke down or lies below its ground state, or None. It has a
            `structure`, a `volume` in Å³ an atom, and that volume's `share` of the ground state's.
    """

    data_temperature: float
    highest_temperature: float
    runs: tuple[float | None, ...]
    barriers: Mapping[str, Barrier] = field(default_factory=dict)
    collapse: Collapse | None = None

    @property
    def breakdown_temperature(self) -> float | None:
        """The lowest of the runs'; None if all survived."""
        return min((kelvin for kelvin in self.runs if kelvin is not None), default=None)

    @property
    def needed_temperature(self) -> float:
        """What a safe model survives: twice the data's temperature, and 1000 K above it."""
        return self.data_temperature + max(self.data_temperature, _MARGIN)

    @property
    def has_failed(self) -> bool:
        """Whether it collapsed, or broke down below the needed temperature."""
        return self.collapse is not None or (self.breakdown_temperature or np.inf) < self.needed_temperature

    @property
    def is_safe(self) -> bool:
        """Whether it was heated to the needed temperature, and has not failed."""
        return self.highest_temperature >= self.needed_temperature and not self.has_failed

    def worst_barriers(self, count: int) -> list[tuple[str, Barrier]]:
        """The pairs with the lowest barriers before a hole, and then those without one."""
        ranked = sorted(self.barriers.items(), key=lambda item: (item[1].distance is None, item[1].height))
        return ranked[:count]

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        summary: dict[str, Any] = {
            "breakdown_temperature": self.breakdown_temperature,
            "data_temperature": self.data_temperature,
            "highest_temperature": self.highest_temperature,
            "safe": self.is_safe,
            "runs": list(self.runs),
            "collapse": self.collapse and self.collapse._asdict(),
        }
        if self.barriers:
            summary["barriers"] = {name: barrier.height for name, barrier in self.barriers.items()}
            summary["barrier_distances"] = {name: barrier.distance for name, barrier in self.barriers.items()}
        return summary

    def __str__(self) -> str:
        failed = sum(kelvin is not None for kelvin in self.runs)
        outcome = (
            f"broke down in {failed} of {len(self.runs)} heating runs, first at {self.breakdown_temperature:.0f} K"
            if failed
            else f"survived {len(self.runs)} heating runs to {self.highest_temperature:.0f} K"
        )
        outcome += f" (the data is at about {self.data_temperature:.0f} K)"
        if not (self.is_safe or self.has_failed):
            outcome += f", but only runs to {self.needed_temperature:.0f} K could show that it is safe"
        return f"{self.collapse}; it {outcome}" if self.collapse else outcome


def check_stability(
    model: Model | PathLike,
    data: Source,
    *,
    species: str | Iterable[str] | None = None,
    max_temperature: float | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Stability:
    """Heat cells made from `data` until the model breaks down, squeeze them, and find each pair's barrier to collapse.

    Args:
        data: Structures like those to be simulated. If none has forces, the model's own give their temperature.
        species: Names the types of `.cfg` and `.mtp` files.
        max_temperature: In K; by default five times the data's, and at least 6000.
    """
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"--seed is {seed!r}; use a whole number of at least 0")
    if max_temperature is not None and not 0 < max_temperature <= 1e6:
        raise InputError(f"--max-temperature is {max_temperature!r}; give a temperature in K, such as 6000")
    model = model if isinstance(model, Model) else load(model, species)
    frames = Dataset(read(data, model.species if species is None else species), model.species)
    reference, rng = reference_for(model, frames), np.random.default_rng(seed)
    heater = Heater(
        model.potential, frames, reference, thread_count(threads), max_temperature, least_top=6000.0
    )
    if not heater.has_cells:
        raise InputError(f"{frames[0].origin}, and every frame after it: an isolated atom cannot be heated")
    runs = heater.runs(model.arrays, _RUNS, _STEPS, _ATOMS, rng, keep_steps=False)
    barriers = find_barriers(model.potential, model.arrays, frames, reference, rng)
    press = Press(model.potential, ground_states(model, frames, reference), reference, thread_count(threads))
    collapse = press.collapse(model.arrays, press.runs(model.arrays, _RUNS, _STEPS, _ATOMS, rng))
    breakdowns = tuple(run.breakdown for run in runs)
    return Stability(heater.data_temperature, heater.top, breakdowns, barriers, collapse)
