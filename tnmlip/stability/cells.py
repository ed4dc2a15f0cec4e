"""Small cells to probe and to heat, made from the data's frames, and a model's energies for them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset, Frame, neighbour_list
from tnmlip.data.sampling import can_be_held_out
from tnmlip.errors import InputError
from tnmlip.model.sums import shard_indices
from tnmlip.stability.reference import Reference, sample_size

_APART = 100.0  # Å between the copies of a molecule
ATOMS_A_PUSH = 16
"""A cell has at least that many atoms for each pair that is pushed together."""
_NEAR = 1.25  # times the shortest distance of their kind in the frame: the pairs that may be pushed

T = TypeVar("T")
Kind = tuple[int, int]
"""The types of a pair's atoms, the lower first."""


def bare(frame: Frame) -> Frame:
    """The structure alone, without labels, weights or tags."""
    return Frame(frame.numbers, frame.positions, frame.cell, frame.pbc, origin=f"a probe from {frame.origin}")


def enlarged(frame: Frame, atoms: int) -> Frame:
    """A supercell with at least that many atoms, or as many copies of a molecule, far apart."""
    frame, repeats = bare(frame), np.ones(3, dtype=int)
    if any(frame.pbc):
        steps, lengths = frame.cell, np.where(frame.pbc, np.linalg.norm(frame.cell, axis=1), np.inf)
    else:
        steps, lengths = np.diag(np.ptp(frame.positions, axis=0) + _APART), np.ones(3)
    while len(frame) * repeats.prod() < atoms:
        repeats[np.argmin(repeats * lengths)] += 1
    shifts = np.array([*np.ndindex(*repeats)]) @ steps
    positions = (shifts[:, None] + frame.positions).reshape(-1, 3)
    cell = frame.cell * repeats[:, None] if any(frame.pbc) else frame.cell
    return Frame(np.tile(frame.numbers, len(shifts)), positions, cell, frame.pbc, origin=frame.origin)


def varied_frames(data: Dataset, rng: np.random.Generator) -> list[Frame]:
    """The frames in a random order that takes each set of elements in turn, the richest first.

    Isolated atoms are left out.
    """
    groups, usable = defaultdict(list), can_be_held_out(data)
    for index in rng.permutation(len(data)):
        if usable[index]:
            groups[frozenset(data[index].numbers.tolist())].append(data[index])
    turns = zip_longest(*(groups[elements] for elements in sorted(groups, key=len, reverse=True)))
    return [frame for turn in turns for frame in turn if frame is not None]


class Cell:
    """A frame whose pairs can be pushed together.

    Attributes:
        pairs: For each kind, the numbers of the pairs that are about as near as any of that kind.
        distances: Of each pair, in Å.
    """

    def __init__(self, frame: Frame, reference: Reference) -> None:
        self.frame, self._list = frame, neighbour_list(frame, reference.cutoff)
        centres, neighbours, _, vectors = self._list
        types, count = reference.types(frame), len(reference.species)
        self.distances = np.linalg.norm(vectors, axis=1)
        usable = (types[centres] <= types[neighbours]) & (centres != neighbours)
        codes = np.where(usable, types[centres] * count + types[neighbours], -1)
        self.pairs = {}
        for code in np.unique(codes[usable]).tolist():
            own = np.flatnonzero(codes == code)
            self.pairs[divmod(code, count)] = own[self.distances[own] <= _NEAR * self.distances[own].min()]

    def pushed(self, pairs: Sequence[int], distances: Sequence[float], shares: Sequence[float]) -> Frame:
        """With the pairs at these distances, each first atom having gone that share of the way. No atom moves twice."""
        positions, moved = self.frame.positions.copy(), set[int]()
        for pair, distance, share in zip(pairs, distances, shares, strict=True):
            ends = [self._list.centre[pair], self._list.neighbour[pair]]
            if moved.isdisjoint(ends):
                moved.update(ends)
                way = self._list.vector[pair] * (1 - distance / self.distances[pair])
                positions[ends] += [share * way, (share - 1) * way]
        return replace(self.frame, positions=positions)


def cells_by_kind(data: Dataset, reference: Reference, rng: np.random.Generator) -> dict[Kind, list[Cell]]:
    """Some of the data's frames, under each kind of pair that they have."""
    homes, atoms = defaultdict(list), sample_size(reference.species)
    for frame in varied_frames(data, rng):
        cell = Cell(enlarged(frame, ATOMS_A_PUSH), reference)
        for kind in cell.pairs:
            homes[kind].append(cell)
        if (atoms := atoms - len(cell.frame)) <= 0:
            break
    return homes


def accepted(prepare: Callable[[list[int]], T], indices: list[int]) -> Iterator[tuple[list[int], T]]:
    """Prepare frames together, or else one by one, leaving out those that the potential refuses."""
    try:
        yield indices, prepare(indices)
    except InputError:
        for index in indices if len(indices) > 1 else ():
            yield from accepted(prepare, [index])


class Energies:
    """Frames that are ready for a potential to give their energies."""

    def __init__(self, potential: Potential, frames: Sequence[Frame]) -> None:
        def prepare(indices: list[int]) -> object:
            return potential.prepare([frames[index] for index in indices])

        self._potential, self._sizes = potential, [len(frame) for frame in frames]
        self._batches = [
            part for each in shard_indices(frames, mixed=True) for part in accepted(prepare, each)
        ]

    def per_atom(self, arrays: Arrays) -> Array:
        """In eV; NaN for the frames that the potential refuses."""
        energies = np.full(len(self._sizes), np.nan)
        for indices, batch in self._batches:
            energies[indices] = self._potential.predict(arrays, batch).energies
        return energies / self._sizes
