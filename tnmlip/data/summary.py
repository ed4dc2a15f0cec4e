"""What a dataset holds, and what in it looks wrong."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from weakref import WeakKeyDictionary

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.dataset import Dataset
from tnmlip.data.frame import Frame
from tnmlip.data.magnitudes import suspect_units
from tnmlip.data.neighbours import pair_batches
from tnmlip.data.outliers import Outlier, find_outliers
from tnmlip.data.sampling import copies
from tnmlip.data.species import SYMBOLS, type_table

_statistics: WeakKeyDictionary[Dataset, dict[float, tuple[Indices, Array]]] = WeakKeyDictionary()
"""Several steps of a fit ask for them, and a dataset does not change."""


@dataclass(frozen=True)
class PairSummary:
    """Two species within the cutoff. `shortest` (Å) and its `origin` are None if they never meet."""

    species: tuple[str, str]
    count: int
    shortest: float | None
    origin: str | None


@dataclass(frozen=True)
class Summary:
    """Plain values only, so `json.dumps(dataclasses.asdict(summary))` works.

    Attributes:
        compositions: Frames by formula, the most frequent first.
        labels: Frames that have "energy", "forces" and "stress".
        pairs: Each unordered pair of species, with each pair of atoms counted once.
        duplicates: Groups of frames, as indices from 0, with the same atoms in the same order and places.
        suspect_units: A sentence for each magnitude that no real data has.
    """

    frames: int
    atoms: int
    species: tuple[str, ...]
    compositions: dict[str, int]
    labels: dict[str, int]
    cutoff: float
    pairs: list[PairSummary]
    duplicates: list[list[int]]
    outliers: list[Outlier]
    suspect_units: list[str] = field(default_factory=list)


def summarize(data: Dataset, cutoff: float = 5.0) -> Summary:
    """Describe a dataset. Coincident atoms are reported as outliers rather than refused."""
    counts, shortest = _pairs_by_frame(data, data.species, cutoff)
    pairs = []
    for first, second in combinations_with_replacement(range(len(data.species)), 2):
        names = data.species[first], data.species[second]
        count = int(counts[first, second]) // (2 if first == second else 1)
        if count:
            index = int(shortest[:, first, second].argmin())
            pairs.append(PairSummary(names, count, float(shortest[index, first, second]), data[index].origin))
        else:
            pairs.append(PairSummary(names, 0, None, None))
    return Summary(
        frames=len(data),
        atoms=data.atom_count,
        species=data.species,
        compositions=dict(Counter(map(_formula, data)).most_common()),
        labels={
            "energy": sum(frame.energy is not None for frame in data),
            "forces": sum(frame.forces is not None for frame in data),
            "stress": sum(frame.virial is not None for frame in data),
        },
        cutoff=float(cutoff),
        pairs=pairs,
        duplicates=_duplicates(data),
        outliers=find_outliers(data, shortest),
        suspect_units=suspect_units(data),
    )


def pair_statistics(frames: Iterable[Frame], species: Sequence[str], cutoff: float) -> tuple[Indices, Array]:
    """How often each species has each other as a neighbour, and how near.

    Returns:
        The counts of ordered pairs (centre, neighbour), and their shortest distances in Å, infinite where the
        count is zero. Both have shape (species, species), and are symmetric.
    """
    is_ready = isinstance(frames, Dataset) and frames.species == tuple(species)
    data = frames if isinstance(frames, Dataset) and is_ready else Dataset(frames, species)
    known = _statistics.setdefault(data, {})
    if cutoff not in known:
        counts, shortest = _pairs_by_frame(data, data.species, cutoff)
        known[cutoff] = counts, shortest.min(axis=0, initial=np.inf)
    return known[cutoff][0].copy(), known[cutoff][1].copy()


def _pairs_by_frame(frames: Sequence[Frame], species: Sequence[str], cutoff: float) -> tuple[Indices, Array]:
    """The counts of all frames together, and each frame's shortest distances."""
    table, size = type_table(species), len(species)
    counts = np.zeros(size**2, dtype=np.int64)
    squares = np.full((len(frames), size**2), np.inf)
    for frame, least in zip(frames, squares, strict=True):
        types = table[frame.numbers]
        for pairs in pair_batches(frame, cutoff, allow_coincident=True):
            kinds = types[pairs.centre] * size + types[pairs.neighbour]
            counts += np.bincount(kinds, minlength=size**2)
            np.minimum.at(least, kinds, np.einsum("ij,ij->i", pairs.vector, pairs.vector))
    return counts.reshape(size, size), np.sqrt(squares).reshape(len(frames), size, size)


def _formula(frame: Frame) -> str:
    counts = Counter(SYMBOLS[number] for number in frame.numbers.tolist())
    return "".join(f"{symbol}{count if count > 1 else ''}" for symbol, count in sorted(counts.items()))


def _duplicates(data: Dataset) -> list[list[int]]:
    labels = copies(data)
    return [np.flatnonzero(labels == label).tolist() for label in np.flatnonzero(np.bincount(labels) > 1)]
