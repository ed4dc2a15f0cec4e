"""Which structures are labelled: typical ones, and the extreme ones that the model would learn the most from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tnmlip.active import select
from tnmlip.data import Dataset, Frame, frame_from_atoms
from tnmlip.data.atoms import frame_to_atoms
from tnmlip.learning.cells import Material, strained
from tnmlip.learning.exploring import Walk
from tnmlip.model import Model


def first_cells(materials: Sequence[Material], size: int, rng: np.random.Generator) -> list[Frame]:
    """Before there is a model. The materials take turns."""
    turns = zip(
        *(material.first_cells(-(-size // len(materials)), rng) for material in materials), strict=True
    )
    frames = [frame_from_atoms(atoms) for turn in turns for atoms in turn][:size]
    return [_in_order(replace(frame, tags={"config_type": "start"})) for frame in frames]


def choose(
    model: Model,
    data: Dataset,
    walks: Sequence[Walk],
    size: int,
    rng: np.random.Generator,
    threads: int | None,
) -> list[Frame]:
    """The ends of the runs, and then the best of the structures along them, up to that many."""
    chosen = [
        _marked(each.frames[-1], "typical" if each.is_whole else "failing") for each in walks if each.frames
    ]
    pool = [_varied(frame, rng) for walk in walks for frame in walk.frames[-2::-4]]
    if pool and len(chosen) < size:
        best = select(
            model, pool, train=[*data, *chosen], count=min(size - len(chosen), len(pool)), threads=threads
        )
        chosen += [_marked(pool[index], "extreme") for index in best]
    return [_in_order(frame) for frame in chosen]


def _marked(frame: Frame, why: str) -> Frame:
    return replace(frame, tags={**frame.tags, "chosen_as": why})


def _varied(frame: Frame, rng: np.random.Generator) -> Frame:
    """Runs keep their cells' shapes, so the elastic constants need strains of their own."""
    if frame.tags["config_type"] not in ("solid", "melt", "vacancy"):
        return frame
    atoms = strained(frame_to_atoms(frame), rng.uniform(0.94, 1.06), 0.02, rng)
    return replace(frame, positions=atoms.positions, cell=atoms.cell.array)


def _in_order(frame: Frame) -> Frame:
    """By element and inside its cell, as DFT codes like it. A molecule keeps the order that names its bonds."""
    if not all(frame.pbc):
        return frame
    order, fractions = (
        np.argsort(frame.numbers, kind="stable"),
        frame.positions @ np.linalg.inv(frame.cell) % 1,
    )
    return replace(frame, numbers=frame.numbers[order], positions=fractions[order] @ frame.cell)
