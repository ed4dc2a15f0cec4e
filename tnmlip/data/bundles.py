"""The data files in a folder or a tar archive."""

import io
import logging
import os
import re
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

from tnmlip.data.formats.detect import HEAD_SIZE, detect, format_by_name, plain_name
from tnmlip.errors import InputError
from tnmlip.files import check_size, packing, read_bytes, unpack

logger = logging.getLogger(__name__)


class Member(NamedTuple):
    """A file's name for messages, and its unpacked content."""

    name: str
    data: bytes


def folder_members(folder: Path) -> Iterator[Member]:
    """The data files at any depth, in natural order. Links to folders are not followed."""

    def refuse(error: OSError) -> None:
        raise error

    try:
        paths = [Path(parent, name) for parent, _, names in os.walk(folder, onerror=refuse) for name in names]
        for relative in _in_order(path.relative_to(folder) for path in paths):
            path = folder / relative
            head = b""
            if path.is_file():
                with path.open("rb") as file:
                    head = file.read(HEAD_SIZE)
            # Only the head of a plain file is looked at, since a WAVECAR may be huge.
            data = read_bytes(path) if packing(head) else None
            if _is_data(str(path), data or head):
                yield Member(str(path), data or read_bytes(path))
    except OSError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{error.filename or folder}: cannot be read: {error.strerror}") from error


def tar_members(data: bytes, name: str) -> Iterator[Member]:
    """The data files of an archive, in natural order. Nothing is extracted to the disk."""
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            files = {PurePosixPath(entry.name): entry for entry in archive if entry.isfile() or entry.islnk()}
            if data[archive.offset : archive.offset + tarfile.BLOCKSIZE] != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it has no end mark")
            check_size(sum(entry.size for entry in files.values()), name, len(data))
            total = 0
            for path in _in_order(files):
                stream = archive.extractfile(files[PurePosixPath(path)])
                content = unpack(stream.read() if stream else b"", f"{name}/{path}")
                total += len(content)
                check_size(total, name, len(data))
                if _is_data(f"{name}/{path}", content):
                    yield Member(f"{name}/{path}", content)
    except (tarfile.TarError, KeyError, RecursionError) as error:  # the last two come from broken links
        raise InputError(
            f"{name}: the tar archive is truncated or damaged ({error}); copy it again"
        ) from error


def _in_order(paths: Iterable[PurePath]) -> list[PurePath]:
    """Without hidden files, or an OUTCAR that repeats the vasprun.xml beside it. `run2` precedes `run10`."""
    visible = [path for path in paths if not any(re.match(r"\.[^.]|__MACOSX$", part) for part in path.parts)]
    with_xml = {path.parent for path in visible if plain_name(path.name).lower() == "vasprun.xml"}
    chosen = [
        path for path in visible if path.parent not in with_xml or plain_name(path.name).lower() != "outcar"
    ]
    return sorted(
        chosen, key=lambda path: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)), path)
    )


def _is_data(name: str, head: bytes) -> bool:
    """By content, or by a name that promises data, so that a damaged file is reported rather than skipped."""
    named = format_by_name(name)
    promised = named not in (None, "maml", "db") or plain_name(name) in ("OUTCAR", "vasprun.xml")
    # A .json or .db may hold anything, but an empty one is a job that failed.
    if promised or (named and not head) or detect(head) not in (None, "pickle"):
        return True
    logger.info("%s: skipped, since it is no data file", name)
    return False
