"""A checkpoint is a model file: the point that the fit has reached, with its recipe and its stage.

It also holds the optimiser's last state in each stage. A fit is deterministic, so on resuming the finished stages
return at once, and the unfinished one goes on exactly as it would have.
"""

import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.errors import InputError
from tnmlip.files import check_writable, read_bytes, write_atomic
from tnmlip.model import archive
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors
from tnmlip.model.file import encode
from tnmlip.optimize import Space
from tnmlip.optimize.state import saved_points
from tnmlip.training.options import FitOptions
from tnmlip.training.reduce.holding import released

OLDER_FORMAT = "tnmlip checkpoint"
_VERSION = 5
_WORK_PER_WRITE = 50  # so that writing takes at most 2 % of the time


class Checkpoint:
    """The file of a fit with that `request`, as in `Inputs`.

    Attributes:
        older: The states in a checkpoint of versions 1 to 4, whose stages were others. They are kept, so that a second
            resume repeats the first.
    """

    def __init__(self, options: FitOptions, request: Mapping[str, Any]) -> None:
        assert options.checkpoint is not None
        self.path, self._request = Path(options.checkpoint).expanduser(), dict(request)
        self.older: dict[str, dict[str, Array]] = defaultdict(dict)
        self._states: dict[int, dict[str, Array]] = defaultdict(dict)
        self._number, self._next_write = -1, 0.0
        self._latest: tuple[str, Potential, Factors] | None = None
        check_writable(self.path, overwrite=True)
        if options.resume and self.path.exists():
            self._read()
        elif options.resume:
            warn(f"{options.checkpoint}: there is no checkpoint, so the fit starts afresh")

    def begin(self, space: Space) -> Arrays | None:
        """The next optimisation's saved state. Where other rounding has led to other formats, the rest is redone."""
        self._number += 1
        try:
            if saved := self._states.get(self._number):
                saved_points(space, saved)
        except InputError:
            self._states = {number: each for number, each in self._states.items() if number < self._number}
        return self._states.get(self._number)

    def record(self, stage: str, state: Arrays, potential: Potential, factors: Factors) -> None:
        self._states[self._number], self._latest = dict(state), (stage, potential, factors)

    def write(self, *, urgent: bool) -> None:
        if self._latest is None or (not urgent and time.monotonic() < self._next_write):
            return
        began, (stage, potential, factors) = time.monotonic(), self._latest
        arrays = {
            f"{folder}/{number}/{name}": array
            for folder, states in (("stages", self._states), ("older", self.older))
            for number, saved in states.items()
            for name, array in saved.items()
        }
        record = self._request | {"checkpoint": _VERSION, "stage": stage, "safe": False}
        if any(kind.can_augment(factors.points[name]) for name, kind in factors.formats.items()):
            factors = Factors.dense(potential, factors.arrays)  # its ranks are still growing
        try:
            write_atomic(self.path, encode(*released(potential, factors), record, arrays))
        except InputError as error:  # the fit itself may still succeed
            warn(f"{error}; the fit goes on without new checkpoints")
        self._next_write = began + _WORK_PER_WRITE * (time.monotonic() - began)

    def _read(self) -> None:
        manifest, arrays = archive.unpack(read_bytes(self.path), str(self.path))
        is_older, record = manifest.get("format") == OLDER_FORMAT, manifest.get("record", {})
        if (version := manifest.get("version", 1) if is_older else record.get("checkpoint", 0)) > _VERSION:
            raise InputError(f"{self.path}: it has the newer format version {version}; upgrade tnmlip")
        if not (
            is_older or (version and all(record.get(key) == each for key, each in self._request.items()))
        ):
            raise InputError(
                f"{self.path}: it is from a fit with other data or options; repeat those, or leave out --resume"
            )
        for key, array in arrays.items():
            folder, _, rest = f"{'older/' * is_older}{key}".partition("/")
            number, _, name = rest.partition("/")
            if folder == "stages":
                self._states[int(number)][name] = array
            elif folder == "older":
                self.older[number][name] = array


def open_checkpoint(options: FitOptions, request: Mapping[str, Any]) -> Checkpoint | None:
    return None if options.checkpoint is None else Checkpoint(options, request)
