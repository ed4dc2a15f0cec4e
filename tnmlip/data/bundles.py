"""The files in a folder or a tar archive."""

import io
import os
import re
import tarfile
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from pathlib import Path, PurePath, PurePosixPath

from tnmlip.data.formats.context import Loader
from tnmlip.data.formats.detect import plain_name
from tnmlip.errors import InputError
from tnmlip.files import check_size, packing, read_bytes, unpack

Files = dict[PurePath, Loader]
"""By their paths within the folder or archive."""
_REPEATED_BY = (
    (r"^(?:outcar|vaspout\.h5)$", "vasprun.xml"),
    (r"^vaspout\.h5$", "outcar"),
    (r"^ml_ab$", "ml_abn"),
    (r"\.castep$", ".md"),
    (r"\.castep$", ".geom"),
)
"""What to replace in a file's name to get that of a file with the same steps, which is read in its place."""


def folder_files(folder: Path, depth: int | None = None) -> Files:
    """At any depth, unless one is given. Links to folders are not followed."""

    def refuse(error: OSError) -> None:
        if depth is None:
            raise InputError(f"{error.filename or folder}: cannot be read: {error.strerror}") from error

    files: Files = {}
    for parent, folders, names in os.walk(folder, onerror=refuse):
        relative = Path(parent).relative_to(folder)
        if depth is not None and len(relative.parts) >= depth:
            folders.clear()
        files |= {relative / name: partial(_load, Path(parent, name)) for name in names}
    return files


def _load(path: Path, size: int | None) -> bytes:
    """Only the head of a plain file is looked at, since a WAVECAR may be huge."""
    if size is None:
        return read_bytes(path)
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            head = file.read(size)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    return read_bytes(path)[:size] if packing(head) else head


def tar_files(data: bytes, name: str) -> Files:
    """Nothing is extracted to the disk."""
    contents: dict[PurePath, bytes] = {}
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            entries = {
                PurePosixPath(entry.name): entry for entry in archive if entry.isfile() or entry.islnk()
            }
            if data[archive.offset : archive.offset + tarfile.BLOCKSIZE] != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it has no end mark")
            check_size(sum(entry.size for entry in entries.values()), name, len(data))
            total = 0
            for path in _visible(entries):
                stream = archive.extractfile(entries[PurePosixPath(path)])
                contents[path] = unpack(stream.read() if stream else b"", f"{name}/{path}")
                total += len(contents[path])
                check_size(total, name, len(data))
    except (tarfile.TarError, KeyError, RecursionError) as error:  # the last two come from broken links
        raise InputError(
            f"{name}: the tar archive is truncated or damaged ({error}); copy it again"
        ) from error
    return {path: partial(_head, content) for path, content in contents.items()}


def _head(content: bytes, size: int | None) -> bytes:
    return content[:size]


def neighbourhoods(files: Files) -> Callable[[PurePath], Mapping[str, Loader]]:
    """For a folder among `files`, its own files and those one level down."""

    @cache
    def by_folder() -> dict[PurePath, dict[str, Loader]]:
        found: dict[PurePath, dict[str, Loader]] = {}
        for path in _visible(files):
            for parent in path.parents[:2]:
                found.setdefault(parent, {})[path.relative_to(parent).as_posix()] = files[path]
        return found

    return lambda folder: by_folder().get(folder, {})


def in_order(paths: Iterable[PurePath]) -> list[PurePath]:
    """Without hidden files, or one whose steps are repeated by a file beside it. `run2` precedes `run10`."""
    visible = _visible(paths)
    names = {(path.parent, plain_name(path.name).lower()) for path in visible}

    def is_repeated(path: PurePath) -> bool:
        own = plain_name(path.name).lower()
        others = {re.sub(pattern, other, own) for pattern, other in _REPEATED_BY} - {own}
        return any((path.parent, other) in names for other in others)

    return [path for path in visible if not is_repeated(path)]


def _visible(paths: Iterable[PurePath]) -> list[PurePath]:
    visible = [path for path in paths if not any(re.match(r"\.[^.]|__MACOSX$", part) for part in path.parts)]
    return sorted(
        visible, key=lambda path: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)), path)
    )
