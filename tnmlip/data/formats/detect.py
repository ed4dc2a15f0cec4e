"""Telling a file's format from its first bytes, and only then from its name."""

import re
from pathlib import PurePath

from tnmlip.data.formats.other_programs import PROGRAMS
from tnmlip.files import decode

HEAD_SIZE = 2**16
"""The bytes that `detect` looks at."""

_BINARY = {
    "traj": rb"- of UlmASE-Trajectory|AFFormatASE-Trajectory",
    "db": rb"SQLite format 3\0",
    "tar": rb"(?s).{257}ustar(?:\x0000| {2}\0)",
    "binary-cfg": rb"(?s)n...[\0\1][lptfesvcmdgF]",
    "vasp-hdf5": rb"(?s)\x89HDF(?=.*?(?:intermediate|incar|ion_dynamics|poscar)\0)",
    "aselmdb": rb"(?s).{16}\xde\xc0\xef\xbe",
    "hdf5": rb"\x89HDF",
    "pickle": rb"\x80[\2-\5]|PickleTrajectory",
}
_TEXT = {
    "cfg": r"(?:\s|#.*)*+BEGIN(?:_CFG)?[ \t]*\n",
    "cif": r"(?i)(?:\s|#.*)*+data_\S*\s(?:\s|#.*)*+(?:_|loop_)",
    "cp2k-xyz": r"\s*+\d++[ \t]*\n\s*+i\s*=\s*\d+,.*E\s*=",
    "cp2k-cell": r"\s*+#\s+Step\s+Time\b",
    "OpenMX": r"\s*+\d++[ \t]*\n\s*+time=.*\(fs\)\s+Energy=",
    "i-pi": r"\s*+\d++[ \t]*\n#\s*CELL[({]",
    "extxyz": (
        r"(?i)\s*+\d++[ \t]*\n"  # a count, then either the keys or any comment and an atom
        r"(?:\s*+.*(?:properties|lattice)\s*=|.*\n\s*+[a-z]{1,2}(?:[ \t]+[-+.\d]\S*){3})"
    ),
    "json": r'\s*+\{\s*"\d+"\s*:\s*\{',
    "fitsnap": r'(?:\s|#.*)*+\{\s*"Dataset"\s*:\s*\{',
    "mlip4": r'(?s)\s*+[\[{].*"cfg"\s*:\s*\{',
    "mptrj": r'\s*+\{\s*"[^"]*"\s*:\s*\{\s*"[^"]*"\s*:\s*\{(?=(?s:.*?)"uncorrected_total_energy"|\s*"structure")',
    "maml": r'(?s)\s*+[\[{].*"(?:structure|outputs)"\s*:\s*\{',
    "vasp-xml": r"\s*+(?:<\?xml[^>]*>\s*)?<modeling>",
    "ml-ab": r"\s*+\d\.\d\s+Version\s++\*{10}",
    "lammps-dump-text": r"\s*+ITEM:\s+(?:TIMESTEP|TIME|UNITS)[ \t]*\n",
    "runnerdata": r"(?:\s|#.*)*+begin\b.*\n\s*+(?:comment|lattice|atom)\s",
    "castep-trajectory": r"(?s)\s*+BEGIN header.{0,5000}?<-- E",
    "espresso-xml": r"(?s)\s*+<.{0,500}?<qes:espresso",
    "gaussian-fchk": r".*\n.*\nNumber of atoms +I +\d",
    "b-basis": r"(?s)(?=.*\bspeciesblock\s*:)(?=.*\bnbody\s*:|.*\bradbase\s*:)",
    "pace": r"\s*+nelements\s*=\s*\d",
    "lammps-data": r"(?s)[^\n]*+\n\s*+\d+\s+atoms\b.*?xlo\s+xhi",
    "mtp": r"\s*+MTP[ \t]*\n",
}
_BANNERS = {
    "vasp-out": r"vasp\.\d.*\n(?:.*\n){0,20}? *(?:executed on|POTCAR:|INCAR:)",
    "cp2k": r"CP2K\|\s+version\s+string|^\s?DBCSR\|",
    "espresso-out": r"Program\s+PWSCF\s+v\.",
    "aims-output": r"Invoking\s+FHI-aims|\|\s*1:\s*Species\s",
    "castep": r"CCC\s+AA\s+SSS\s+TTTTT|\|.*CASTEP\s+version",
    "gaussian-out": r"Entering\s+(?:Gaussian\s+System|Link\s+1\s*=)"
    r"|Gaussian,\s+Inc\.\s+All\s+Rights|part\s+of\s+the\s+Gaussian\(R\)",
    "orca-output": r"\*\s+O\s+R\s+C\s+A\s+\*",
    **{program.name: program.banner for program in PROGRAMS},
    "espresso-tool": r"Program \S+ +v\.\S+.* starts ",
}  # fmt: skip
"""What a program prints near the top of its output, perhaps after the lines of a job script."""
NOT_READ = {
    **{name: f"this is the output of {name}, which is not read; {way_out}" for name, _, way_out in PROGRAMS},
    "espresso-tool": "this is the output of one of Quantum ESPRESSO's tools; give that of pw.x",
    "espresso-xml": "Quantum ESPRESSO's XML is not read; give the text that pw.x printed",
    "gaussian-fchk": "Gaussian's checkpoints are not read; give its log",
    "vasp-hdf5": "VASP's HDF5 output is not read; give the run's vasprun.xml or OUTCAR",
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
    ".cif": "cif",
    ".mcif": "cif",
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".json": "maml",
    ".jsonl": "maml",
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
    text = decode(head, "", padded=True)
    return next((kind for kind, pattern in _TEXT.items() if re.match(pattern, text)), None) or _program(text)


def _program(text: str) -> str | None:
    """That of the first banner, since one program may credit or call another."""
    if re.search(r"[\x01-\x08]", text[:256]):  # a binary file may hold any text
        return None
    found = {
        kind: match.start()
        for kind, banner in _BANNERS.items()
        if (match := re.search(f"(?m){banner}", text))
    }
    return min(found, key=found.__getitem__, default=None)


def plain_name(name: str) -> str:
    """The file's name without its folder and the suffix of its packing."""
    return re.sub(r"(?i)(\.(gz|xz|bz2))+$", "", PurePath(name).name)


def format_by_name(name: str) -> str | None:
    """The format that a name promises."""
    if plain_name(name) == "type.raw":
        return "deepmd"
    return _SUFFIXES.get(PurePath(plain_name(name)).suffix.lower())
