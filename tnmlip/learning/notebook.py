"""What a run keeps on disk: its labels, and for each round what was asked for, what was fitted, and how that went.

Every file is written whole or not at all, and a step is done if its file is there. So resuming is going through the
rounds again.
"""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from tnmlip.data import Dataset, Frame, read, write
from tnmlip.errors import InputError, TnmlipWarning
from tnmlip.files import check_writable, read_bytes, write_atomic
from tnmlip.logs import muted

_VERSION = 1


class Notebook:
    """For alloy.tnmlip, the file alloy-labels.extxyz and the folder alloy-learning.

    Args:
        settings: Those that a resumed run must repeat.

    Attributes:
        labels: By their names, such as "3-07" for the seventh of round 3.
    """

    def __init__(self, output: Path, settings: Mapping[str, Any], *, resume: bool, force: bool) -> None:
        self.labels_path, self.folder = (
            output.with_name(output.stem + end) for end in ("-labels.extxyz", "-learning")
        )
        self._labeller, path = settings["labeller"], self.folder / "settings.json"
        check_writable(self.labels_path, overwrite=True)
        if (earlier := [each for each in (self.labels_path, self.folder) if each.exists()]) and not resume:
            if not force:
                raise InputError(
                    f"{earlier[0]}: an earlier run left this; go on with --resume, or anew with --force"
                )
            for each in earlier:  # labels are dear, so they only make way
                names = (each.with_stem(f"{each.stem}-old{number}") for number in count(1))
                each.rename(next(name for name in names if not name.exists()))
        self.folder.mkdir(exist_ok=True)
        wanted = json.loads(json.dumps({"version": _VERSION, **settings}))
        self.reread()
        kept = self.note(path.name, lambda: wanted) if path.exists() or not self.labels else wanted
        others = {frame.tags.get("labeller") for frame in self.labels.values()} - {self._labeller}
        for key, value in ({"labeller": others.pop()} if others else kept).items():
            if wanted.get(key) != value:
                raise InputError(
                    f"{self.folder}: that run had the {key} {value}, and this one has {wanted.get(key)}; "
                    "repeat it, or choose another -o and give its labels as --data"
                )

    def add(self, frame: Frame) -> None:
        """A new label."""
        self.labels[frame.tags["label"]] = replace(frame, tags={**frame.tags, "labeller": self._labeller})
        with warnings.catch_warnings(action="ignore", category=TnmlipWarning):
            write(self.labels_path, [self.labels[name] for name in sorted(self.labels)])

    def asked(self, name: str, make: Callable[[], Sequence[Frame]]) -> list[Frame]:
        """The structures of the round with that name, which are made once."""
        if not (path := self.folder / f"{name}.extxyz").exists():
            frames = [
                replace(each, tags={**each.tags, "label": f"{name}-{k:02}"})
                for k, each in enumerate(make(), 1)
            ]
            write(path, frames)
        return list(self._read(path))

    def note(self, name: str, make: Callable[[], Any]) -> Any:
        """A JSON value, which is made once."""
        if not (path := self.folder / name).exists():
            write_atomic(path, json.dumps(make()))
        try:
            return json.loads(read_bytes(path))
        except ValueError as error:
            raise InputError(f"{path}: it is damaged ({error}); remove it, and resume") from None

    def reread(self) -> None:
        """So that a resumed run sees the very same numbers."""
        self.labels = {frame.tags.get("label", frame.origin): frame for frame in self._read(self.labels_path)}

    @staticmethod
    def _read(path: Path) -> Dataset:
        with (
            muted("tnmlip.data"),
            warnings.catch_warnings(action="ignore", category=TnmlipWarning),
        ):  # said before
            return read(path) if path.exists() else Dataset([])
