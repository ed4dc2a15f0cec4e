"""The plugin is compiled as its LAMMPS was, and never hides that it was not."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tnmlip.deploy.installation import matching_flags
from tnmlip.lammps import build_plugin

USE = "plugin load ./tnmlipplugin.so\nunits metal\npair_style tnmlip"


@pytest.fixture
def headers(tmp_path):
    """The wheel's headers, installed under the test's folder with nothing that tells their version."""
    wheel = Path(pytest.importorskip("lammps").__file__).parent
    return shutil.copytree(wheel / "include" / "lammps", tmp_path / "include" / "lammps")


def write_settings(folder, version, flags="-DLAMMPS_SMALLBIG"):
    (folder / "pkgconfig").mkdir(parents=True)
    (folder / "pkgconfig" / "liblammps.pc").write_text(
        f"Version: {version}\nCflags: -I${{includedir}} {flags}\n"
    )


def test_headers_of_another_version_are_an_error(headers, lammps, tmp_path):
    write_settings(tmp_path / "lib", "20230802")
    build_plugin(tmp_path, lammps_include=tmp_path)
    assert "compiled for LAMMPS 2 Aug 2023, but this is" in lammps.run(USE, fails=True)


def test_headers_of_another_update_are_an_error(headers, lammps, tmp_path):
    """An update of 22 Jul 2025 moved one of `Pair`'s fields, and kept the date."""
    text = (headers / "pair.h").read_text()
    (headers / "pair.h").write_text(text.replace("int single_enable;", "int added, single_enable;"))
    build_plugin(tmp_path, lammps_include=headers)
    assert "compiled for another update" in lammps.run(USE, fails=True)


def test_headers_without_a_version_do_not_claim_the_hosts(headers, lammps, plugin, tmp_path):
    (headers / "json_fwd.h").unlink(missing_ok=True)  # as in the first wheels of 2025
    build_plugin(tmp_path, lammps_include=headers)
    assert "compiled for LAMMPS version unknown" in lammps.run(USE)
    assert "compiled for" not in lammps.run(USE.replace("./tnmlipplugin.so", str(plugin)))


@pytest.mark.parametrize(
    ("folder", "version", "date"),
    [
        (".", "20220623", "23 Jun 2022"),
        ("lib64", "2025.7.22.4", "22 Jul 2025"),
        ("lib/x", "2025.12.1", "1 Dec 2025"),
    ],
)
def test_an_installation_tells_its_version_and_its_integers(tmp_path, folder, version, date):
    write_settings(tmp_path / folder, version, "-DLAMMPS_BIGBIG")
    assert matching_flags(tmp_path / "include" / "lammps") == [
        "-DLAMMPS_BIGBIG",
        f'-DINSTALLED_VERSION="{date}"',
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="is about GCC's standard library")
@pytest.mark.parametrize("flag", ["-D_GLIBCXX_USE_CXX11_ABI=0", "-D_GLIBCXX_USE_CXX11_ABI=1"])
def test_the_plugin_takes_the_strings_of_its_lammps(compilers, tmp_path, flag):
    source = """#include <string>
        namespace LAMMPS_NS {
        struct Error { void all(const std::string &, int, const std::string &); };
        void Error::all(const std::string &, int, const std::string &) {}
        }"""
    command = ["c++", flag, "-shared", "-fPIC", "-x", "c++", "-", "-o", tmp_path / "liblammps.so.0"]
    subprocess.run(command, input=source, text=True, check=True)
    assert matching_flags(tmp_path / "include" / "lammps") == [flag]
