"""Short runs of molecular dynamics with the model, which find the structures to label.

As in the heating test, all atoms have the same mass, and the unit of time is one step.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii
from ase.geometry import find_mic

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Frame, frame_from_atoms, neighbour_list
from tnmlip.errors import InputError
from tnmlip.learning.cells import DEFECTS, HELD, Material, strained
from tnmlip.model import Model
from tnmlip.stability.heating import Bath, rough_predictor
from tnmlip.stability.reference import reference_for

_STEPS, _LOOK, _VOLUME_MOVE = 1200, 25, 5  # in a run, and between two looks at it or two trials of a volume
_OVERHEATING = 2.0
"""Times the highest temperature, for a third of a run: a small perfect crystal melts far above its melting point."""
_MOLECULES_HOTTER = 1.6  # a long simulation meets rare stretches, which short runs only find when hotter
_BRISK = 4.0  # thermal velocities
_CLOSER, _LONGER = 0.9, 1.4
"""A sane pair is at least that share of its shortest labelled distance, and a molecule's bond at most so stretched."""
_VOLUMES = 0.4, 2.0
_SHEAR = 0.02  # of a run's cell, so that each of its labels also shows the elastic constants
_MOLTEN = 0.5  # of an atom's diameter: how far the median atom has gone


class Conditions(NamedTuple):
    """The lowest and the highest temperature in K, and pressure in GPa."""

    temperature: tuple[float, float]
    pressure: tuple[float, float]


class Walk(NamedTuple):
    """The sane structures along a run, or else its start, and whether it stayed sane to its end.

    Attributes:
        cell: What it began with, which has the moments and all else that a labeller reads.
    """

    frames: list[Frame]
    is_whole: bool
    cell: Atoms


class Explorer:
    """`data` is what the model was fitted to."""

    def __init__(self, model: Model, data: Dataset, conditions: Conditions) -> None:
        self._model, self._data, self._conditions = model, data, conditions
        self._reference = reference_for(model, data)

    def walks(
        self, materials: Sequence[Material], first: int, count: int, rng: np.random.Generator
    ) -> list[Walk]:
        """The runs with these numbers. Materials and their kinds of run take turns."""
        walks, turns, ranks = [], Counter[tuple[int, str]](), rng.permutation(count)
        for number in range(first + count):
            turn, place = divmod(number, len(materials))
            material = materials[place]
            kind = material.kinds[turn % len(material.kinds)]
            turns[place, kind] += 1
            if number >= first:
                cell = material.cell(kind, turns[place, kind] - 1, rng)
                cell = strained(cell, 1.0, _SHEAR, rng) if kind in ("solid", *DEFECTS) else cell
                start, held = frame_from_atoms(cell), cell.arrays.pop(HELD, None)
                heat = (ranks[number - first] + rng.uniform()) / count
                frame = self._continued(start, rng) if kind == "molecule" else start
                walks.append(Walk(*self._walk(frame, start, kind, heat, held, rng), cell))
        return walks

    def _continued(self, molecule: Frame, rng: np.random.Generator) -> Frame:
        """A labelled shape of it, so that the runs of all rounds together get far."""
        shapes = [
            each
            for each in self._data
            if np.array_equal(each.numbers, molecule.numbers)
            and each.pbc == molecule.pbc
            and np.allclose(each.cell[list(each.pbc)], molecule.cell[list(each.pbc)], atol=1e-3)
        ]
        return (
            replace(molecule, positions=shapes[rng.integers(len(shapes))].positions) if shapes else molecule
        )

    @np.errstate(over="ignore", invalid="ignore")
    def _walk(
        self,
        frame: Frame,
        intact: Frame,
        kind: str,
        heat: float,
        held: Array | None,
        rng: np.random.Generator,
    ) -> tuple[list[Frame], bool]:
        """`heat` is from 0 to 1, for the range of temperatures that suits the kind."""
        low, high = self._conditions.temperature
        share = {"melt": (1 + heat) / 2, "surface": heat**2 / 2}.get(
            kind, heat**3 / 2 if kind in DEFECTS else heat
        )
        kelvin = low + share * (high * (_MOLECULES_HOTTER if kind == "molecule" else 1) - low)
        pressure = rng.uniform(*self._conditions.pressure) * units.GPa
        breathes, bonds = kind in ("solid", "melt", *DEFECTS), _bonds(intact) if kind == "molecule" else None
        predict = rough_predictor(self._model)
        start, bath, frames = frame, Bath(self._reference, len(frame), rng, held), list[Frame]()
        try:
            for step in range(1, _STEPS + 1):
                is_melting = kind == "melt" and 3 * step < _STEPS
                energy = units.kB * (_OVERHEATING * high if is_melting else kelvin)
                found = predict(frame)
                if breathes and step % _VOLUME_MOVE == 0:  # by Monte Carlo, which no stiffness can upset
                    change = 2 * np.sqrt(energy / frame.volume) * rng.normal()
                    size = np.exp(change / 3)
                    trial = replace(frame, positions=size * frame.positions, cell=size * frame.cell)
                    other = predict(trial)
                    work = other.energies[0] - found.energies[0] + pressure * (trial.volume - frame.volume)
                    is_taken = work / energy - (len(frame) + 1) * change < rng.exponential()
                    boils = is_melting and trial.volume > 1.3 * start.volume
                    if is_taken and not boils:
                        frame, found = trial, other
                # A fresh defect gives off more heat than a cold bath can take.
                moved = bath.stepped(
                    frame, found.forces, energy / units.kB, _BRISK if step < 2 * _LOOK else np.inf
                )
                if bath.has_run_away or (step % _LOOK == 0 and not self._is_sane(frame, start, bonds)):
                    del frames[max(1, len(frames) - 1) :]  # the last may be on its way into a hole
                    if not (is_melting and frames):
                        break
                    # Nobody asked for a model of so hot a melt, so it steps back and takes another way.
                    frame, bath = frames[-1], Bath(self._reference, len(frame), rng)
                    continue
                if step % _LOOK == 0:
                    frames.append(_tagged(frame, start, kind, energy / units.kB))
                frame = moved
            else:
                return frames[-2 * _STEPS // _LOOK // 3 :], True
        except InputError:  # the model refuses the structure
            del frames[max(1, len(frames) - 1) :]
        return frames or [_tagged(start, start, kind, kelvin)], False

    def _is_sane(self, frame: Frame, start: Frame, bonds: tuple[np.ndarray, ...] | None) -> bool:
        """Whether a DFT code could be given it."""
        radii, types = covalent_radii[frame.numbers], self._reference.types(frame)
        centre, neighbour, _, vectors = neighbour_list(frame, 2 * radii.max())
        lengths = radii[centre] + radii[neighbour]
        known = self._reference.shortest[types[centre], types[neighbour]]
        if (np.linalg.norm(vectors, axis=1) < np.clip(_CLOSER * known, lengths / 2, 0.8 * lengths)).any():
            return False
        if bonds:
            first, second, rest = bonds
            now = find_mic(frame.positions[second] - frame.positions[first], frame.cell, frame.pbc)[1]
            return bool((now < _LONGER * rest).all())
        return not start.volume or _VOLUMES[0] < frame.volume / start.volume < _VOLUMES[1]


def _bonds(molecule: Frame) -> tuple[np.ndarray, ...]:
    """The atoms of each bond, and its length."""
    radii = covalent_radii[molecule.numbers]
    centre, neighbour, _, vectors = neighbour_list(molecule, 2.5 * radii.max())
    lengths = np.linalg.norm(vectors, axis=1)
    is_bond = lengths < 1.25 * (radii[centre] + radii[neighbour])
    return centre[is_bond], neighbour[is_bond], lengths[is_bond]


def _tagged(frame: Frame, start: Frame, kind: str, kelvin: float) -> Frame:
    """A bulk run is a melt if its atoms have left their sites, whatever was meant."""
    if kind in ("solid", "melt"):
        size = np.cbrt(frame.volume / start.volume)
        moves = frame.positions - size * start.positions
        gone = np.median(np.linalg.norm(moves - moves.mean(axis=0), axis=1))
        kind = "melt" if gone > _MOLTEN * np.cbrt(frame.volume / len(frame)) else "solid"
    return replace(frame, tags={"config_type": kind, "temperature": f"{kelvin:.0f}"})
