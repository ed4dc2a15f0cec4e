"""A file that was cut short gives whole and unchanged frames, or a refusal."""

import warnings

import ase.io
import numpy as np
import pytest
from ase.units import Bohr, Hartree

from tnmlip import InputError, TnmlipWarning, read, write

OF_RAW = ["outcar", "vasprun", "ml_ab", "fitsnap", "mlip4"]
OF_PROGRAMS = ["espresso", "aims", "castep", "castep_md", "gaussian", "orca", "dump"]
OF_CP2K = ["run.log", "alloy-pos-1.xyz", "alloy-frc-1.xyz", "alloy-1.cell"]
OTHERS = ["hybrid", "aims_md", "bfgs", "n2p2", "npt.log", "a.cfg", "a.extxyz", "a.json", "ase.xyz", "XDATCAR"]


@pytest.fixture
def sample(raw, programs, folder_of, tmp_path, request):
    """The file to cut, and the one to read."""
    name = request.param
    path = tmp_path / name
    if name in OF_CP2K:
        return folder_of(raw.cp2k_run()) / name, tmp_path / "alloy-pos-1.xyz"
    if name == "npt.log":
        return folder_of(programs.cp2k()) / "run.log", tmp_path / "run.log"
    if name.startswith("a."):
        write(path, programs.BREATHING)
    elif name in ("ase.xyz", "XDATCAR"):
        ase.io.write(path, read(programs.CRYSTAL).to_atoms())
    else:
        writers = {
            "hybrid": lambda: programs.espresso(scf=programs.espresso_hybrid),
            "aims_md": lambda: programs.aims(is_md=True),
            "bfgs": lambda: programs.castep(is_bfgs=True, dispersion=-1.0),
            "n2p2": lambda: raw.n2p2(Hartree, Bohr),
        }
        path.write_text((writers.get(name) or getattr(raw if name in OF_RAW else programs, name))())
    return path, path


@pytest.mark.parametrize("sample", OF_RAW + OF_PROGRAMS + OF_CP2K + OTHERS, indirect=True)
def test_a_hundred_cuts(sample, assert_same):
    path, source = sample
    content = path.read_bytes()
    with warnings.catch_warnings(action="ignore", category=TnmlipWarning):
        whole = read(source)
        anywhere = np.random.default_rng(0).integers(len(content), size=100)
        start = 40 if path.name == "run.log" else 0  # without its first line, a log counts as missing
        for size in {max(size, start) for size in [*anywhere, *range(len(content) - 12, len(content))]}:
            path.write_bytes(content[:size])
            try:
                frames = read(source)
            except InputError:
                continue
            assert_same(frames, whole[: len(frames)])


def test_a_record_of_n2p2_without_its_end_is_left_out_with_a_warning(raw, read_text):
    text = raw.n2p2()
    with pytest.warns(TnmlipWarning, match="truncated"):
        assert len(read_text(text[: text.rindex("atom")], energy_unit="eV", length_unit="angstrom")) == 1


def test_a_whole_file_needs_no_line_break_at_its_end(programs, tmp_path, read_text, assert_same):
    write(tmp_path / "ours.xyz", programs.CRYSTAL)
    ase.io.write(tmp_path / "ase.xyz", read(programs.CRYSTAL).to_atoms())
    texts = [path.read_text() for path in tmp_path.iterdir()]
    for text in [*texts, programs.dump(), programs.espresso(), programs.orca()]:
        assert_same(read_text(text.rstrip()), read_text(text))
