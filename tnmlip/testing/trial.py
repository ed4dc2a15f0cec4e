"""One random case of `check_adapter`, and the means to compare its results."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tnmlip.adapter import Potential, Prediction, Settings
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset, Frame
from tnmlip.data.species import SYMBOLS
from tnmlip.testing.verdict import require, require_close

# Tolerances are relative to `Trial.scale`.
EXACT = 1e-9
DIFFERENCED = 1e-6
STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Subject:
    """The potential under test, and what all its trials share."""

    potential: Potential
    data: Dataset
    start: Arrays

    def parameters(self, random: np.random.Generator) -> Arrays:
        """Noise on the start, and noise alone in the blocks that a fit would solve for."""
        return {
            name: random.normal(size=block.shape)
            if block.linear
            else self.start[name] + 0.3 * noise(self.start[name], random)
            for name, block in self.potential.blocks.items()
        }

    @cached_property
    def typical_batch(self) -> Any:
        frames = [frame for frame in self.data if frame.origin == "molecule"]
        return self.potential.prepare(frames)

    @cached_property
    def restored(self) -> Potential:
        settings = self.potential.settings()
        require(
            all(table.dtype.kind in "biuf" for table in settings.tables.values()), "a table is not numeric"
        )
        stored = Settings(
            json.loads(json.dumps(dict(settings.values), allow_nan=False)), dict(settings.tables)
        )
        return self.potential.from_settings(self.potential.species, stored)

    @cached_property
    def exported(self) -> tuple[Arrays, Potential, Arrays]:
        """Some parameters, then the potential and the parameters that their file gives."""
        potential, arrays = self.potential, self.parameters(np.random.default_rng(0))
        content, place = potential.export(arrays).encode(), "exported" + potential.suffixes[0]
        return arrays, *potential.read(content, place, potential.species)


@dataclass(eq=False)
class Trial:
    """Some frames, and a seed from which the parameters follow. A counterexample is one of these."""

    subject: Subject = field(repr=False)
    frames: list[Frame]
    seed: int

    def __post_init__(self) -> None:
        self.potential, self.random = self.subject.potential, np.random.default_rng(self.seed)
        self.arrays = self.subject.parameters(self.random)

    def __str__(self) -> str:
        lines = [f"parameters of seed {self.seed}"]
        for frame in self.frames:
            lines.append(f"{frame.origin}, periodic along {frame.cell[list(frame.pbc)].round(4).tolist()}")
            atoms = zip(frame.numbers, frame.positions.round(4).tolist(), strict=True)
            lines += [f"  {SYMBOLS[number]} {position}" for number, position in atoms]
        return "\n".join(lines)

    @cached_property
    def batch(self) -> Any:
        return self.potential.prepare(self.frames)

    @cached_property
    def prediction(self) -> Prediction:
        return self.potential.predict(self.arrays, self.batch)

    @cached_property
    def scale(self) -> float:
        """The size of the prediction in eV and Å, plus a typical one's, since symmetry may cancel it."""
        typical = self.potential.predict(self.arrays, self.subject.typical_batch)
        return float(np.linalg.norm(joined(self.prediction)) + np.abs(joined(typical)).mean())

    def predict(self, **changes: Any) -> Prediction:
        """For the first frame, with some of its fields replaced."""
        return self.potential.predict(
            self.arrays, self.potential.prepare([replace(self.frames[0], **changes)])
        )

    def compare(self, found: Prediction, expected: Prediction, tolerance: float = EXACT) -> None:
        for name, ours, theirs in zip(Prediction._fields[:3], found, expected, strict=False):
            require_close(name, ours, theirs, tolerance, self.scale)  # type: ignore[arg-type]

    def slopes(
        self, measure: Callable[[Prediction], Array], names: Sequence[str] | None = None
    ) -> Iterator[tuple[str, Array, Array]]:
        """Each block's name, a random direction within it, and the derivative of `measure` along that."""
        potential = self.potential
        origin = potential.flatten(self.arrays)
        for name in potential.blocks if names is None else names:
            direction = np.zeros_like(origin)
            direction[potential.slices[name]] = noise(self.arrays[name], self.random).ravel()
            ahead, behind = (
                measure(potential.predict(potential.unflatten(origin + step * direction), self.batch))
                for step in (STEP, -STEP)
            )
            yield name, direction, (ahead - behind) / (2 * STEP)

    def compare_slope(self, what: str, found: Any, expected: Array) -> None:
        require_close(what, found, expected, DIFFERENCED, self.scale + float(np.linalg.norm(expected)))


def joined(prediction: Prediction) -> Array:
    return np.concatenate([part.ravel() for part in prediction[:3]])


def noise(array: Array, random: np.random.Generator) -> Array:
    """Normal noise with the array's root mean square, or with 1 if it is zero."""
    return (np.sqrt(np.mean(array**2)) if array.any() else 1.0) * random.normal(size=array.shape)
