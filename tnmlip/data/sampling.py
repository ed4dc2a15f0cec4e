"""A small part of a dataset that stands for the whole."""

import numpy as np

from tnmlip.data.dataset import Dataset


def sample_frames(data: Dataset, atoms: int = 2000) -> Dataset:
    """Evenly spaced frames with about that many atoms in all, and at least one frame of each element."""
    count = min(len(data), max(1, round(len(data) * atoms / data.atom_count)))
    chosen = set(np.linspace(0, len(data) - 1, count).round().astype(int).tolist())
    seen = {number for index in chosen for number in data[index].numbers.tolist()}
    for index, frame in enumerate(data):
        if len(seen) < len(data.species) and not seen.issuperset(frame.numbers.tolist()):
            chosen.add(index)
            seen.update(frame.numbers.tolist())
    return data[sorted(chosen)]
