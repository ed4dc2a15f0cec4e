"""A small part of a dataset that stands for the whole."""

from weakref import WeakKeyDictionary

import numpy as np

from tnmlip.data.dataset import Dataset

_LONELY = 200.0  # Å³ for one atom; solid caesium has 115


_samples: WeakKeyDictionary[Dataset, dict[int, Dataset]] = WeakKeyDictionary()
"""Stages that ask for the same sample get the same object, and so share the work on it."""


def sample_frames(data: Dataset, atoms: int = 2000) -> Dataset:
    """Evenly spaced frames with about that many atoms in all, and at least one frame of each element."""
    count = min(len(data), max(1, round(len(data) * atoms / data.atom_count)))
    if count == len(data):
        return data
    if count in (known := _samples.setdefault(data, {})):
        return known[count]
    chosen = set(np.linspace(0, len(data) - 1, count).round().astype(int).tolist())
    seen = {number for index in chosen for number in data[index].numbers.tolist()}
    for index, frame in enumerate(data):
        if len(seen) < len(data.species) and not seen.issuperset(frame.numbers.tolist()):
            chosen.add(index)
            seen.update(frame.numbers.tolist())
    return known.setdefault(count, data[sorted(chosen)])


def can_be_held_out(data: Dataset) -> np.ndarray:
    """Which frames may judge a fit to the others.

    An isolated atom may not: no other frame tells its energy, so its error would drown all the rest.
    """
    return np.array(
        [len(frame) > 1 or (any(frame.pbc) and 0 < frame.volume < _LONELY) for frame in data], bool
    )
