"""A small part of a dataset that stands for the whole."""

from weakref import WeakKeyDictionary

import numpy as np

from tnmlip.data.dataset import Dataset
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError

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


def richest_mixture(data: Dataset) -> int:
    """The most elements in one frame."""
    return max(len(set(frame.numbers.tolist())) for frame in data)


def is_bulk(frame: Frame) -> bool:
    """Whether it has a volume to speak of: it is periodic every way, and no gas."""
    return all(frame.pbc) and 0 < frame.volume < _LONELY * len(frame)


def can_be_held_out(data: Dataset) -> np.ndarray:
    """Which frames may judge a fit to the others.

    An isolated atom may not: no other frame tells its energy, so its error would drown all the rest.
    """
    return np.array(
        [len(frame) > 1 or (any(frame.pbc) and 0 < frame.volume < _LONELY) for frame in data], bool
    )


def hold_out(data: Dataset, share: float) -> tuple[Dataset, Dataset]:
    """The frames to fit, and a random share of them to report on.

    The same data always gives the same split, so that fits with other seeds, and a later `compress`, are judged on
    frames that none of them saw. Isolated atoms, and one frame of each element, stay with the first.
    """
    if not 0 < share < 1:
        raise InputError(f"--valid is {share!r}; give a file, or a share between 0 and 1 such as 0.1")
    order, free, seen = np.random.default_rng(0).permutation(len(data)), can_be_held_out(data), set[int]()
    for index in order[::-1]:
        if free[index] and not seen.issuperset(numbers := data[index].numbers.tolist()):
            free[index] = False
            seen.update(numbers)
    held = np.isin(np.arange(len(data)), order[free[order]][: max(1, round(share * len(data)))])
    if not held.any():
        raise InputError(f"--valid {share:g}: {len(data)} frames are too few to hold any out; leave it out")
    return data[~held], data[held]
