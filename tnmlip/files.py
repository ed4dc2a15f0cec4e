"""Reading files as people save them, and writing files so that a failure loses nothing."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import webencodings

from tnmlip import limits
from tnmlip.errors import InputError, MissingFileError

PathLike: TypeAlias = str | os.PathLike[str]

_PACKERS: dict[str, tuple[bytes, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "bz2": (rb"BZh[1-9]", bz2.open),
}
_PACKING_LAYERS = 3
_HEAD = 1024  # bytes

# Fortran writes D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[EeDdQq]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, unpacked if it is gzip, xz or bz2, whatever its name."""
    try:
        with Path(path).expanduser().open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size, str(path))
            data = file.read()
    except (FileNotFoundError, NotADirectoryError):
        raise MissingFileError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {_cause(error)}") from error
    return unpack(data, str(path))


def read_head(path: PathLike) -> str:
    """The first few hundred characters of a regular file, packed or not. Empty if it has no such text."""
    with suppress(OSError, EOFError, ValueError, InputError, lzma.LZMAError, zlib.error):
        if (own := Path(path).expanduser()).is_file():  # a pipe can be read only once
            with own.open("rb") as file:
                packer = packing(file.peek(8))
                return text_head((_PACKERS[packer][1](file) if packer else file).read(_HEAD))  # type: ignore[arg-type]
    return ""


def text_head(data: bytes) -> str:
    """The same of some content."""
    with suppress(InputError):
        return decode(data[:_HEAD], "")
    return ""


def packing(data: bytes) -> str | None:
    """What the first bytes show the content to be packed with: "gzip", "xz", "bz2" or None."""
    return next((name for name, (magic, _) in _PACKERS.items() if re.match(magic, data)), None)


def unpack(data: bytes, place: str) -> bytes:
    """Take off any gzip, xz or bz2 packing. `place` begins the message of an error."""
    packed_size = len(data)
    for _ in range(_PACKING_LAYERS):
        packer = packing(data)
        if packer is None:
            break
        content = io.BytesIO()
        try:
            with _PACKERS[packer][1](io.BytesIO(data)) as stream:
                while chunk := stream.read(2**22):
                    check_size(content.tell() + len(chunk), place, packed_size)
                    content.write(chunk)
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise InputError(
                f"{place}: the {packer} archive is truncated or damaged ({error}); copy it again"
            ) from error
        data = content.getvalue()
    return data


def check_size(size: int, place: str, packed_size: int | None = None) -> None:
    """Refuse content of `size` bytes that is too large, or too large to be what `packed_size` bytes hold."""
    limit = limits.MAX_UNPACKED_BYTES
    if packed_size is not None:
        limit = min(limit, max(limits.FREELY_UNPACKED_BYTES, limits.MAX_UNPACKED_RATIO * packed_size))
    if size > limit:
        way_out = "split it" if limit == limits.MAX_UNPACKED_BYTES else "if it is sound, unpack it first"
        raise InputError(
            f"{place}: the unpacked size is over the limit of {limit / 2**20:.0f} MiB; {way_out}"
        )


def decode(data: bytes, place: str, *, padded: bool = False) -> str:
    """Text with LF line ends, from UTF-8 or from UTF-16 with its byte-order mark.

    Numbers and keywords are ASCII in every code page too, so what is not UTF-8 spoils only a comment.

    Args:
        padded: Drop zero bytes, which Fortran and parallel file systems leave in output, rather than refuse them.
    """
    text: str = webencodings.decode(data, "utf-8", errors="replace")[0]
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\x1b" in text:  # the colours of a log that was captured from a terminal
        text = re.sub(r"\x1b\[[0-9;]*m", "", text)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if padded:
        return text.replace("\0", "")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{place}, line {line}: binary data where text was expected; save it as UTF-8")
    return text


def parse_float(token: str) -> float:
    """A number as C or Fortran prints it, NaN and infinity included: the caller decides about those.

    Raises:
        InputError: It is no number. The message has no place, so add one.
    """
    if token.isascii() and "_" not in token:
        try:
            return float(token)
        except ValueError:
            pass
    token = token.strip()
    if match := _NUMBER.fullmatch(token):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    hint = "; write a decimal point, not a comma" if re.fullmatch(r"[+-]?\d+,\d\S*", token) else ""
    raise InputError(f"{token[:40]!r} is not a number{hint}")


def write_atomic(path: PathLike, data: bytes | str) -> None:
    """Write a file whole or not at all. Text is written as UTF-8, with its line ends as they are."""
    content = data.encode(errors="replace") if isinstance(data, str) else data
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
            target.write_bytes(content)
        else:
            _replace(Path(os.path.realpath(target)), content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {_cause(error)}") from error


def _replace(target: Path, content: bytes) -> None:
    temporary = target.with_name(f".tnmlip-{os.urandom(8).hex()}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # there is no old file, or the file system has no permissions
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def check_writable(path: PathLike, *, overwrite: bool) -> None:
    """Refuse, before any long work, an output that exists unasked or that cannot be written."""
    target = Path(path).expanduser()
    try:
        if target.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if target.is_file() and not overwrite:
            raise InputError(f"{path}: already exists; choose another name, or overwrite it with --force")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: is read-only; choose another name")
        if target.is_file() or not target.exists():
            _probe(Path(os.path.realpath(target)).parent)
    except FileNotFoundError:
        raise InputError(f"{path}: its folder does not exist; create it first") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {_cause(error)}; choose another place") from error


def cache_folder() -> Path | None:
    """A writable folder for what can be made again: `TNMLIP_CACHE`, else the user's cache, else None."""
    from platformdirs import user_cache_dir

    try:
        folder = Path(os.environ.get("TNMLIP_CACHE") or user_cache_dir("tnmlip")).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        _probe(folder)
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    return folder


def _probe(folder: Path) -> None:
    """Write a byte there. Permissions alone miss full disks, quotas and read-only mounts."""
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(b"\0")


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
