"""Builds `pair_style tnmlip` as a LAMMPS plugin."""

import sys
import tempfile
from importlib import metadata
from pathlib import Path

from tnmlip.deploy.installation import matching_flags
from tnmlip.deploy.toolchain import SOURCE, find_compiler, run_compiler
from tnmlip.errors import InputError
from tnmlip.files import PathLike, write_atomic

PLUGIN = "tnmlipplugin.so"
STYLE_FILES = ("pair_tnmlip.cpp", "pair_tnmlip.h", "tnmlip_model.h")
"""What a LAMMPS source tree needs."""


def build_plugin(output: PathLike, *, lammps_include: PathLike | None = None) -> Path:
    """Write `tnmlipplugin.so` into the folder `output`, which is made if need be, and return its path.

    Args:
        lammps_include: The folder with `pair.h` of the LAMMPS that is to load it; by default the `lammps` wheel's.
    """
    headers = _wheel_headers() if lammps_include is None else _own_headers(Path(lammps_include))
    # An MPI communicator's size differs between libraries, so the user's own comes first for their own LAMMPS.
    compiler = find_compiler("CXX", "the plugin", preferred=() if lammps_include is None else ("mpicxx",))
    fallbacks = [headers / "STUBS", *(path.parent for path in [_installed("mpich", "mpi.h")] if path)]
    flags = [*matching_flags(headers), f"-I{headers}", *(f"-idirafter{folder}" for folder in fallbacks)]
    flags += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    flags += ["-std=c++17", "-shared", "-fPIC", "-O2", "-DMPICH_SKIP_MPICXX", "-DOMPI_SKIP_MPICXX"]
    path = make_folder(output) / PLUGIN
    with tempfile.TemporaryDirectory() as folder:
        # The first wheels of 22 Jul 2025 include this header and lack it. The pair style needs only the name.
        (Path(folder) / "json_fwd.h").write_text("namespace LAMMPS_NS { class json; }\n")
        flags.append(f"-idirafter{folder}")
        run_compiler(
            [
                *compiler,
                *flags,
                SOURCE / "pair_tnmlip.cpp",
                SOURCE / "plugin.cpp",
                "-o",
                Path(folder) / PLUGIN,
            ],
            f"the plugin does not compile against {headers}: {{}}; if mpi.h is missing, set CXX to your MPI's compiler",
        )
        write_atomic(path, (Path(folder) / PLUGIN).read_bytes())
    return path


def make_folder(folder: PathLike) -> Path:
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be a folder: {error.strerror}; choose another place") from error
    return path


def _wheel_headers() -> Path:
    if (header := _installed("lammps", "pair.h")) is None:
        raise InputError(
            "the plugin needs LAMMPS's headers; install tnmlip with the extra `lammps`, "
            "or name your LAMMPS's src folder with --lammps-include"
        )
    return header.parent


def _own_headers(folder: Path) -> Path:
    for candidate in (folder, folder / "src", folder / "lammps", folder / "include" / "lammps"):
        if (candidate.expanduser() / "pair.h").is_file():
            return candidate.expanduser()
    raise InputError(f"--lammps-include {folder}: it has no pair.h; name LAMMPS's src or include folder")


def _installed(distribution: str, name: str) -> Path | None:
    try:
        files = metadata.files(distribution) or []
    except metadata.PackageNotFoundError:
        return None
    return next((Path(str(file.locate())).resolve() for file in files if file.name == name), None)
