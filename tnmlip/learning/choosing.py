"""Which structures are labelled: typical ones, and the extreme ones that the model would learn the most from."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from tnmlip.active import select
from tnmlip.data import Dataset, Frame, frame_from_atoms
from tnmlip.learning.cells import Material, strained
from tnmlip.learning.exploring import Walk
from tnmlip.model import Model


def first_cells(materials: Sequence[Material], size: int, rng: np.random.Generator) -> list[Atoms]:
    """Before there is a model. The materials take turns."""
    turns = zip(
        *(material.first_cells(-(-size // len(materials)), rng) for material in materials), strict=True
    )
    return [_tagged(atoms, config_type="start") for turn in turns for atoms in turn][:size]


def choose(
    model: Model,
    data: Dataset,
    walks: Sequence[Walk],
    size: int,
    rng: np.random.Generator,
    threads: int | None,
) -> list[Atoms]:
    """The ends of the runs, and then the best of the structures along them, up to that many."""
    chosen = [
        _tagged(_placed(walk, walk.frames[-1]), chosen_as="typical" if walk.is_whole else "failing")
        for walk in walks
    ]
    pool = [_varied(_placed(walk, frame), rng) for walk in walks for frame in walk.frames[-2::-4]]
    if pool and len(chosen) < size:
        train, count = [*data, *map(frame_from_atoms, chosen)], min(size - len(chosen), len(pool))
        best = select(model, list(map(frame_from_atoms, pool)), train=train, count=count, threads=threads)
        chosen += [_tagged(pool[index], chosen_as="extreme") for index in best]
    return chosen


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
    """Runs keep their cells' shapes, so the elastic constants need strains of their own."""
    is_bulk = atoms.info["config_type"] in ("solid", "melt", "vacancy")
    return strained(atoms, rng.uniform(0.94, 1.06), 0.02, rng) if is_bulk else atoms
