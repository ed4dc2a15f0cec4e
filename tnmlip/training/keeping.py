"""Anchors that a model labels itself, so that a fit which starts from it keeps what the new frames do not show."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np
from ase.data import covalent_radii

from tnmlip.data import Dataset, Frame, FrameWeights, type_table
from tnmlip.data.sampling import richest_mixture
from tnmlip.data.species import NUMBERS, likeness
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.stability.cells import ATOMS_A_PUSH, Energies, enlarged, varied_frames
from tnmlip.stability.probes import RATTLE, Anchor

_WEIGHTS = FrameWeights(energy=ATOMS_A_PUSH)
_STRAIN = 0.05
"""A made-up cell is tried at lengths that differ by up to this share, and takes those of least energy."""
_MOST_ELEMENTS = 5
"""In a made-up cell. A frame with more has a wide Jacobian, and shows no further kind of pair or triple."""


def self_labelled(model: Model, data: Dataset, rng: np.random.Generator) -> Iterator[Anchor | None]:
    """The data's frames, shaken and strained, with the elements and mixtures that the data lacks put in.

    A structure with far larger forces than the data's lies where the model knows nothing, and is left out. Nor
    does it know the elements that it has only just gained.
    """
    largest = max((np.abs(frame.forces).max() for frame in data if frame.forces is not None), default=np.inf)
    gained = {NUMBERS[new]: NUMBERS[old] for new, old in model.record.get("gained", {}).items()}
    lacks = bool(gained) or richest_mixture(data) < len(model.species)
    for frame in cycle(varied_frames(data, rng)):
        frame = enlarged(frame, ATOMS_A_PUSH)
        frame = replace(frame, numbers=np.array([gained.get(each, each) for each in frame.numbers.tolist()]))
        frame = _substituted(frame, model, len(model.species) - len(gained), rng) if lacks else frame
        strain = np.eye(3) + _STRAIN / 3 * rng.normal(size=(3, 3))
        noise = (
            rng.uniform(0, RATTLE[0]) * covalent_radii[frame.numbers, None] * rng.normal(size=(len(frame), 3))
        )
        try:
            (frame,) = model.predict(
                replace(frame, positions=(frame.positions + noise) @ strain, cell=frame.cell @ strain),
                threads=1,
            )
        except InputError:
            yield None
            continue
        is_sane = frame.forces is not None and np.abs(frame.forces).max() < 2 * max(largest, 1.0)
        yield Anchor(replace(frame, weights=_WEIGHTS), doubt=0.0, is_wall=False) if is_sane else None


def _substituted(frame: Frame, model: Model, count: int, rng: np.random.Generator) -> Frame:
    """Each of some of the model's first `count` elements takes places of the frame's element that is most like it."""
    types = type_table(model.species)[frame.numbers]
    guests = rng.choice(count, 1 + rng.integers(min(count, _MOST_ELEMENTS)), replace=False)
    present, numbers = np.unique(types), np.array([NUMBERS[symbol] for symbol in model.species])
    hosts, mixed = present[likeness(model.species)[guests][:, present].argmax(axis=1)], types.copy()
    for host in np.unique(hosts):
        mixed[types == host] = rng.choice(guests[hosts == host], np.sum(types == host))
    growth = covalent_radii[numbers[mixed]].sum() / covalent_radii[frame.numbers].sum()
    sizes = [
        replace(frame, numbers=numbers[mixed], positions=each * frame.positions, cell=each * frame.cell)
        for each in growth * (1 + np.linspace(-_STRAIN, _STRAIN, 5))
    ]
    return sizes[np.nan_to_num(Energies(model.potential, sizes).per_atom(model.arrays), nan=np.inf).argmin()]
