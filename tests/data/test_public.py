"""Files that other people wrote."""

import gzip
import io

import ase.io
import numpy as np
import pytest

from tnmlip.data import read
from tnmlip.data.summary import summarize
from tnmlip.errors import InputError

SPECIES = "Cu,Pd,Ag,Au,Ni,Pt"


def test_every_cfg_of_mlip_reads(public_data):
    paths = list((public_data / "cfg").glob("*.cfg"))
    assert paths
    for path in paths:
        assert len(read(path, SPECIES, cfg_stress="plus")) == path.read_text().count("BEGIN_CFG")
    assert read(public_data / "cfg/60small_cfgs_2type.cfg").species == ("Cu", "Pd")


def test_the_order_of_columns_does_not_matter(public_data, assert_same):
    data = read(public_data / "cfg/all_identical1.cfg", SPECIES)
    assert_same(data, 4 * [data[0]])


@pytest.mark.parametrize(("name", "line"), [(1, 137), (3, 8), (4, 8), (6, 11), (8, 10)])
def test_malformed_cfg_files_are_refused_with_their_line(public_data, name, line):
    with pytest.raises(InputError, match=rf"{name}\.cfg, frame 1 \(line {line}\)"):
        read(public_data / f"cfg/malformed/{name}.cfg", SPECIES)


@pytest.mark.parametrize(
    "name", ["monbtaw/train100.extxyz.gz", "kcl-thcl4/test.xyz.gz", "hea25/sample.xyz.gz"]
)
def test_extxyz_agrees_with_ase(public_data, name):
    text = gzip.decompress((public_data / name).read_bytes()).decode()
    structures = ase.io.read(io.StringIO(text), ":", format="extxyz")
    for frame, atoms in zip(read(public_data / name), structures, strict=True):
        assert frame.energy == atoms.get_potential_energy()
        assert np.array_equal(frame.numbers, atoms.numbers)
        assert np.array_equal(frame.cell, atoms.cell)
        assert np.array_equal(frame.positions, atoms.positions)
        assert np.array_equal(frame.forces, atoms.get_forces())
        np.testing.assert_allclose(-frame.virial / frame.volume, atoms.get_stress(voigt=False), rtol=1e-14)


def test_json_agrees_with_the_extxyz_made_from_it(public_data, assert_same):
    surfaces = read(public_data / "monbtaw/Mo_Surface.json")
    alloy = read([public_data / f"monbtaw/{name}.extxyz.gz" for name in ("train", "valid")])
    by_energy = {frame.energy: frame for frame in alloy}
    assert len(surfaces) == 11
    assert_same(surfaces, [by_energy[frame.energy] for frame in surfaces], atol=1e-8, virial_rtol=1e-7)


def test_a_trajectory_with_labels_in_two_places_and_weights(public_data):
    data = read(public_data / "oxalic-acid/beta.traj")
    assert sum(frame.virial is not None for frame in data) == 174
    assert sum(frame.weights == (1, 1, 0) for frame in data) == 10


def test_the_frames_that_two_files_share_are_found(public_data):
    data = read(sorted((public_data / "3bpa").glob("train_*.gz")))
    assert len(summarize(data).duplicates) == 31
