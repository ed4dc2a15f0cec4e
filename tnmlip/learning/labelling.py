"""`label`: any structures, with a journal from which it resumes."""

import logging
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.io.jsonio import decode, encode

from tnmlip.crystals.structures import without_results
from tnmlip.data import Dataset, Frame, Source, frame_from_atoms, read_structures, write
from tnmlip.data.writing import written_format
from tnmlip.errors import FitError, InputError
from tnmlip.files import PathLike, check_writable, read_bytes
from tnmlip.labellers import find_labeller
from tnmlip.labellers.working import Crew, described
from tnmlip.learning.keeping import digest, locked, make_way
from tnmlip.logs import now_and_then

logger = logging.getLogger(__name__)


def label(
    frames: Source,
    *,
    labeller: Any,
    output: PathLike,
    species: str | Iterable[str] | None = None,
    resume: bool = False,
    force: bool = False,
    scheduler: Any = None,
    timeout: float | None = None,
) -> Dataset:
    """Give structures a labeller's energies, forces and stresses, and save them in their order.

    The same call again goes on where it was stopped, and labels only structures that are new or have failed.

    Args:
        labeller: As `reference` of `properties`.
        output: As for `write`. Beside NAME.extxyz goes the folder NAME.extxyz-labelling.
        resume: Keep the labels so far, even though the labeller's file has changed.
        force: Overwrite another file and, without `resume`, begin anew. Earlier labels are renamed.
        scheduler: As for `learn`, and so is `timeout`.

    Returns:
        The labelled frames. One that the labeller fails on is left out, with a warning.

    Raises:
        FitError: The labeller keeps failing.
    """
    written_format(path := Path(output).expanduser())
    check_writable(path, overwrite=True)
    found = find_labeller(labeller, species)
    given = [without_results(atoms) for atoms in read_structures(frames, species)]
    folder, identity = path.with_name(f"{path.name}-labelling"), [found.name, digest(found.content)]
    with ExitStack() as stack:
        stack.enter_context(locked(path))
        is_anew = force and not resume
        entries = {} if is_anew else _recall(folder)
        if path.exists() and not force and f"saved {digest(read_bytes(path))}" not in entries:
            check_writable(path, overwrite=False)
        if (earlier := entries.get("labeller", identity))[0] != found.name:
            raise InputError(
                f"{folder}: its labels are by {earlier[0]}; choose another -o, or begin anew with --force"
            )
        if earlier != identity and not resume:
            raise InputError(
                f"{found.name} has changed since it gave the labels in {folder}; "
                "keep those with --resume, or begin anew with --force"
            )
        keys = list(map(digest, given))
        missing = {key: number for number, key in enumerate(keys) if key not in entries}
        crew = Crew(stack, found, timeout, scheduler) if missing else None
        if is_anew and folder.exists():
            make_way(folder)
        folder.mkdir(exist_ok=True)
        _record(folder, "labeller", identity)
        if crew:
            entries |= _calculate(crew, {f"{each + 1:05}": given[each] for each in missing.values()}, folder)
        labelled = [
            described(replace(frame_from_atoms(atoms), **entries[key]), atoms, found.name)
            for key, atoms in zip(keys, given, strict=True)
            if key in entries
        ]
        if not labelled:
            raise FitError(f"{found.name} failed on every structure")
        write(path, data := Dataset(labelled, species))
        _record(folder, f"saved {digest(read_bytes(path))}", True)
    return data


def _calculate(crew: Crew, structures: Mapping[str, Atoms], folder: Path) -> dict[str, Any]:
    entries, labels = dict[str, Any](), crew.label(structures, folder)
    for name, frame in now_and_then(logger, "labelled %d of %d", labels, len(structures)):
        entries[key := digest(structures[name])] = _labels_of(frame)
        _record(folder, key, entries[key])
    return entries


def _labels_of(frame: Frame) -> dict[str, Any]:
    return {name: getattr(frame, name) for name in ("energy", "forces", "virial", "tags")}


def _record(folder: Path, key: str, value: Any) -> None:
    """Appended, since rewriting the whole would grow with its square. The line break ends a line that was cut off."""
    try:
        with (folder / "journal").open("a") as file:
            print(f"\n{encode([key, value])}", end="", file=file, flush=True)
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from error


def _recall(folder: Path) -> dict[str, Any]:
    entries = dict[str, Any]()
    with suppress(FileNotFoundError), (folder / "journal").open() as file:
        for line in file:
            with suppress(ValueError):  # a kill cut it off
                entries.update([decode(line, always_array=False)])
    return entries
