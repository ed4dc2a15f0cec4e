"""What a fit needs in order to resume.

A fit is a deterministic chain of optimisations, so the last state of each is enough. On resuming, the finished
ones return at once, and the unfinished one goes on exactly as it would have.
"""

import hashlib
import time
import warnings
from collections import defaultdict
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from tnmlip import __version__
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Dataset
from tnmlip.errors import InputError, TnmlipWarning
from tnmlip.files import PathLike, check_writable, read_bytes, write_atomic
from tnmlip.model import archive
from tnmlip.optimize import State

_FORMAT = "tnmlip checkpoint"
_WORK_PER_WRITE = 50  # so that writing takes at most 2 % of the time


def fingerprint(data: Dataset, *settings: object) -> str:
    """A digest of everything that decides a fit's result."""
    digest = hashlib.sha256(repr((data.species, settings)).encode())
    for frame in data:
        digest.update(repr((frame.pbc, frame.energy, frame.weights)).encode())
        for array in (frame.numbers, frame.positions, frame.cell, frame.forces, frame.virial):
            digest.update(b"none" if array is None else np.asarray(array, dtype=float).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """The last state of each optimisation, by its number in the chain."""

    def __init__(self, path: PathLike, identity: str, *, resume: bool) -> None:
        self._path, self._identity = Path(path).expanduser(), identity
        self._states: dict[int, dict[str, Array]] = defaultdict(dict)
        self._next_write, self.numbers = 0.0, count()
        check_writable(path, overwrite=True)
        if resume and self._path.exists():
            self._read()
        elif resume:
            warnings.warn(
                f"{path}: there is no checkpoint, so the fit starts afresh", TnmlipWarning, stacklevel=2
            )

    def saved(self, number: int) -> Arrays | None:
        return self._states.get(number)

    def record(self, number: int, state: State, *, urgent: bool) -> None:
        self._states[number] = state.to_arrays()
        if not urgent and time.monotonic() < self._next_write:
            return
        began = time.monotonic()
        arrays = {
            f"{run}/{name}": array for run, saved in self._states.items() for name, array in saved.items()
        }
        manifest = {"format": _FORMAT, "written_by": __version__, "identity": self._identity}
        try:
            write_atomic(self._path, archive.pack(manifest, arrays, compress=False))
        except InputError as error:  # the fit itself may still succeed
            warnings.warn(f"{error}; the fit goes on without new checkpoints", TnmlipWarning, stacklevel=2)
        self._next_write = began + _WORK_PER_WRITE * (time.monotonic() - began)

    def _read(self) -> None:
        manifest, arrays = archive.unpack(read_bytes(self._path), str(self._path))
        if manifest.get("format") != _FORMAT or manifest.get("identity") != self._identity:
            raise InputError(
                f"{self._path}: it is from a fit with other data or options; repeat those, or leave out --resume"
            )
        for key, array in arrays.items():
            run, _, name = key.partition("/")
            with suppress(ValueError):
                self._states[int(run)][name] = array
