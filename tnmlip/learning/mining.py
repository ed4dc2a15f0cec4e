"""The structures to label from a user's own run: cells around the atoms that the model doubts the most."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from ase import Atoms

from tnmlip.active import select
from tnmlip.active.cutting import cut_cells, error_bars, in_turns
from tnmlip.arrays import Array
from tnmlip.crystals.structures import without_results
from tnmlip.data import Dataset, Frame, read_structures
from tnmlip.data.sampling import sample_frames
from tnmlip.model import Model

_LOOKED_AT = 200_000  # atoms in a round
_CANDIDATES = 3  # for each label


class Miner:
    """`atoms` is about the size of a cut cell."""

    def __init__(self, frames: Dataset, atoms: int, threads: int | None) -> None:
        numbered = (replace(frame, origin=f"frame {number}") for number, frame in enumerate(frames, 1))
        self._frames, self._atoms, self._threads = Dataset(numbered).unlabelled(), atoms, threads

    def typical(
        self, model: Model | None, count: int, rng: np.random.Generator, taken: Dataset
    ) -> list[Atoms]:
        """Around random atoms of random frames."""
        frames = self._frames[rng.permutation(len(self._frames))]
        cells = self._cells(model, frames, _random(frames, rng), taken)
        return [_as_job(each, "typical") for each in islice(cells, count)]

    def doubtful(
        self, model: Model | None, count: int, rng: np.random.Generator, data: Dataset
    ) -> list[Atoms]:
        """Of the cells around the largest error bars, those that together would teach the most.

        They count as typical of what is left to learn. Without bars, the atoms are taken at random.
        """
        if model is None:
            return self.typical(model, count, rng, data)
        frames = sample_frames(self._frames, _LOOKED_AT)
        doubts = error_bars(model, frames, self._threads) if model.committee else _random(frames, rng)
        order = np.argsort([-each.max() for each in doubts], kind="stable")
        cells = self._cells(model, frames[order], [doubts[each] for each in order], data)
        if not (pool := list(islice(cells, _CANDIDATES * count))):
            return []
        best = select(model, pool, train=data or None, count=min(count, len(pool)), threads=self._threads)
        return [_as_job(pool[each], "typical") for each in best]

    def _cells(
        self, model: Model | None, frames: Dataset, doubts: list[Array], taken: Dataset
    ) -> Iterator[Frame]:
        """The frames take turns. A small one that has its label is passed over."""
        known = {each.tags.get("taken_from") for each in taken}
        sources = [
            cut_cells(model, frame, each, atoms=self._atoms)
            for frame, each in zip(frames, doubts, strict=True)
        ]
        return (cell for cell in in_turns(sources) if cell.origin not in known)


def _random(frames: Dataset, rng: np.random.Generator) -> list[Array]:
    return [rng.uniform(size=len(each)) for each in frames]


def _as_job(frame: Frame, chosen_as: str) -> Atoms:
    tags = {**frame.tags, "config_type": "own run", "chosen_as": chosen_as, "taken_from": frame.origin}
    (atoms,) = read_structures(replace(frame, tags=tags))
    return without_results(atoms)
