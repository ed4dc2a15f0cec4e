"""Finding the energy, forces, virial and weights among a frame's named values."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data.frame import CHARGES, MOMENTS, Frame, FrameWeights
from tnmlip.data.units import Units, declarations, parse_unit, size_of
from tnmlip.data.values import as_numbers, as_vectors, count_of, symmetric_tensor
from tnmlip.data.weights import SIGMAS, sigma_weight, with_sigma_weights
from tnmlip.errors import InputError, TnmlipWarning

Entries: TypeAlias = Sequence[tuple[str, Any]]
"""Keys with their text, numbers or arrays. A key may occur twice."""

_SPELLINGS = {
    quantity: {prefix + name for prefix in ("", "ref_", "dft_") for name in names}
    for quantity, names in {
        "energy": ("energy",),
        "force": ("force", "forces"),
        "stress": ("stress",),
        "virial": ("virial", "virials"),
    }.items()
}
_WEIGHT_KEYS = {
    "overall": ("config_weight", "weight"),
    "energy": ("config_energy_weight", "energy_weight"),
    "force": ("config_forces_weight", "forces_weight", "force_weight"),
    "stress": ("config_stress_weight", "config_virials_weight", "stress_weight", "virial_weight"),
}
"""The first of each is written."""
_RESERVED = {"free_energy"}.union(*_WEIGHT_KEYS.values(), *_SPELLINGS.values())
_IGNORE = "none"
FORCE_WEIGHTS = "force_weights"
_ATOM_WEIGHT_KEYS = (FORCE_WEIGHTS, "force_weight", "forces_weights", "forces_weight")
_ATOM_SIGMA = "force_atom_sigma"
INITIAL_KEYS = {MOMENTS: MOMENTS, "magmoms": MOMENTS, "magmom": MOMENTS, CHARGES: CHARGES}
"""The columns that a calculation starts from. The moments that an earlier one found stand in for initial ones."""
ATOM_KEYS = (*_ATOM_WEIGHT_KEYS, _ATOM_SIGMA, *INITIAL_KEYS)
"""Of the values that have one number for each atom."""


class _Label(NamedTuple):
    key: str
    value: Array


class Labeller:
    """Labels the frames of one reading, and gathers its warnings so that each kind is given once.

    Args:
        units: The user's, for sources that declare none.
        sigma_weights: Whether GAP's sigmas become weights.
        keys: The key that the user named for "energy", "force", "stress" or "virial". "none" drops the label.
    """

    def __init__(self, units: Units | None = None, sigma_weights: bool = False, **keys: str | None) -> None:
        self.units, self.sigma_weights = units or {}, sigma_weights
        self._unused_units = set(self.units)
        self.keys = {quantity: key for quantity, key in keys.items() if key is not None}
        self._ignored = {quantity for quantity, key in self.keys.items() if key.lower() == _IGNORE}
        if "virial" in self._ignored:  # the two are one label
            self._ignored.add("stress")
        self._seen: dict[str, None] = {}
        self._labelled = False
        self._warnings: dict[str, str] = {}
        self._warning_counts: Counter[str] = Counter()

    def label(
        self,
        frame: Frame,
        entries: Entries,
        *,
        known: Units | None = None,
        assumed: Units | None = None,
        is_raw: bool = False,
    ) -> Frame:
        """The frame in eV and Å, with the labels and weights among `entries`. Other text and numbers become tags.

        Args:
            known: The units that the format fixes. Then come those that `entries` declare, and then the user's.
            assumed: The format's usual units, which come last.
            is_raw: Whether it is a DFT program's own output, whose forces are those of its free energy.
        """
        entries = [(key, value) for key, value in entries if value is not None]
        self._labelled = True
        self._seen.update((key, None) for key, _ in entries)
        declared = declarations(entries)
        units = self._units(frame, declared, known or {}, assumed or {})
        frame = _in_angstrom(frame, units)
        energy, forces = self._energy(frame, entries, is_raw), self._forces(frame, entries)
        hidden = {*self.keys.values(), *(key for key, _ in declared.values())}
        tags = {
            key: str(value)
            for key, value in entries
            if isinstance(value, str | int | float | np.generic)
            and key.lower() not in _RESERVED
            and key not in hidden
        }
        frame = replace(
            frame,
            energy=None if energy is None else energy * size_of("energy", units),
            forces=None if forces is None else forces * size_of("force", units),
            virial=self._virial(frame, entries, units),
            weights=read_weights(entries, frame.origin),
            tags=tags,
            initial={**frame.initial, **_initial(frame, entries)},
        )
        return self._weighted(frame, entries)

    def adopt(self, frame: Frame, *, is_new: bool = True) -> Frame:
        """A frame whose labels had no keys, in eV and Å and with its weights. `is_new` if it comes from a file."""
        if units := {name: unit for name, unit in self.units.items() if name != "stress"}:
            self._unused_units -= units.keys()
            sizes = {"energy": "energy", "forces": "force", "virial": "virial"}
            labels: dict[str, Any] = {
                name: value * size_of(quantity, units)
                for name, quantity in sizes.items()
                if (value := getattr(frame, name)) is not None
            }
            frame = replace(_in_angstrom(frame, units), **labels)
        return self._weighted(frame, list(frame.tags.items())) if is_new or self.sigma_weights else frame

    def _units(
        self, frame: Frame, declared: dict[str, tuple[str, Any]], known: Units, assumed: Units
    ) -> Units:
        known = dict(known)
        for quantity, (key, text) in declared.items():
            try:
                known[quantity] = parse_unit(quantity, text, f"{frame.origin}: {key}")
            except InputError:
                if quantity not in self.units and not self.ignores(quantity):
                    raise
        self._unused_units -= self.units.keys() - known.keys()
        return assumed | self.units | known

    def _weighted(self, frame: Frame, entries: Entries) -> Frame:
        """With the weights of its atoms, and those of its sigmas."""
        columns = {
            key.lower(): as_numbers(value, (len(frame),), key, frame.origin)
            for key, value in entries
            if key.lower() in (*_ATOM_WEIGHT_KEYS, _ATOM_SIGMA) and (np.ndim(value) or key == FORCE_WEIGHTS)
        }
        weights = next((columns[key] for key in _ATOM_WEIGHT_KEYS if key in columns), frame.force_weights)
        tags = {key: text for key, text in frame.tags.items() if key != FORCE_WEIGHTS}
        has_sigmas = _ATOM_SIGMA in columns or any(key.lower() in SIGMAS for key in tags)
        if not self.sigma_weights:
            if has_sigmas:
                self.warn(frame.origin, "GAP's sigmas are not used; --sigma-weights turns them into weights")
            return replace(frame, force_weights=weights, tags=tags)
        if not has_sigmas:
            self.warn(frame.origin, "--sigma-weights found no sigma, so the weight stays as it is")
        if _ATOM_SIGMA in columns:  # it takes the place of the frame's
            tags = {key: text for key, text in tags.items() if key.lower() != "force_sigma"}
            own = sigma_weight("force_sigma", columns[_ATOM_SIGMA], frame.origin)
            weights = own if weights is None else own * weights
        return with_sigma_weights(replace(frame, force_weights=weights, tags=tags))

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
        for quantity in sorted(self._unused_units):
            self.warn(f"--{quantity}-unit", "it changed nothing, since the data's own format fixes that unit")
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
                and count_of(value) in sizes
            ):
                advice = f"name it with --{quantity}-key, or give --{quantity}-key {_IGNORE}"
                self.warn(frame.origin, f"no {quantity} was read, but there is {key!r}; {advice}")
                return

    def _energy(self, frame: Frame, entries: Entries, is_raw: bool) -> float | None:
        if self.ignores("energy"):
            return None
        found = self._find("energy", entries)
        if "energy" not in self.keys:
            free = [entry for entry in entries if entry[0].lower() == "free_energy"]
            found = (free or found) if is_raw else (found or free)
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

    def _virial(self, frame: Frame, entries: Entries, units: Units) -> Array | None:
        if self.ignores("stress"):
            return None
        quantities = [name for name in ("virial", "stress") if name in self.keys] or ["virial", "stress"]
        volume = frame.volume
        labels = []
        for quantity in quantities:
            for key, value in self._find(quantity, entries):
                tensor = symmetric_tensor(as_numbers(value, (6, 9), key, frame.origin))
                tensor = tensor * size_of(quantity, units)
                if quantity == "virial":
                    labels.append(_Label(key, tensor))
                elif "stress" in units and units["stress"].extensive:
                    labels.append(_Label(key, -tensor))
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


def _initial(frame: Frame, entries: Entries) -> dict[str, Array]:
    columns = {key.lower(): value for key, value in entries if key.lower() in INITIAL_KEYS}
    found: dict[str, Array] = {}
    for key, name in INITIAL_KEYS.items():
        value, sizes = columns.get(key, ""), (len(frame), 3 * len(frame))
        if count_of(value) in sizes and np.ndim(value):  # `magmom` may also be the whole frame's
            values = as_numbers(value, sizes, key, frame.origin)
            found.setdefault(name, values if len(values) == len(frame) else values.reshape(-1, 3))
    return found


def as_moments(vectors: Array) -> Array:
    """Signed sizes if all the vectors lie along one line, as a collinear calculation takes them; else the vectors."""
    sizes = np.linalg.norm(vectors, axis=1)
    along = vectors @ vectors[sizes.argmax()] / (sizes.max() or 1)
    return along if np.allclose(np.abs(along), sizes, atol=1e-3) else vectors


def _in_angstrom(frame: Frame, units: Units) -> Frame:
    size = size_of("length", units)
    return frame if size == 1 else replace(frame, positions=size * frame.positions, cell=size * frame.cell)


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


def read_weights(entries: Entries, place: str) -> FrameWeights:
    """The frame's overall weight times that of each term, under the names of MACE and GPUMD."""
    values: dict[str, float] = {}
    for key, value in entries:
        if is_weight(key) and not (key.lower() in ATOM_KEYS and np.ndim(value)):
            number = float(as_numbers(value, (1,), key, place)[0])
            if values.setdefault(key.lower(), number) != number:
                raise InputError(
                    f"{place}: {key} is given twice, with different values; remove the wrong one"
                )
    # The first spelling that is not 1 counts, since writers fill in the ones that they do not use.
    overall, *terms = (
        next((values[key] for key in keys if values.get(key, 1) != 1), 1.0) for keys in _WEIGHT_KEYS.values()
    )
    return FrameWeights(*(overall * term for term in terms))


def annotations(frame: Frame) -> dict[str, str | float]:
    """The tags and weights to write beside a frame's labels. No tag may pass for a label, a weight or a unit."""
    hidden = {"", FORCE_WEIGHTS, *(key for key, _ in declarations(frame.tags.items()).values())}
    tags = {
        key: value for key, value in frame.tags.items() if key not in hidden and key.lower() not in _RESERVED
    }
    weights = {
        _WEIGHT_KEYS[term][0]: float(value) for term, value in frame.weights._asdict().items() if value != 1
    }
    return {**tags, **weights}


def is_weight(key: str) -> bool:
    """Whether `read_weights` uses this key."""
    return key.lower() in _RESERVED and key.lower().endswith("weight")
