"""Every other format, read by ASE: `vasprun.xml`, `OUTCAR`, `.traj`, `.db` and more."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ase import Atoms

from tnmlip.data.atoms import labelled_frame
from tnmlip.data.frame import Frame
from tnmlip.data.labels import Labeller
from tnmlip.errors import InputError
from tnmlip.files import decode

_UNSAFE = {"bundletrajectory", "gpw", "mariadb", "mysql", "postgresql"}
"""Formats whose readers may unpickle or contact a server."""

_LAST_WORDS = {"vasp-xml": "</modeling>", "vasp-out": "General timing and accounting"}
"""What a finished run leaves. ASE silently returns the complete steps of an unfinished one."""


def read_through_ase(
    data: bytes, name: str, file_name: str, kind: str | None, labeller: Labeller
) -> list[Frame]:
    """The frames of a file's unpacked content.

    ASE gets a plain copy in a folder of its own, so it takes no name for an address or an index, unpacks
    nothing, and neither reads nor changes anything beside the original.

    Args:
        file_name: The name from which ASE may guess the format.
        kind: ASE's name of the format, where the content has shown it.
    """
    if kind in _LAST_WORDS:
        text = decode(data, name)
        if _LAST_WORDS[kind] not in text:
            labeller.warn(
                name, "the run is unfinished or the file is truncated; only complete steps are read"
            )
        data = text.lstrip().encode("ascii", errors="replace")
    frames: list[Frame] = []
    try:
        with tempfile.TemporaryDirectory(prefix="tnmlip-") as folder:
            copy = Path(folder, "data" if kind else re.sub(r"[^\w.-]", "_", file_name).strip(".") or "data")
            copy.write_bytes(data)
            kind = kind or _guess_format(copy, name)
            for atoms in _structures(copy, kind):
                frames.append(labelled_frame(atoms, f"{name}, frame {len(frames) + 1}", labeller))
    except InputError:
        raise
    except Exception as error:  # ASE's readers fail in every way there is
        raise InputError(
            f"{name}, frame {len(frames) + 1}: ASE cannot read it as {kind or 'any format'} "
            f"({type(error).__name__}: {error}); it may be truncated or damaged"
        ) from error
    numbers = {number for frame in frames for number in frame.numbers.tolist()}
    if kind.startswith("lammps") and numbers == set(range(1, len(numbers) + 1)) and numbers:
        raise InputError(
            f"{name}: LAMMPS types name no elements; dump an `element` column, or pass ASE Atoms"
        )
    return frames


def _guess_format(path: Path, name: str) -> str:
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    try:
        kind = filetype(str(path))
    except UnknownFileTypeError:
        kind = None
    if kind in _UNSAFE:
        raise InputError(
            f"{name}: the {kind} format is not read, since it could run code; convert it to extxyz"
        )
    if kind not in ioformats or not ioformats[kind].can_read:
        raise InputError(
            f"{name}: not a known format of structures; give .cfg, extxyz, JSON or a file that ASE reads"
        )
    return str(kind)


def _structures(path: Path, kind: str) -> Iterator[Atoms]:
    if kind in ("db", "json"):
        from ase.db import connect

        # `ase.io` would drop each row's own keys, where labels and weights may be.
        for row in connect(path, type=kind, use_lock_file=False).select():
            atoms = row.toatoms()
            atoms.info |= {**row.data, **row.key_value_pairs}
            yield atoms
    else:
        from ase.io import iread

        yield from iread(path, ":", format=kind, parallel=False, do_not_split_by_at_sign=True)
