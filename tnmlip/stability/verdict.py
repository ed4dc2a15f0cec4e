"""`check_stability`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Source, read
from tnmlip.data.sampling import can_be_held_out
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model import Model, load
from tnmlip.stability.barriers import Barrier, find_barriers
from tnmlip.stability.cells import Energies, varied_frames
from tnmlip.stability.heating import COLDEST, MEMORY, Dynamics, Run, starts_from
from tnmlip.stability.reference import reference_for
from tnmlip.stability.squeezing import SHARES, Collapse, Squeezed, ground_states, squeezed_cells
from tnmlip.threads import thread_count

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


class Findings(NamedTuple):
    """The verdict, and the runs and the sunken cells that a repair should learn from."""

    stability: Stability
    runs: list[Run]
    sunken: list[Squeezed]


class Examiner:
    """Heats and squeezes cells made from the data. `model` only tells which frames are ground states.

    Args:
        top: In K; by default five times the data's temperature, and at least `least`.
    """

    def __init__(
        self, model: Model, data: Dataset, threads: int, least: float, top: float | None = None
    ) -> None:
        self._data, self._threads, self.reference = data, threads, reference_for(model, data)
        self.grounds, self.has_cells = ground_states(model, data, self.reference), can_be_held_out(data).any()
        self._temperature = float(round(self.reference.temperature, -1))
        self._top = float(top or round(max(least, 5 * self._temperature), -2))

    def ground_energies(self, model: Model) -> Array:
        """In eV an atom."""
        return Energies(model.potential, self.grounds).per_atom(model.arrays)

    def examine(self, model: Model, count: int, steps: int, atoms: int, rng: np.random.Generator) -> Findings:
        """In at most `count` runs of each kind, of cells with at least `atoms` atoms."""
        frames, first = varied_frames(self._data, rng), min(max(self._temperature, COLDEST), self._top)
        starts = starts_from([frames[number % len(frames)] for number in range(count)], count, atoms)
        dynamics = Dynamics(model, self.reference, np.linspace(first, self._top, steps), np.ones(steps))
        heated = dynamics.runs(starts, rng, self._threads)
        if (
            not self.grounds
        ):  # a molecule cannot be squeezed, and its holes are so shallow that heat hides them
            starts = starts_from(
                [frames[-number % len(frames)] for number in range(2 * count)], 2 * count, atoms
            )
            warm = np.full(steps // 2, min(1.5 * first, self._top))
            heated += Dynamics(model, self.reference, warm, np.ones(len(warm))).runs(
                starts, rng, self._threads
            )
        starts = starts_from(self.grounds, count, atoms)
        pressed = self._pressing(model, steps).runs(starts, rng, self._threads)

        # Plain crystals are judged one step further, since a hole can open steeply.
        shares = SHARES if model.potential.is_bounded else SHARES[:-4]
        cells = squeezed_cells(self.grounds, SHARES[: len(shares) + 1])
        energies = Energies(model.potential, [cell.frame for cell in cells]).per_atom(model.arrays)
        grounds = self.ground_energies(model)
        sunken = [cell for cell, energy in zip(cells, energies, strict=True) if energy < grounds[cell.ground]]
        sunken.sort(key=lambda cell: -cell.share)
        collapses = [
            Collapse.of(squeezed_cells([ground], SHARES[:1])[0], f" at {run.breakdown} K")
            for ground, run in zip(self.grounds, pressed, strict=False)
            if run.breakdown
        ] + [Collapse.of(cell) for cell in sunken if cell.share in shares or len(cell.frame) <= 2]
        breakdowns, collapse = tuple(run.breakdown for run in heated), next(iter(collapses), None)
        stability = Stability(self._temperature, self._top, breakdowns, collapse=collapse)
        return Findings(stability, [run for run in heated + pressed if run.breakdown], sunken)

    def _pressing(self, model: Model, steps: int) -> Dynamics:
        """Ground states move while they are squeezed to the first share, so that their atoms can cluster.

        Heat would stir a cluster apart, so they have half the data's temperature. They shrink in stages, over the
        first third of the steps, so that molecules stay whole.
        """
        scalings = np.ones(steps)
        stages = scalings[: steps // 3 : MEMORY]
        stages[:] = SHARES[0] ** (1 / 3 / len(stages))
        kelvin = max(COLDEST, round(self.reference.temperature / 2, -1))
        return Dynamics(model, self.reference, np.full(steps, kelvin), scalings)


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
    examiner = Examiner(model, frames, thread_count(threads), 6000.0, max_temperature)
    if not examiner.has_cells:
        raise InputError(f"{frames[0].origin}, and every frame after it: an isolated atom cannot be heated")
    found = examiner.examine(model, count=6, steps=1500, atoms=128, rng=(rng := np.random.default_rng(seed)))
    barriers = find_barriers(model.potential, model.arrays, frames, examiner.reference, rng)
    return replace(found.stability, barriers=barriers)
