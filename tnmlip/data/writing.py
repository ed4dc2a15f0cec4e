"""`write`: from a dataset to a file."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from functools import partial
from pathlib import PurePath

from tnmlip.data.formats.cfg import write_cfg
from tnmlip.data.formats.detect import format_by_name
from tnmlip.data.formats.extxyz import write_extxyz
from tnmlip.data.formats.maml import write_maml
from tnmlip.data.reading import Source, read
from tnmlip.errors import InputError
from tnmlip.files import PathLike, write_atomic

_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, compresslevel=6, mtime=0),
    ".xz": lzma.compress,
    ".bz2": bz2.compress,
}


def write(path: PathLike, data: Source) -> None:
    """Write structures at full precision, whole or not at all. An existing file is replaced.

    Args:
        path: Ends in .cfg, .extxyz, .xyz or .json, perhaps followed by .gz, .xz or .bz2.
        data: Anything that `read` takes. The types of a `.cfg` file follow a dataset's `species`.
    """
    kind, dataset = written_format(path), read(data)
    if kind == "cfg":
        text = write_cfg(dataset, dataset.species)
    else:
        text = write_extxyz(dataset) if kind == "extxyz" else write_maml(dataset)
    write_text(path, text)


def write_text(path: PathLike, text: str) -> None:
    """Packed as the name says."""
    pack = _PACKERS.get(PurePath(path).suffix.lower(), bytes)
    write_atomic(path, pack(text.encode(errors="replace")))


def written_format(path: PathLike) -> str:
    """The format that a name asks for."""
    if (kind := format_by_name(str(path))) not in ("cfg", "extxyz", "maml"):
        raise InputError(f"{path}: the name shows no format to write; end it in .cfg, .extxyz, .xyz or .json")
    return kind
