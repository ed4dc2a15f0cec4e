"""Parts of a dataset: a sample that stands for the whole, and frames that can judge a fit to the others."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.dataset import Dataset
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError

_LONELY = 200.0  # Å³ for one atom; solid caesium has 115
_SAME_POSITION = 1e-5
"""Å. Above the rounding of a file with six decimals."""
_ALIKE = 0.1
"""Å, as the root mean square over the atoms. Dynamics moves them that far in about 20 fs, before their forces have
changed much."""
_FEWEST_FAMILIES = 10
_WATCHED_ATOMS = 32
_SEARCHED_AXES = 10
"""Of the space in which near frames are looked for. A k-d tree is slow with many more."""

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


def copies(data: Dataset) -> Indices:
    """A label from 0 for each frame, the same for frames with the same atoms in the same order and places."""
    first = np.arange(len(data))
    for indices in _by_atoms(data):
        frames = data[indices]
        rows = np.array([np.append(frame.cell[list(frame.pbc)], frame.positions) for frame in frames])
        for same in _equal_rows(rows):
            first[indices[same]] = indices[same].min()
    return np.unique(first, return_inverse=True)[1]


def families(data: Dataset) -> Indices:
    """A label from 0 for each frame, the same for copies and for frames that are nearly alike.

    Such frames must lie on one side of a split, or the fit is judged on what it has seen. The nearest are joined first,
    in whatever order they come, until a family has a tenth of the distinct frames. So a long trajectory falls into ten
    or more stretches.
    """
    from scipy.cluster.hierarchy import DisjointSet

    labels = copies(data)
    distinct = data[np.unique(labels, return_index=True)[1]]
    joined, largest = DisjointSet(range(len(distinct))), np.ceil(len(distinct) / _FEWEST_FAMILIES)
    for _, first, second in sorted(_near_pairs(distinct)):
        if joined.subset_size(first) + joined.subset_size(second) <= largest:
            joined.merge(first, second)
    numbers: dict[int, int] = {}
    return np.array([numbers.setdefault(joined[label], len(numbers)) for label in labels.tolist()], dtype=int)


def unlike_frames(data: Dataset) -> np.ndarray:
    """Which frames are not nearly like an earlier one of those. It compares all pairs, so it is for small samples."""
    is_new = np.ones(len(data), dtype=bool)
    for indices in _by_atoms(data):
        points = _points(data[indices])
        for row, index in enumerate(indices):
            if is_new[index]:
                is_new[indices[row + 1 :]] &= (
                    np.linalg.norm(points[row + 1 :] - points[row], axis=1) >= _ALIKE
                )
    return is_new


def hold_out(data: Dataset, share: float) -> tuple[Dataset, Dataset]:
    """The frames to fit, and random `families` with about that share of the frames to report on.

    The same data always gives the same split, so that fits with other seeds, and a later `compress`, are judged on
    frames that none of them saw. Isolated atoms, and one frame of each element, stay with the first.
    """
    if not 0 < share < 1:
        raise InputError(f"--valid is {share!r}; give a file, or a share between 0 and 1 such as 0.1")
    labels = families(data)
    sizes, free = np.bincount(labels), np.bincount(labels, ~can_be_held_out(data)) == 0
    order, seen = np.random.default_rng(0).permutation(len(sizes)), set[int]()
    firsts = np.unique(labels, return_index=True)[1]
    for label in order[::-1]:
        if free[label] and not seen.issuperset(numbers := data[firsts[label]].numbers.tolist()):
            free[label] = False
            seen.update(numbers)
    chosen, lacking = list[int](), round(share * len(data))
    for label in order[free[order]]:
        if not chosen or sizes[label] < 2 * lacking:  # it brings the count nearer to the share
            chosen.append(label)
            lacking -= sizes[label]
    if not (held := np.isin(labels, chosen)).any():
        raise InputError(
            f"--valid {share:g}: {len(sizes)} distinct frames are too few to hold any out; leave it out"
        )
    return data[~held], data[held]


def _by_atoms(data: Dataset) -> list[Indices]:
    """The groups of several frames that have the same atoms in the same order, and the same periodicity."""
    groups = defaultdict(list)
    for index, frame in enumerate(data):
        groups[tuple(frame.numbers.tolist()), tuple(frame.pbc)].append(index)
    return [np.array(group) for group in groups.values() if len(group) > 1]


def _near_pairs(data: Dataset) -> Iterator[tuple[float, int, int]]:
    """How far apart two frames are, in Å, and their indices; for each frame and the few that are nearest to it."""
    from scipy.spatial import KDTree

    twins = defaultdict(
        list
    )  # a copy that is turned, or whose atoms are in another order, has the same energy
    for index, frame in enumerate(data):
        if frame.energy:
            twins[frame.energy, *sorted(frame.numbers.tolist())].append(index)
    yield from ((0.0, *pair) for indices in twins.values() for pair in pairwise(indices))
    for indices in _by_atoms(data):
        points = _points(data[indices])
        shadows = points @ np.random.default_rng(0).normal(size=(points.shape[1], _SEARCHED_AXES))
        nearest = KDTree(shadows).query(shadows, min(6, len(indices)), eps=1)[1]
        for others in (*nearest.T[1:], np.roll(np.arange(len(indices)), 1)):
            distances = np.linalg.norm(points - points[others], axis=1)
            near = distances < _ALIKE
            yield from zip(
                distances[near].tolist(), indices[near].tolist(), indices[others[near]].tolist(), strict=True
            )


def _points(frames: Dataset) -> Array:
    """A row for each of these frames of the same atoms. Near rows are as far apart as the atoms and cells have moved.

    A periodic axis is rolled into a circle, so that it does not matter whether atoms were wrapped into the cell.
    """
    pbc, watched = np.array(frames[0].pbc), slice(None, None, 1 + (len(frames[0]) - 1) // _WATCHED_ATOMS)
    positions = np.array([frame.positions[watched] for frame in frames])
    lattices = np.array([frame.cell[pbc] for frame in frames])
    fractions = positions @ np.linalg.pinv(lattices)
    circles = np.exp(2j * np.pi * fractions) * np.linalg.norm(lattices, axis=2)[:, None] / (2 * np.pi)
    rest = positions - fractions @ lattices
    atoms = np.concatenate([circles.real, circles.imag, rest - rest.mean(axis=1, keepdims=True)], axis=2)
    return np.c_[
        atoms.reshape(len(frames), -1) / positions.shape[1] ** 0.5, lattices.reshape(len(frames), -1)
    ]


def _equal_rows(rows: Array) -> list[list[int]]:
    """Groups of rows that agree within the tolerance.

    Such rows have nearly equal weighted means, so each row is compared only with its neighbours in that
    order. Rounding and hashing would miss two copies of a number that round differently.
    """
    weights = np.random.default_rng(0).dirichlet(np.ones(rows.shape[1]))
    means = rows @ weights
    order = means.argsort()
    ends = means[order].searchsorted(means[order] + _SAME_POSITION, side="right")
    grouped = np.zeros(len(rows), dtype=bool)
    groups = []
    for start, (row, end) in enumerate(zip(order, ends, strict=True)):
        if end > start + 1 and not grouped[row]:
            near = order[start:end]
            same = near[(np.abs(rows[near] - rows[row]).max(axis=1) <= _SAME_POSITION) & ~grouped[near]]
            grouped[same] = True
            if len(same) > 1:
                groups.append(same.tolist())
    return groups
