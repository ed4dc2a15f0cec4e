"""A zip of one JSON manifest and some `.npy` arrays. Reading it runs no code."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from tnmlip.errors import InputError
from tnmlip.files import check_size

MANIFEST = "manifest.json"
MAGIC = b"PK\x03\x04"


def pack(manifest: Mapping[str, Any], arrays: Mapping[str, np.ndarray], *, compress: bool = True) -> bytes:
    """The same content always gives the same bytes."""
    members = {MANIFEST: json.dumps(manifest, indent=1, allow_nan=False).encode()}
    for name, array in arrays.items():
        np.lib.format.write_array(
            member := io.BytesIO(), np.asarray(array, order="C"), (1, 0), allow_pickle=False
        )
        members[f"{name}.npy"] = member.getvalue()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(
                zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
            )
    return content.getvalue()


def unpack(content: bytes, place: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The manifest and the arrays."""
    member = "the zip archive"
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(entry.file_size for entry in archive.infolist()), place, len(content))
            manifest = json.loads(archive.read(member := MANIFEST))
            if not isinstance(manifest, dict):
                raise ValueError("it is no JSON object")
            arrays = {}
            for member in archive.namelist():
                if member.endswith(".npy"):
                    arrays[member.removesuffix(".npy")] = _array(archive.read(member))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError, RuntimeError) as error:
        raise InputError(
            f"{place}: {member} is truncated or damaged ({error}); copy the file again"
        ) from error
    return manifest, arrays


def _array(data: bytes) -> np.ndarray:
    """Only plain numbers, and only as many as the bytes hold, whatever the header claims."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    try:
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    except Exception as error:  # NumPy lets the errors of Python's own parser through
        raise ValueError(f"its header cannot be read: {error}") from error
    if dtype.kind not in "biuf" or prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("it is not a whole array of plain numbers")
    array = np.frombuffer(data, dtype, offset=stream.tell()).reshape(
        shape, order="F" if fortran_order else "C"
    )
    return array.astype(dtype.newbyteorder("="), order="C")
