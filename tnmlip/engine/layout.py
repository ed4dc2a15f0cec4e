"""Arranges atoms and their neighbours so that every lane of a vector does the same work.

A *block* is `width` atoms of one species, with like neighbour counts. Its neighbours fill *slots*, one pair in
each lane, and the slots of one neighbour species form a *run*. Within a run every coefficient is a scalar.
Spare lanes of a slot lie at the cutoff, where they contribute nothing; spare lanes of a block are not `live`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.neighbours import Pairs
from tnmlip.engine.codegen.code import Index, Simd
from tnmlip.engine.codegen.memory import Bundle, Integers, Vectors, empty_vectors


class Blocks(Bundle):
    """The kernels' view of a `Layout`."""

    species: Integers  # (blocks,)
    atoms: Integers  # (blocks, width)
    frames: Integers  # (blocks, width)
    live: Vectors  # (blocks, width): 1 or 0
    first_run: Integers  # (blocks + 1,)
    run_species: Integers  # (runs,)
    first_slot: Integers  # (runs + 1,)
    neighbours: Integers  # (slots, width)
    geometry: Vectors  # (slots, 4, width): the unit vector, then the distance
    count: Index


class Layout:
    """Some frames, ready for the kernels.

    Args:
        sizes: Each frame's number of atoms.
        types: The species of all their atoms, as indices.
        centre: Of each pair, among all those atoms; and so is `neighbour`.
    """

    @classmethod
    def of(
        cls, types: Sequence[Indices], pairs: Sequence[Pairs], species_count: int, cutoff: float, simd: Simd
    ) -> Self:
        """From each frame's species and neighbour list."""
        sizes = [len(frame) for frame in types]
        shifts = np.repeat(np.cumsum([0, *sizes[:-1]]), [len(each.centre) for each in pairs])
        centre, neighbour, vectors = (
            np.concatenate([getattr(each, name) for each in pairs])
            for name in ("centre", "neighbour", "vector")
        )
        joined = np.concatenate(types), centre + shifts, neighbour + shifts, vectors
        return cls(sizes, *joined, species_count, cutoff, simd)

    def __init__(
        self,
        sizes: Sequence[int],
        types: Indices,
        centre: Indices,
        neighbour: Indices,
        vectors: Array,
        species_count: int,
        cutoff: float,
        simd: Simd,
    ) -> None:
        self.frame_count, self.atom_count, self.types, width = len(sizes), sum(sizes), types, simd.width
        self._sizes, self._species_count, self._cutoff, self._simd = sizes, species_count, cutoff, simd
        group = centre * species_count + self.types[neighbour]
        counts = np.bincount(group, minlength=self.atom_count * species_count).reshape(-1, species_count)
        atoms, live = _blocks(self.types, counts, width)
        lengths = counts[atoms].max(axis=1)  # slots in each (block, neighbour species)
        starts = (np.cumsum(lengths) - lengths.ravel()).reshape(lengths.shape)
        run_block, run_species = np.nonzero(lengths)
        self.block_count, self.slot_count = len(atoms), int(lengths.sum())
        self.longest_block = int(lengths.sum(axis=1).max(initial=0))
        self.centre_species = np.unique(self.types)
        self.species_pairs = np.unique(self.types[atoms[run_block, 0]] * species_count + run_species)

        # The k-th pair of an atom with some species goes to the k-th slot of that run, in the atom's lane.
        seat = np.empty(self.atom_count, dtype=int)
        seat[atoms[live]] = np.flatnonzero(live)
        first_place = (starts[seat // width] * width + (seat % width)[:, None]).ravel()
        order = np.argsort(group, kind="stable")
        first_pair = np.cumsum(counts) - counts.ravel()
        places = np.empty(len(group), dtype=np.int64)  # slot · width + lane
        places[order] = (first_place - first_pair * width)[group[order]] + np.arange(len(order)) * width

        self._atoms, self._slots = atoms.astype(np.int32), lengths.sum(axis=1)
        self.neighbours = np.repeat(self._atoms, self._slots, axis=0)
        self.neighbours.ravel()[places] = neighbour
        self.geometry = empty_vectors(simd, self.slot_count, 4)
        self.geometry[...] = np.array([[1.0], [0.0], [0.0], [cutoff]])
        distances = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        first = places + places // width * (3 * width)
        for row, column in enumerate([*(vectors.T / distances), distances]):
            self.geometry.reshape(-1)[first + row * width] = column
        tables = {
            "species": self.types[atoms[:, 0]],
            "atoms": atoms,
            "frames": np.repeat(np.arange(len(sizes)), sizes)[atoms],
            "live": live,
            "first_run": np.r_[0, np.cumsum(np.count_nonzero(lengths, axis=1))],
            "run_species": run_species,
            "first_slot": np.r_[starts[run_block, run_species], self.slot_count],
            "neighbours": self.neighbours,
            "geometry": self.geometry,
        }
        self.blocks = Blocks.pack(simd.dtype, **tables, count=self.block_count)

    @cached_property
    def in_single(self) -> Self:
        """The same frames for the kernels of single precision."""
        *units, distances = self.geometry.swapaxes(0, 1)
        inside, centres = distances < self._cutoff, np.repeat(self._atoms, self._slots, axis=0)
        vectors = np.transpose([unit[inside] * distances[inside] for unit in units])
        pairs = centres[inside].astype(int), self.neighbours[inside], vectors
        return type(self)(
            self._sizes, self.types, *pairs, self._species_count, self._cutoff, self._simd.in_single()
        )


def _blocks(types: Indices, counts: Indices, width: int) -> tuple[Indices, np.ndarray]:
    """The atoms of each block, shape (blocks, width), and which lanes hold an atom of their own."""
    order = np.lexsort((*counts.T, counts.sum(axis=1), *(counts.T > 0), types))
    atoms, live = [], []
    for members in np.split(order, np.flatnonzero(np.diff(types[order])) + 1):
        lanes = np.arange(-(-len(members) // width) * width)
        atoms.append(members[np.minimum(lanes, len(members) - 1)])
        live.append(lanes < len(members))
    return np.concatenate(atoms).reshape(-1, width), np.concatenate(live).reshape(-1, width)
