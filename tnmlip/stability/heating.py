"""Molecular dynamics at a rising temperature, until the model breaks down.

Which structures a run visits does not depend on the masses. So all atoms have the same, which lets heavy ones
explore as quickly as light ones, and the unit of time is one step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import units
from ase.data import covalent_radii

from tnmlip.adapter import Prediction
from tnmlip.arrays import Array
from tnmlip.data import Frame, neighbour_list
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.stability.cells import enlarged
from tnmlip.stability.reference import Reference
from tnmlip.terms import WithTerms
from tnmlip.threads import map_in_order

COLDEST = 300.0
_STRIDE = 0.03  # Å: an atom's typical move along an axis in one step
_PHASE = 0.3  # radians of a typical vibration in one step, if that is less
MEMORY = 30  # steps over which velocities are forgotten, and between looks for fused atoms
_RUNAWAY = 40.0  # kT in one atom's motion


class Run(NamedTuple):
    """If the model broke down: the structure and its forces at every step, and the temperature in K at the last."""

    steps: list[tuple[Frame, Array]]
    breakdown: float | None


def starts_from(frames: Sequence[Frame], count: int, atoms: int) -> list[Frame]:
    """The first `count` frames, enlarged to at least `atoms` atoms. Where they are far larger, they are fewer."""
    starts = [enlarged(frame, atoms) for frame in frames[:count]]
    return starts[: max(2, 2 * atoms * count * len(starts) // max(1, sum(map(len, starts))))]


class Dynamics(NamedTuple):
    """Langevin dynamics, with one step at each temperature.

    Attributes:
        scalings: The factor by which each step changes the cell's lengths.
    """

    model: Model
    reference: Reference
    temperatures: Array
    scalings: Array

    def runs(self, starts: Sequence[Frame], rng: np.random.Generator, threads: int) -> list[Run]:
        seeded = zip(starts, rng.spawn(len(starts)), strict=True)
        return list(map_in_order(lambda start: self._run(*start), seeded, threads))

    @np.errstate(over="ignore", invalid="ignore")
    def _run(self, frame: Frame, rng: np.random.Generator) -> Run:
        """The model has broken down when an atom runs away, when two atoms fuse, or when it refuses a structure."""
        predict = rough_predictor(self.model)
        steps: list[tuple[Frame, Array]] = []
        bath = Bath(self.reference, len(frame), rng)
        schedule = zip(self.temperatures.tolist(), self.scalings.tolist(), strict=True)
        for step, (kelvin, scaling) in enumerate(schedule, 1):
            if scaling != 1:
                frame = replace(frame, positions=scaling * frame.positions, cell=scaling * frame.cell)
            try:
                forces = predict(frame).forces
                has_fused = step % MEMORY == 0 and _has_fused(frame, self.reference)
            except InputError:
                return Run(steps, round(kelvin))
            steps.append((frame, forces))
            frame = bath.stepped(frame, forces, kelvin)
            if has_fused or bath.has_run_away:
                return Run(steps, round(kelvin))
        return Run([], None)


def rough_predictor(model: Model) -> Callable[[Frame], Prediction]:
    """For runs that only explore."""
    potential, skin = model.potential, min(MEMORY * _STRIDE, model.cutoff)
    if isinstance(potential, WithTerms):
        return potential.predictor(model.arrays, skin, 1, rough=True)
    return potential.predictor(model.arrays, skin, 1)


class Bath:
    """The motion of some atoms, in units of the thermal velocity.

    Args:
        held: A direction of unit length, shape (atoms, 3), in which they may not move.
    """

    def __init__(
        self, reference: Reference, atoms: int, rng: np.random.Generator, held: Array | None = None
    ) -> None:
        self._stiffness, self._rng, self._held = max(reference.stiffness, 1e-6), rng, held
        self._motion, self.has_run_away = rng.normal(size=(atoms, 3)), False

    def stepped(self, frame: Frame, forces: Array, kelvin: float, fastest: float = np.inf) -> Frame:
        """After one step at that temperature."""
        energy, kept = units.kB * kelvin, np.exp(-1 / MEMORY)
        stride = min(_STRIDE, _PHASE * np.sqrt(energy / self._stiffness))
        pushed = self._free(self._motion + forces * (stride / energy)).clip(-fastest, fastest)
        self.has_run_away = not np.einsum("ij,ij->i", pushed, pushed).max() < 2 * _RUNAWAY
        self._motion = self._free(kept * pushed + np.sqrt(1 - kept**2) * self._rng.normal(size=pushed.shape))
        return replace(frame, positions=frame.positions + stride * (pushed + self._motion) / 2)

    def _free(self, motion: Array) -> Array:
        return motion if self._held is None else motion - np.vdot(motion, self._held) * self._held


def _has_fused(frame: Frame, reference: Reference) -> bool:
    """Whether a pair is at under half of both its shortest distance in the data and a bond's length."""
    radii, types = covalent_radii[frame.numbers], reference.types(frame)
    centre, neighbour, _, vectors = neighbour_list(frame, radii.max())
    limits = np.minimum(radii[centre] + radii[neighbour], reference.shortest[types[centre], types[neighbour]])
    return bool((np.linalg.norm(vectors, axis=1) < limits / 2).any())
