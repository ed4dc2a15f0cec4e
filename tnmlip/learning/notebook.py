"""What a run keeps on disk: its labels, and for each round what was asked for, what was fitted, and how that went.

Every file is written whole or not at all, and a step is done if its file is there. The name of a fit's file has a
digest of its frames and options. So resuming is going through the rounds again.
"""

import io
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms

from tnmlip.crystals.structures import totals
from tnmlip.data import Dataset, Frame, read
from tnmlip.data.formats.extxyz import write_extxyz
from tnmlip.errors import InputError, TnmlipWarning
from tnmlip.files import check_writable, read_bytes, write_atomic
from tnmlip.labellers.working import described
from tnmlip.learning.jobs import as_text
from tnmlip.learning.keeping import digest, make_way
from tnmlip.logs import muted

_VERSION = 2
_GIVEN = "data"  # the name of the labels that the user brought


def round_of(name: str) -> int:
    """The round of a label's name."""
    return int(re.split(r"\D", name)[0] or 0)


class Notebook:
    """For alloy.tnmlip, the file alloy-labels.extxyz and the folder alloy-learning.

    Attributes:
        labels: By their names, such as "03-07" for the seventh of round 3, or "04t-01" for a test after round 3.
        known: The frames of `--data`.
        structures: All that were asked for, by those names.
    """

    labels: dict[str, Frame]
    known: list[Frame]

    def __init__(self, output: Path, *, resume: bool, force: bool) -> None:
        """It refuses to replace what is not its own, and writes nothing yet."""
        self.labels_path, self.folder = (
            output.with_name(output.stem + end) for end in ("-labels.extxyz", "-learning")
        )
        earlier = [each for each in (self.labels_path, self.folder) if each.exists()]
        self._outdated = [] if resume else earlier
        if self._outdated and not force:
            raise InputError(
                f"{earlier[0]}: an earlier run left this; go on with --resume, or anew with --force"
            )
        check_writable(self.labels_path, overwrite=True)
        if (
            output.is_file()
            and not force
            and read_bytes(output) not in map(read_bytes, self.folder.glob("*.tnmlip"))
        ):
            way_out = (
                "go on and overwrite it with --resume --force" if earlier else "overwrite it with --force"
            )
            raise InputError(
                f"{output}: already exists, and is no model of this run; move it away, or {way_out}"
            )

    def open(self, given: Sequence[Atoms], settings: Mapping[str, Any]) -> None:
        """A resumed run must repeat those structures and settings."""
        for each in self._outdated:
            make_way(each)
        self.folder.mkdir(exist_ok=True)
        self._labeller, path = settings["labeller"], self.folder / "settings.json"
        wanted = json.loads(json.dumps({"version": _VERSION, "structures": digest(*given), **settings}))
        self.reread()
        self.structures = dict[str, Atoms]()
        for each in sorted(self.folder.glob("[0-9]*.extxyz")):
            self._recall(each)
        kept = self.note(path.name, lambda: wanted) if path.exists() else wanted
        if kept.get("version") == 1:
            self._check_version_1(given)
            kept = kept | {key: wanted[key] for key in ("version", "structures")}
        others = {frame.tags.get("labeller") for frame in self.labels.values()} - {self._labeller}
        for key, value in ({"labeller": others.pop()} if others else kept).items():
            if wanted.get(key) != value:
                raise InputError(
                    f"{self.folder}: that run had the {key} {value}, and this one has {wanted.get(key)}; "
                    "repeat it, or choose another -o and give its labels as --data"
                )
        write_atomic(path, json.dumps(wanted))

    def _check_version_1(self, given: Sequence[Atoms]) -> None:
        """Its digest hangs on the last bits of how its structures were read, and its labeller saw only positions."""
        if not {each for atoms in self.structures.values() for each in atoms.numbers} <= {
            each for atoms in given for each in atoms.numbers
        }:
            raise InputError(f"{self.folder}: that run had other structures; repeat it, or choose another -o")
        states = (
            totals(atoms, len(atoms))
            or atoms.get_initial_magnetic_moments().any()
            or atoms.get_initial_charges().any()
            for atoms in given
        )
        if self.labels and self._labeller != "files" and any(states):
            raise InputError(
                f"{self.labels_path}: an earlier tnmlip calculated these labels without the structure's moments, "
                "charge and spin; begin anew with --force, or resume with a structure that has none"
            )

    def adopt(self, known: Dataset) -> None:
        """The frames of `--data`. Those in the file stay as they are, unless these have changed."""
        own = set(map(digest, self.labels.values()))
        frames = [frame for frame in known if digest(frame) not in own]
        tags = {"label": _GIVEN, "read_as": digest(*frames)}
        if {frame.tags.get("read_as") for frame in self.known} != {tags["read_as"]} and frames:
            self.known = [replace(frame, tags={**frame.tags, **tags}) for frame in frames]
            self._known_text = write_extxyz(self.known)
            self.add({})
            self.reread()

    def add(self, labels: Mapping[str, Frame]) -> None:
        """New labels, or ones that take the place of others."""
        for name, frame in labels.items():
            self.labels[name] = described(frame, self.structures[name], self._labeller)
        own = write_extxyz(self.labels[name] for name in sorted(self.labels)) if self.labels else ""
        write_atomic(self.labels_path, self._known_text + own)

    def asked(self, name: str, make: Callable[[], list[Atoms]]) -> list[str]:
        """The names of that round's structures, which are made once."""
        if not (path := self.folder / f"{name}.extxyz").exists() and (structures := make()):
            for number, atoms in enumerate(structures, 1):
                atoms.info["label"] = f"{name}-{number:02}"
            write_atomic(path, as_text(structures))
            self._recall(path)
        return [each for each in self.structures if each.startswith(f"{name}-")]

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
        with (
            muted("tnmlip.data"),
            warnings.catch_warnings(action="ignore", category=TnmlipWarning),
        ):  # said before
            frames = list(read(self.labels_path)) if self.labels_path.exists() else []
        self.known = [frame for frame in frames if frame.tags.get("label", _GIVEN) == _GIVEN]
        self.labels = {
            frame.tags["label"]: frame for frame in frames if frame.tags.get("label", _GIVEN) != _GIVEN
        }
        self._known_text = write_extxyz(self.known) if self.known else ""

    def _recall(self, path: Path) -> None:
        try:
            structures = ase.io.iread(io.StringIO(read_bytes(path).decode()), format="extxyz")
            self.structures |= {atoms.info["label"]: atoms for atoms in structures}
        except Exception as error:  # ASE raises many kinds
            raise InputError(
                f"{path}: it is damaged ({error}); restore it, or begin anew with --force"
            ) from None
