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
from tnmlip.threads import thread_count

_RUNS, _STEPS, _ATOMS = 6, 1500, 128
_MARGIN, _LEAST_MARGIN = (
    2.0,
    1000.0,
)  # a factor, and K: what fails in picoseconds fails far lower in nanoseconds


@dataclass(frozen=True)
class Stability:
    """What heating a model showed. Temperatures are in K.

    Attributes:
        data_temperature: Of the data's hotter frames, estimated from their forces.
        highest_temperature: Where the runs end.
        runs: The temperature at which each run broke down, or None for one that survived.
        barriers: For each kind of pair, such as "Mo-Nb", its `height` in eV and its `distance` in Å. That is None
            where pushing the pair together finds no hole. A fit does not look for barriers.
    """

    data_temperature: float
    highest_temperature: float
    runs: tuple[float | None, ...]
    barriers: Mapping[str, Barrier] = field(default_factory=dict)

    @property
    def breakdown_temperature(self) -> float | None:
        """The lowest of the runs'; None if all survived."""
        return min((kelvin for kelvin in self.runs if kelvin is not None), default=None)

    @property
    def is_safe(self) -> bool:
        """Whether the model survives well above the data's own temperature."""
        needed = max(_MARGIN * self.data_temperature, self.data_temperature + _LEAST_MARGIN)
        return self.breakdown_temperature is None or self.breakdown_temperature >= needed

    def worst_barriers(self, count: int) -> list[tuple[str, Barrier]]:
        """The pairs with the lowest barriers before a hole, and then those without one."""
        return sorted(self.barriers.items(), key=lambda item: (item[1].distance is None, item[1].height))[
            :count
        ]

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        summary: dict[str, Any] = {
            "breakdown_temperature": self.breakdown_temperature,
            "data_temperature": self.data_temperature,
            "highest_temperature": self.highest_temperature,
            "safe": self.is_safe,
            "runs": list(self.runs),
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
        return f"{outcome} (the data is at about {self.data_temperature:.0f} K)"


def check_stability(
    model: Model | PathLike,
    data: Source,
    *,
    species: str | Iterable[str] | None = None,
    max_temperature: float | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Stability:
    """Heat cells made from `data` until the model breaks down, and find each pair's barrier to collapse.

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
    heater = Heater(model.potential, frames, reference, thread_count(threads), max_temperature)
    if not heater.has_cells:
        raise InputError(f"{frames[0].origin}, and every frame after it: an isolated atom cannot be heated")
    runs = heater.runs(model.arrays, _RUNS, _STEPS, _ATOMS, rng, keep_steps=False)
    barriers = find_barriers(model.potential, model.arrays, frames, reference, rng)
    return Stability(heater.data_temperature, heater.top, tuple(run.breakdown for run in runs), barriers)
