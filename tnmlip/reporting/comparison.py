"""Labels beside predictions."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Frame
from tnmlip.data.species import SYMBOLS

QUANTITIES = {"Energy": "eV/atom", "Force": "eV/Å", "Stress": "eV/Å³"}
TYPE_TAGS = ("config_type", "group")


class Compared(NamedTuple):
    """One frame. For each quantity that counts, rows of (label, prediction)."""

    frame: Frame
    values: dict[str, Array]


def compare(data: Dataset, predicted: Dataset) -> list[Compared]:
    """As in `Errors`, a weight of zero withdraws a label, and a stress has nine components."""
    compared = []
    for frame, ours in zip(data, predicted, strict=True):
        pairs = [
            (frame.energy, ours.energy, len(frame)),
            (frame.forces, ours.forces, 1),
            (frame.virial, ours.virial, -frame.volume),
        ]
        values = {
            name: np.column_stack([np.ravel(label), np.ravel(prediction)]) / size
            for name, weight, (label, prediction, size) in zip(QUANTITIES, frame.weights, pairs, strict=True)
            if label is not None and prediction is not None and size and weight
        }
        compared.append(Compared(frame, values))
    return compared


def joined(frames: Sequence[Compared], quantity: str) -> Array:
    """All rows of one quantity."""
    return np.vstack(
        [np.empty((0, 2)), *(each.values[quantity] for each in frames if quantity in each.values)]
    )


@np.errstate(over="ignore", invalid="ignore")
def rmse(frames: Sequence[Compared], quantity: str) -> float | None:
    rows = joined(frames, quantity)
    return float(np.sqrt(np.mean(np.diff(rows) ** 2))) if len(rows) else None


def grouped(frames: Sequence[Compared], name: Callable[[Frame], str]) -> dict[str, list[Compared]]:
    groups = defaultdict(list)
    for each in frames:
        groups[name(each.frame)].append(each)
    return dict(sorted(groups.items()))


def elements(frame: Frame) -> str:
    return "-".join(sorted(SYMBOLS[number] for number in set(frame.numbers.tolist())))


def formula(frame: Frame) -> str:
    numbers, counts = np.unique(frame.numbers, return_counts=True)
    return "".join(sorted(f"{SYMBOLS[number]}{count}" for number, count in zip(numbers, counts, strict=True)))


def frame_type(frame: Frame) -> str:
    return next((frame.tags[tag] for tag in TYPE_TAGS if tag in frame.tags), "none")
