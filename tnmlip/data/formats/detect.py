"""Telling a file's format from its first bytes, and only then from its name."""

import re
from pathlib import PurePath

from tnmlip.errors import InputError
from tnmlip.files import decode

HEAD_SIZE = 2**16
"""The bytes that `detect` looks at."""

_BINARY = {
    "traj": rb"- of UlmASE-Trajectory|AFFormatASE-Trajectory",
    "db": rb"SQLite format 3\0",
    "tar": rb"(?s).{257}ustar(?:\x0000| {2}\0)",
    "binary-cfg": rb"(?s)n...[\0\1][lptfesvcmdgF]",
    "pickle": rb"\x80[\2-\5]|PickleTrajectory",
}
_TEXT = {
    "cfg": r"(?:\s|#.*)*+BEGIN(?:_CFG)?[ \t]*\n",
    "extxyz": (
        r"(?i)\s*+\d++[ \t]*\n"  # a count, then either the keys or any comment and an atom
        r"(?:\s*+.*(?:properties|lattice)\s*=|.*\n\s*+[a-z]{1,2}(?:[ \t]+[-+.\d]\S*){3})"
    ),
    "json": r'\s*+\{\s*"\d+"\s*:\s*\{',
    "maml": r'(?s)\s*+[\[{].*"(?:structure|outputs)"\s*:\s*\{',
    "vasp-xml": r"\s*+(?:<\?xml[^>]*>\s*)?<modeling>",
    "vasp-out": r"\s*+vasp\.\d.*\n(?:.*\n){0,20}? *(?:executed on|POTCAR:|INCAR:)",
}
_SUFFIXES = {
    ".cfg": "cfg",
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".json": "maml",
    ".traj": "traj",
    ".db": "db",
    ".tar": "tar",
}


def detect(data: bytes) -> str | None:
    """The format that unpacked content shows. "json" is ASE's database, and "maml" is maml's JSON."""
    head = data[:HEAD_SIZE]
    for kind, magic in _BINARY.items():
        if re.match(magic, head):
            return kind
    for size in (HEAD_SIZE, 256):  # a short head still shows text that is damaged further on
        try:
            text = decode(head[:size], "")
        except InputError:
            continue
        return next((kind for kind, pattern in _TEXT.items() if re.match(pattern, text)), None)
    return None


def plain_name(name: str) -> str:
    """The file's name without its folder and the suffix of its packing."""
    return re.sub(r"(?i)(\.(gz|xz|bz2))+$", "", PurePath(name).name)


def format_by_name(name: str) -> str | None:
    """The format that a name promises."""
    return _SUFFIXES.get(PurePath(plain_name(name)).suffix.lower())
