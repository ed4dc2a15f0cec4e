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
    "hdf5": rb"\x89HDF",
    "cp2k": rb"(?s).{0,20000}?\n\s?CP2K\|\s+version\s+string",  # its log may hold zero bytes
    "pickle": rb"\x80[\2-\5]|PickleTrajectory",
}
_TEXT = {
    "cfg": r"(?:\s|#.*)*+BEGIN(?:_CFG)?[ \t]*\n",
    "cp2k-xyz": r"\s*+\d++[ \t]*\n\s*+i\s*=\s*\d+,.*E\s*=",
    "cp2k-cell": r"\s*+#\s+Step\s+Time\b",
    "i-pi": r"\s*+\d++[ \t]*\n#\s*CELL[({]",
    "extxyz": (
        r"(?i)\s*+\d++[ \t]*\n"  # a count, then either the keys or any comment and an atom
        r"(?:\s*+.*(?:properties|lattice)\s*=|.*\n\s*+[a-z]{1,2}(?:[ \t]+[-+.\d]\S*){3})"
    ),
    "json": r'\s*+\{\s*"\d+"\s*:\s*\{',
    "fitsnap": r'(?:\s|#.*)*+\{\s*"Dataset"\s*:\s*\{',
    "mlip4": r'(?s)\s*+[\[{].*"cfg"\s*:\s*\{',
    "maml": r'(?s)\s*+[\[{].*"(?:structure|outputs)"\s*:\s*\{',
    "vasp-xml": r"\s*+(?:<\?xml[^>]*>\s*)?<modeling>",
    "vasp-out": r"\s*+vasp\.\d.*\n(?:.*\n){0,20}? *(?:executed on|POTCAR:|INCAR:)",
    "ml-ab": r"\s*+\d\.\d\s+Version\s++\*{10}",
    "lammps-dump-text": r"\s*+ITEM:\s+(?:TIMESTEP|TIME|UNITS)[ \t]*\n",
    "runnerdata": r"(?:\s|#.*)*+begin\b.*\n\s*+(?:comment|lattice|atom)\s",
    "cp2k": r"(?s).{0,20000}?\n\s*+CP2K\|\s+version\s+string",
    "espresso-out": r"(?s).{0,20000}?Program PWSCF v\.",
    "gaussian-out": r"(?s).{0,20000}?Entering Gaussian System",
    "b-basis": r"(?s)(?=.*\bspeciesblock\s*:)(?=.*\bnbody\s*:|.*\bradbase\s*:)",
    "pace": r"\s*+nelements\s*=\s*\d",
    "lammps-data": r"(?s)[^\n]*+\n\s*+\d+\s+atoms\b.*?xlo\s+xhi",
    "mtp": r"\s*+MTP[ \t]*\n",
}
NOT_READ = {
    "pickle": "pickles are not read, since they can run code; convert it to extxyz",
    "hdf5": "HDF5 is not read; if it is DeePMD's, convert it with `dpdata FILE -i deepmd/hdf5 -o deepmd/npy -O FOLDER`",
    "cp2k-cell": "this is a table that CP2K writes beside its trajectory; give the -pos- file, or the folder",
    "i-pi": "i-PI's trajectories keep the cell, units and forces apart; "
    "join them with ipi.read_trajectory, and write extxyz",
    "lammps-data": "a LAMMPS data file has no labels or elements; "
    "read it with ase.io.read(format='lammps-data'), and pass the Atoms",
    "b-basis": "this is a potential in pacemaker's B-basis, which is not read; "
    "convert it to .yace with `pace_yaml2yace`",
    "pace": "this is a potential in PACE's older .ace format, which is not read; "
    "convert the .yaml that it came from to .yace with `pace_yaml2yace`",
}  # fmt: skip
"""Known formats, with the way to convert them."""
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
    if plain_name(name) == "type.raw":
        return "deepmd"
    return _SUFFIXES.get(PurePath(plain_name(name)).suffix.lower())
