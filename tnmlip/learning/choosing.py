"""Which structures are labelled: typical ones, and the extreme ones that the model would learn the most from."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from tnmlip.active import select
from tnmlip.data import Dataset, Frame, frame_from_atoms
from tnmlip.learning.cells import DEFECTS, Material, strained
from tnmlip.learning.exploring import Conditions, Explorer, Walk
from tnmlip.learning.mining import Miner
from tnmlip.model import Model

RUNS = 11
"""In a round."""
_TYPICAL = 2 / 3  # of a round's labels are the ends of runs
_MISSED = {"melt": "the melt, since no run melted", "surface": "surfaces", "vacancy": "vacancies"}


@dataclass(frozen=True)
class Chooser:
    """From runs of the materials, from the user's own run, or half from each."""

    materials: Sequence[Material]
    conditions: Conditions
    miner: Miner | None
    threads: int | None

    def first_cells(self, size: int, rng: np.random.Generator) -> list[Atoms]:
        """Without any model. The materials take turns."""
        if not self.materials:
            return self.miner.typical(None, size, rng, Dataset([])) if self.miner else []
        count = -(-size // len(self.materials))
        turns = zip(*(material.first_cells(count, rng) for material in self.materials), strict=True)
        return [_tagged(atoms, config_type="start") for turn in turns for atoms in turn][:size]

    def for_round(
        self, model: Model, data: Dataset, turn: int, size: int, rng: np.random.Generator
    ) -> list[Atoms]:
        """The ends of the runs with the largest error bars, and then the best of the structures along all runs."""
        mined = self.miner.doubtful(model, self._share(size), rng, data) if self.miner else []
        if not self.materials or (size := size - len(mined)) < 1:
            return mined
        walks = self._walks(model, data, turn * RUNS, RUNS, rng)
        ranked = sorted(walks, key=lambda walk: (walk.is_whole, -_doubt(model, walk.frames[-1])))
        chosen = list(map(_end, ranked[: int(np.ceil(_TYPICAL * size))]))
        pool = [_varied(_placed(walk, frame), rng) for walk in walks for frame in walk.frames[-2::-5]]
        if pool and len(chosen) < size:
            train, count = [*data, *map(frame_from_atoms, chosen)], min(size - len(chosen), len(pool))
            best = select(
                model, list(map(frame_from_atoms, pool)), train=train, count=count, threads=self.threads
            )
            chosen += [_tagged(pool[index], chosen_as="extreme") for index in best]
        return mined + chosen

    def for_test(self, model: Model, data: Dataset, size: int, rng: np.random.Generator) -> list[Atoms]:
        """Whatever their error bars. The first runs of a material are of all its situations."""
        mined = self.miner.typical(model, self._share(size), rng, data) if self.miner else []
        return mined + list(
            map(_end, self._walks(model, data, 0, size - len(mined), rng) if self.materials else ())
        )

    def unexplored(self, kinds: Collection[str | None]) -> Iterator[str]:
        """In words, given those of the labels."""
        bulk = [material for material in self.materials if material.is_bulk]
        yield (
            f"temperatures above {self.conditions.temperature[1]:g} K"
            if self.materials
            else "what your run lacks"
        )
        if len(bulk) < len(self.materials):
            yield "reactions, and contacts between molecules"
        if bulk:
            low, high = self.conditions.pressure
            yield f"pressures far from {low:g}{f' to {high:g}' * (high > low)} GPa"
            tried = {kind for material in bulk for kind in material.kinds}
            for kind in ("melt", "surface", *DEFECTS[: 3 + any(material.is_compound for material in bulk)]):
                if kind not in kinds:
                    yield (
                        "the melt" if kind == "melt" and kind not in tried else _MISSED.get(kind, f"{kind}s")
                    )
            yield "other crystal structures, dislocations and grain boundaries"
        if any(material.is_alloy for material in bulk):
            yield "compositions far from the given ones"

    def _share(self, size: int) -> int:
        """Of the user's own run."""
        return -(-size // 2) if self.materials else size

    def _walks(
        self, model: Model, data: Dataset, first: int, count: int, rng: np.random.Generator
    ) -> list[Walk]:
        """Until there are labels, first cells tell what is a sane distance."""
        known = data or Dataset(
            map(frame_from_atoms, self.first_cells(6 * len(self.materials), rng)), model.species
        )
        return Explorer(model, known, self.conditions).walks(self.materials, first, count, rng)


def _doubt(model: Model, frame: Frame) -> float:
    """The mean of fourth powers lets a defect's few atoms show."""
    return float(np.mean(model.error_bars(frame, threads=1)[0].forces ** 4)) if model.committee else 0.0


def _end(walk: Walk) -> Atoms:
    return _tagged(_placed(walk, walk.frames[-1]), chosen_as="typical" if walk.is_whole else "failing")


def _tagged(atoms: Atoms, **tags: str) -> Atoms:
    atoms.info = atoms.info | tags
    return atoms


def _placed(walk: Walk, frame: Frame) -> Atoms:
    """The run's cell at that moment: inside its box, as DFT codes like it, and a molecule in one piece."""
    atoms = _tagged(walk.cell.copy(), **frame.tags)
    atoms.cell, atoms.positions = frame.cell, frame.positions
    if not atoms.pbc.all():
        atoms.translate(walk.cell.positions.mean(axis=0) - frame.positions.mean(axis=0))
    elif frame.tags["config_type"] not in ("molecule", "as given"):
        atoms.wrap(eps=0)
    return atoms


def _varied(atoms: Atoms, rng: np.random.Generator) -> Atoms:
    """Runs keep to their pressures, so the bulk modulus needs strains of its own."""
    is_bulk = atoms.info["config_type"] in ("solid", "melt", *DEFECTS)
    return strained(atoms, rng.uniform(0.94, 1.06), 0.02, rng) if is_bulk else atoms
