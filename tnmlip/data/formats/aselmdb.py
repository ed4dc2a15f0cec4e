"""ASE's databases in LMDB, as OMat24, OMol25 and sAlex are published: a row is packed JSON under its number.

The library `lmdb` maps a file into memory, and so ends the process on one that was cut short. Its tree is simple enough
to walk here, with every place checked.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

from ase import Atoms

from tnmlip import limits
from tnmlip.data.atoms import labelled_frame
from tnmlip.data.formats.context import Context, Member
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError
from tnmlip.files import check_size

_META = struct.Struct("<20xI16xI44x32xQQQQ")  # version, page size, entries, root, last page, transaction
_PAGE, _NODE = struct.Struct("<10xHH2x"), struct.Struct("<IHH")
_BRANCH = _OVERFLOW = 1  # flags of a page and of a node
_NO_ROWS = (b"nextid", b"deleted_ids", b"metadata", b"length")
_LABELS = ("energy", "free_energy", "forces", "stress")


def read_aselmdb(member: Member, context: Context) -> Iterator[Frame]:
    try:
        rows = sorted((int(key), value) for key, value in _entries(member.data) if key not in _NO_ROWS)
    except (struct.error, ValueError) as error:
        raise InputError(
            f"{member.name}: the database is truncated or damaged ({error}); copy it again"
        ) from None
    for number, (_, packed) in enumerate(rows, 1):
        origin = f"{member.name}, frame {number}"
        yield labelled_frame(_atoms(packed, origin), origin, context.labeller)


def _atoms(packed: bytes, origin: str) -> Atoms:
    from ase.io.jsonio import decode  # it is slow to import

    try:
        unpacker = zlib.decompressobj()
        text = unpacker.decompress(packed, limits.FREELY_UNPACKED_BYTES + 1)
        check_size(len(text), origin, 0)
        if not unpacker.eof:
            raise ValueError("it ends early")
        row: dict[str, Any] = decode(text.decode())
        info = {**row.get("data", {}), **row.get("key_value_pairs", {})}
        info |= {key: row[key] for key in _LABELS if key in row}
        return Atoms(row["numbers"], row["positions"], cell=row["cell"], pbc=row["pbc"], info=info)
    except InputError:
        raise
    except Exception as error:  # ASE's decoder fails in every way there is
        raise InputError(
            f"{origin}: not a row of ASE's ({type(error).__name__}: {error}); copy the file again"
        ) from None


def _entries(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each key with its value. The later of the first two pages describes the tree."""
    first = _META.unpack_from(data)
    version, size, count, root, last, _ = max(
        first, _META.unpack_from(data, first[1]), key=lambda meta: meta[-1]
    )
    if version != 1:
        raise ValueError(f"it has the unknown version {version} of LMDB")
    pages, seen = [root] * bool(count), set[int]()
    while pages:
        if (page := pages.pop()) in seen or page > last or page * size >= len(data):
            raise ValueError(f"page {page} is missing or is used twice")
        seen.add(page)
        flags, end = _PAGE.unpack_from(data, page * size)
        for (offset,) in struct.iter_unpack("<H", data[page * size + _PAGE.size : page * size + end]):
            length, kind, key_size = _NODE.unpack_from(data, start := page * size + offset)
            if flags & _BRANCH:
                pages.append(length | kind << 32)
                continue
            start += _NODE.size + key_size
            key, count = data[start - key_size : start], count - 1
            if kind & _OVERFLOW:
                start = min(struct.unpack_from("<Q", data, start)[0] * size + _PAGE.size, len(data))
            if start + length > len(data):
                raise ValueError("a row lies past its end")
            yield key, data[start : start + length]
    if count:
        raise ValueError("rows are missing")
