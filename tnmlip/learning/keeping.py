"""What keeps dear work safe on disk: digests of what it was made from, a lock, and making way without deleting."""

import hashlib
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from tnmlip.data import Frame
from tnmlip.errors import InputError
from tnmlip.model.checks import warn


def digest(*things: Any) -> str:
    """Of options, structures and labels. It outlasts the rounding of a way through a file."""
    return hashlib.sha256(json.dumps(things, default=_plain, sort_keys=True).encode()).hexdigest()[:12]


def _plain(thing: Any) -> Any:
    if isinstance(thing, Frame):
        labels = thing.energy, thing.forces, thing.virial, thing.weights, thing.force_weights
        return [thing.numbers, thing.positions, thing.cell, thing.pbc, *labels]
    if isinstance(thing, Atoms):
        return [thing.arrays, thing.cell.array, thing.pbc, thing.info]
    if isinstance(thing, np.ndarray | np.generic):
        values: Any = thing
        return (values.round(7) + 0.0 if values.dtype.kind == "f" else values).tolist()
    return repr(thing)


def make_way(path: Path) -> None:
    """Labels are dear, so they are renamed and never deleted."""
    names = (path.with_stem(f"{path.stem}-old{number}") for number in count(1))
    path.rename(next(name for name in names if not name.exists()))


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """Meanwhile another run on that output is refused. The system frees the lock of a run that is killed."""
    path = output.with_name(f".{output.name}.lock")
    with path.open("a") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = os.path.samestat(os.fstat(file.fileno()), path.stat())  # its last holder removes it
        except (BlockingIOError, PermissionError, FileNotFoundError):
            is_ours = False
        except OSError as error:
            warn(
                f"{path}: this file system has no locks ({error.strerror}), so start no second run on {output}"
            )
            is_ours = True
        if not is_ours:
            raise InputError(
                f"{output}: another run is at work on it; wait until that ends, or choose another -o"
            )
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
