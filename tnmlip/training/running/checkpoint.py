"""What a fit needs in order to resume.

A fit is a deterministic chain of optimisations, so the last state of each is enough. On resuming, the finished
ones return at once, and the unfinished one goes on exactly as it would have.
"""

import hashlib
import time
from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from pathlib import Path

import numpy as np

from tnmlip import __version__
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset
from tnmlip.errors import InputError
from tnmlip.files import PathLike, check_writable, read_bytes, write_atomic
from tnmlip.model import archive
from tnmlip.model.checks import warn

_FORMAT = "tnmlip checkpoint"
_VERSION = 4
_INHERITED = "older-"
_WORK_PER_WRITE = 50  # so that writing takes at most 2 % of the time


def fingerprint(data: Dataset, *settings: object) -> str:
    """A digest of everything that decides a fit's result."""
    digest = hashlib.sha256(repr((data.species, settings)).encode())
    for frame in data:
        digest.update(repr((frame.pbc, frame.energy, frame.weights)).encode())
        for array in (frame.numbers, frame.positions, frame.cell, frame.forces, frame.virial):
            digest.update(b"none" if array is None else np.asarray(array, dtype=float).tobytes())
        if frame.force_weights is not None:
            digest.update(frame.atom_weights.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """The last state of each optimisation, by its number in the chain.

    Args:
        identities: This fit's `fingerprint`, and then any others that older versions gave it. They cover computed
            numbers, such as the start, whose last bits depend on the processor.
        request: A `fingerprint` of only what the user gave. If it alone agrees, the chain cannot be replayed.
        safety: The further options that version 1 did not have.

    Attributes:
        inherited: States that cannot be replayed. They are kept, so that a second resume repeats the first.
    """

    def __init__(
        self, path: PathLike, identities: Sequence[str], request: str, safety: str, *, resume: bool
    ) -> None:
        self._path, self._identities = Path(path).expanduser(), identities
        self._request, self._safety = request, safety
        self.inherited: dict[str, dict[str, Array]] = defaultdict(dict)
        self._states: dict[int, dict[str, Array]] = defaultdict(dict)
        self._next_write, self.numbers = 0.0, count()
        check_writable(path, overwrite=True)
        if resume and self._path.exists():
            self._read()
        elif resume:
            warn(f"{path}: there is no checkpoint, so the fit starts afresh")

    def saved(self, number: int) -> Arrays | None:
        return self._states.get(number)

    def record(self, number: int, state: Arrays, *, urgent: bool) -> None:
        self._states[number] = dict(state)
        if not urgent and time.monotonic() < self._next_write:
            return
        began = time.monotonic()
        arrays = {
            f"{prefix}{run}/{name}": array
            for prefix, states in (("", self._states), (_INHERITED, self.inherited))
            for run, saved in states.items()
            for name, array in saved.items()
        }
        manifest = {"format": _FORMAT, "version": _VERSION, "written_by": __version__}
        manifest |= {"identity": self._identities[0], "request": self._request, "safety": self._safety}
        try:
            write_atomic(self._path, archive.pack(manifest, arrays, compress=False))
        except InputError as error:  # the fit itself may still succeed
            warn(f"{error}; the fit goes on without new checkpoints")
        self._next_write = began + _WORK_PER_WRITE * (time.monotonic() - began)

    def _read(self) -> None:
        manifest, arrays = archive.unpack(read_bytes(self._path), str(self._path))
        version, is_ours = manifest.get("version", 1), manifest.get("format") == _FORMAT
        if is_ours and version not in range(1, _VERSION + 1):
            raise InputError(f"{self._path}: it has the newer format version {version}; upgrade tnmlip")
        can_replay = version == _VERSION and manifest.get("identity") == self._identities[0]
        if "request" in manifest:
            is_same, doubt = can_replay or manifest["request"] == self._request, ""
        else:
            is_same, doubt = manifest.get("identity") in self._identities, ", or on another kind of processor"
        if not (is_ours and is_same and manifest.get("safety", self._safety) == self._safety):
            raise InputError(
                f"{self._path}: it is from a fit with other data or options{doubt}; "
                "repeat those, or leave out --resume"
            )
        for key, array in arrays.items():
            run, _, name = key.partition("/")
            if can_replay and run.isdigit():
                self._states[int(run)][name] = array
            else:
                self.inherited[run.removeprefix(_INHERITED) if can_replay else run][name] = array
