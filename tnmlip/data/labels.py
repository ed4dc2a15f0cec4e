"""Finding the energy, forces, virial and weights among a frame's named values."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data.frame import Frame, FrameWeights
from tnmlip.errors import InputError, TnmlipWarning
from tnmlip.files import parse_float

Entries: TypeAlias = Sequence[tuple[str, Any]]
"""Keys with their text, numbers or arrays. A key may occur twice."""

VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")
VASP_ORDER = ("xx", "yy", "zz", "xy", "yz", "xz")

_SPELLINGS = {
    quantity: {prefix + name for prefix in ("", "ref_", "dft_") for name in names}
    for quantity, names in {
        "energy": ("energy",),
        "force": ("force", "forces"),
        "stress": ("stress",),
        "virial": ("virial", "virials"),
    }.items()
}
_WEIGHT_KEYS = ("config_energy_weight", "config_forces_weight", "config_stress_weight")
_RESERVED = {"free_energy", "weight", "config_weight", "config_virials_weight", *_WEIGHT_KEYS}.union(
    *_SPELLINGS.values()
)
_IGNORE = "none"


class _Label(NamedTuple):
    key: str
    value: Array


class Labeller:
    """Labels the frames of one reading, and gathers its warnings so that each kind is given once.

    Args:
        keys: The key that the user named for "energy", "force", "stress" or "virial". "none" drops the label.
    """

    def __init__(self, **keys: str | None) -> None:
        self.keys = {quantity: key for quantity, key in keys.items() if key is not None}
        self._ignored = {quantity for quantity, key in self.keys.items() if key.lower() == _IGNORE}
        if "virial" in self._ignored:  # the two are one label
            self._ignored.add("stress")
        self._seen: dict[str, None] = {}
        self._labelled = False
        self._warnings: dict[str, str] = {}
        self._warning_counts: Counter[str] = Counter()

    def label(self, frame: Frame, entries: Entries) -> Frame:
        """The frame with the labels and weights among `entries`. Other text and numbers become its tags."""
        entries = [(key, value) for key, value in entries if value is not None]
        self._labelled = True
        self._seen.update((key, None) for key, _ in entries)
        energy = self._energy(frame, entries)
        forces = self._forces(frame, entries)
        virial = self._virial(frame, entries)
        tags = {
            key: str(value)
            for key, value in entries
            if isinstance(value, str | int | float | np.generic)
            and key.lower() not in _RESERVED
            and key not in self.keys.values()
        }
        weights = read_weights(entries, frame.origin)
        return replace(frame, energy=energy, forces=forces, virial=virial, weights=weights, tags=tags)

    def may_be_forces(self, key: str) -> bool:
        """Whether a column of vectors is worth parsing."""
        if self.ignores("force"):
            return False
        return "force" in key.lower() or key.lower() == self.keys.get("force", "").lower()

    def is_stress(self, key: str) -> bool:
        """Whether this key would be read as the stress."""
        return not self.ignores("stress") and bool(self._find("stress", [(key, None)]))

    def drop_ignored(self, frame: Frame) -> Frame:
        """Without the labels whose key is "none", for formats that have no keys."""
        fields = {"energy": "energy", "force": "forces", "stress": "virial", "virial": "virial"}
        dropped: dict[str, Any] = {fields[name]: None for name in self._ignored}
        return replace(frame, **dropped) if dropped else frame

    def warn(self, place: str, message: str) -> None:
        """Note a warning for `finish`."""
        self._warnings.setdefault(message, place)
        self._warning_counts[message] += 1

    def finish(self) -> None:
        """Refuse a named key that no frame had, and give the warnings."""
        seen = {key.lower() for key in self._seen}
        for quantity, key in self.keys.items():
            if self._labelled and not self.ignores(quantity) and key.lower() not in seen:
                present = ", ".join(list(self._seen)[:30]) or "none"
                raise InputError(f"--{quantity}-key: no frame has {key!r}; the keys are: {present}")
        for message, place in self._warnings.items():
            others = self._warning_counts[message] - 1
            where = f"{place} and {others} more" if others else place
            warnings.warn(f"{where}: {message}", TnmlipWarning, stacklevel=3)

    def ignores(self, quantity: str) -> bool:
        """Whether the user asked to leave this label out."""
        return quantity in self._ignored

    def _find(self, quantity: str, entries: Entries) -> Entries:
        """The entries under the named key, or else under any usual spelling."""
        if quantity not in self.keys:
            return [entry for entry in entries if entry[0].lower() in _SPELLINGS[quantity]]
        key = self.keys[quantity]
        exact = [entry for entry in entries if entry[0] == key]
        return exact or [entry for entry in entries if entry[0].lower() == key.lower()]

    def _suggest(self, quantity: str, frame: Frame, entries: Entries, sizes: Iterable[int]) -> None:
        """Warn of a key that looks like the label that this frame seems to lack."""
        for key, value in entries:
            if (
                quantity in key.lower()
                and not re.search("weight|sigma", key.lower())
                and _size(value) in sizes
            ):
                advice = f"name it with --{quantity}-key, or give --{quantity}-key {_IGNORE}"
                self.warn(frame.origin, f"no {quantity} was read, but there is {key!r}; {advice}")
                return

    def _energy(self, frame: Frame, entries: Entries) -> float | None:
        if self.ignores("energy"):
            return None
        found = self._find("energy", entries)
        if not found and "energy" not in self.keys:
            found = [entry for entry in entries if entry[0].lower() == "free_energy"]
        if not found:
            self._suggest("energy", frame, entries, (1,))
            return None
        labels = [_Label(key, as_numbers(value, (1,), key, frame.origin)) for key, value in found]
        return float(_agreed(labels, 1e-5, 1e-9, frame.origin, "--energy-key")[0])

    def _forces(self, frame: Frame, entries: Entries) -> Array | None:
        if self.ignores("force"):
            return None
        found = self._find("force", entries)
        if not found:
            self._suggest("force", frame, entries, (3 * len(frame),))
            return None
        labels = [_Label(key, as_vectors(value, len(frame), key, frame.origin)) for key, value in found]
        return _agreed(labels, 1e-5, 1e-6, frame.origin, "--force-key")

    def _virial(self, frame: Frame, entries: Entries) -> Array | None:
        if self.ignores("stress"):
            return None
        quantities = [name for name in ("virial", "stress") if name in self.keys] or ["virial", "stress"]
        volume = frame.volume
        labels = []
        for quantity in quantities:
            for key, value in self._find(quantity, entries):
                tensor = symmetric_tensor(as_numbers(value, (6, 9), key, frame.origin))
                if quantity == "virial":
                    labels.append(_Label(key, tensor))
                elif volume > 0:
                    labels.append(_Label(key, -volume * tensor))
                elif tensor.any():
                    self.warn(frame.origin, f"{key!r} is left out, since the cell has no volume")
        if labels:
            # Stresses are often printed with six decimals, and volume multiplies the rounding.
            return _agreed(labels, 1e-4 + 1e-6 * volume, 1e-3, frame.origin, "--stress-key or --virial-key")
        if volume > 0:
            self._suggest("stress", frame, entries, (6, 9))
            self._suggest("virial", frame, entries, (6, 9))
        return None


def _agreed(labels: Sequence[_Label], absolute: float, relative: float, place: str, option: str) -> Array:
    """The value that all spellings of one quantity share."""
    first, *others = labels
    for other in others:
        difference = np.abs(other.value - first.value).max()
        if difference > absolute + relative * np.abs(first.value).max():
            way_out = f"choose one with {option}" if first.key != other.key else "remove the wrong one"
            raise InputError(
                f"{place}: {first.key!r} and {other.key!r} disagree by {difference:.3g}; {way_out}"
            )
    return first.value


def _size(value: Any) -> int:
    """How many numbers a value holds."""
    try:
        return _to_array(value).size
    except (ValueError, OverflowError):
        return 0


def _to_array(value: Any) -> Array:
    if isinstance(value, str):
        if value.startswith(("_JSON", "[", "{")):  # elsewhere a comma may be a decimal comma
            value = re.sub(r"^_JSON|[][{},]", " ", value)
        return np.array([parse_float(word.removesuffix(",")) for word in value.split()])
    array = np.array(value)
    if array.dtype.kind not in "iuf":
        raise ValueError("it holds something other than numbers")
    return array.astype(float, copy=False)


def as_numbers(value: Any, sizes: Sequence[int], key: str, place: str) -> Array:
    """A flat array of finite numbers with one of the given sizes, from text, a number or an array."""
    try:
        numbers = _to_array(value).ravel()
    except (ValueError, OverflowError) as error:
        cause = error if isinstance(error, InputError) else "not an array of numbers"
        raise InputError(f"{place}: {key}: {cause}") from None
    if numbers.size not in sizes:
        raise InputError(f"{place}: {key} has {numbers.size} numbers, not {' or '.join(map(str, sizes))}")
    if not np.isfinite(numbers).all():
        raise InputError(f"{place}: a non-finite number in {key}; correct or remove the frame")
    return numbers


def as_vectors(value: Any, count: int, key: str, place: str) -> Array:
    """Finite numbers of shape (count, 3). A transposed array is refused, not reshaped."""
    numbers = as_numbers(value, (3 * count,), key, place)
    if np.ndim(value) > 1 and np.shape(value) != (count, 3):
        raise InputError(f"{place}: the shape of {key} is {np.shape(value)}, not {(count, 3)}")
    return numbers.reshape(count, 3)


def symmetric_tensor(numbers: Array, order: Sequence[str] = VOIGT) -> Array:
    """A (3, 3) tensor from six components in the given order, or the symmetric part of nine."""
    if numbers.size == 9:
        tensor = numbers.reshape(3, 3)
        return tensor / 2 + tensor.T / 2
    return numbers[[[order.index(min(a, b) + max(a, b)) for b in "xyz"] for a in "xyz"]]


def components(tensor: Array, order: Sequence[str] = VOIGT) -> Array:
    """The six components of a symmetric tensor."""
    return np.array([tensor["xyz".index(a), "xyz".index(b)] for a, b in map(tuple, order)])


def read_weights(entries: Entries, place: str) -> FrameWeights:
    """The frame's overall weight times that of each term, under the names of MACE and GPUMD."""
    values = {key.lower(): value for key, value in entries if is_weight(key)}
    if not values:
        return FrameWeights()

    def weight(*spellings: str) -> float:
        """The first spelling that is not 1, since writers fill in the ones that they do not use."""
        given = [float(as_numbers(values[key], (1,), key, place)[0]) for key in spellings if key in values]
        return next((value for value in given if value != 1), 1.0)

    overall = weight("config_weight", "weight")
    return FrameWeights(
        energy=overall * weight("config_energy_weight"),
        force=overall * weight("config_forces_weight"),
        stress=overall * weight("config_stress_weight", "config_virials_weight"),
    )


def annotations(frame: Frame) -> dict[str, str | float]:
    """The tags and weights to write beside a frame's labels. No tag may pass for a label or a weight."""
    tags = {key: value for key, value in frame.tags.items() if key and key.lower() not in _RESERVED}
    weights = {
        key: float(value) for key, value in zip(_WEIGHT_KEYS, frame.weights, strict=True) if value != 1
    }
    return {**tags, **weights}


def is_weight(key: str) -> bool:
    """Whether `read_weights` uses this key."""
    return key.lower() in _RESERVED and key.lower().endswith("weight")
