"""How an installed LAMMPS was compiled. Its headers do not say, and a plugin must be compiled alike."""

import mmap
import re
from pathlib import Path

_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"
_LIBRARY_FOLDERS = (".", "lib", "lib64", "lib/*")  # under the prefix: a wheel's, CMake's two, and Debian's
_ERROR_FUNCTION = re.compile(rb"_ZN9LAMMPS_NS5Error3allERK(Ss|NSt)")
"""The linker's name of a function that takes a string. "Ss" is the string of GCC before version 5."""


def matching_flags(headers: Path) -> list[str]:
    """The compiler flags for the LAMMPS whose headers are in PREFIX/include/lammps. A source tree needs none."""
    headers = headers.resolve()
    if headers.parts[-2:] != ("include", "lammps"):
        return []
    settings, library = (
        _find(headers.parents[1], name) for name in ("pkgconfig/liblammps.pc", "liblammps.so*")
    )
    return (_definitions(settings) if settings else []) + (_string_flags(library) if library else [])


def _find(prefix: Path, name: str) -> Path | None:
    found = (path for folder in _LIBRARY_FOLDERS for path in sorted(prefix.glob(f"{folder}/{name}")))
    return next((path for path in found if path.is_file() and path.stat().st_size), None)


def _definitions(settings: Path) -> list[str]:
    """From pkg-config's file: the sizes of integers, and the version, which it has as 20230802 or 2025.7.22.4."""
    text = settings.read_text(errors="replace")
    flags = re.findall(r"-DLAMMPS_\w+", text)
    if found := re.search(r"^Version: *(\d{4})\.?(\d\d?)\.?(\d\d?)", text, re.MULTILINE):
        year, month, day = map(int, found.groups())
        flags.append(f'-DINSTALLED_VERSION="{day} {_MONTHS[3 * month - 3 : 3 * month]} {year}"')
    return flags


def _string_flags(library: Path) -> list[str]:
    """GCC has two layouts of `std::string`. The wheels of 2022 to 2024 use the old one."""
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        found = _ERROR_FUNCTION.search(content)
        return [f"-D_GLIBCXX_USE_CXX11_ABI={int(found[1] != b'Ss')}"] if found else []
