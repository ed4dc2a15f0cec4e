import argparse
from dataclasses import replace

import numpy as np
import pytest

import tnmlip
from tnmlip.cli import options
from tnmlip.data.magnitudes import suspect_units
from tnmlip.data.stresses import stress_fault


def scaled(frames, factor):
    return [replace(frame, virial=factor * frame.virial) for frame in frames]


@pytest.mark.parametrize(
    ("factor", "cause"), [(-1, "opposite sign"), (160.2, "(GPa?)"), (-1602, "opposite sign and are about")]
)
def test_another_sign_or_unit(alloys, factor, cause):
    assert cause in stress_fault(scaled(alloys, factor))


def test_one_frame_sways_nothing(alloys):
    assert not stress_fault([*alloys[1:], *scaled(alloys[:1], -1000)])
    assert not stress_fault([*alloys[2:6], *50 * scaled(alloys[:2], -1)])
    assert "opposite sign" in stress_fault([*scaled(alloys[1:], -1), *scaled(alloys[:1], 1000)])


@pytest.mark.parametrize(("mixed", "mended"), [("xy,xz,yz", "xy,xz,yz"), ("yz,xz,xy", "xz,xy,yz")])
def test_mixed_shears_stop_a_fit_and_the_advice_mends_their_file_alone(alloys, tmp_path, mixed, mended):
    paths = [tmp_path / "good.xyz", tmp_path / "bad.xyz"]
    tnmlip.write(paths[0], alloys)
    tnmlip.write(paths[1], tnmlip.read(alloys, shear_order=mixed))
    with pytest.raises(tnmlip.InputError, match=rf"--shear-order \S*bad.xyz={mended}\. .*--trust-units"):
        tnmlip.fit(paths, untested=True)
    data = tnmlip.read(tmp_path, shear_order=f"{paths[1]}={mended}")
    assert np.allclose([frame.virial for frame in data], 2 * [frame.virial for frame in alloys])
    for rule, cause in [(mended, "would alter all 2 files"), (f"absent.xyz={mended}", "no file absent.xyz")]:
        with pytest.raises(tnmlip.InputError, match=cause):
            tnmlip.read(paths, shear_order=rule)


def test_an_order_without_its_file_does_not_reach_a_second_one(alloys, tmp_path):
    options.add_reading(parser := argparse.ArgumentParser())
    arguments = parser.parse_args(["--shear-order", "xy,xz,yz"])
    tnmlip.write(tmp_path / "train.xyz", alloys[:1])
    options.read_data(arguments, [str(tmp_path / "train.xyz")])
    with pytest.raises(tnmlip.InputError, match="FILE=xy,xz,yz"):
        options.read_data(arguments, ["valid.xyz"])


def test_files_of_one_frame_are_judged_together(alloys, tmp_path):
    for index, frame in enumerate(scaled(alloys, -1)):
        tnmlip.write(tmp_path / f"{index}.xyz", frame)
    assert "opposite sign" in suspect_units(data := tnmlip.read(tmp_path))[0]
    assert not suspect_units(data, stresses=False)


@pytest.mark.parametrize("name", ["monbtaw/train100", "vconi/train", "mosi2n4/train"])
def test_public_sets(public_data, name):
    data = tnmlip.read(public_data / f"{name}.extxyz.gz")
    assert not stress_fault(data)
    assert "opposite sign" in stress_fault(scaled(data, -1))


def test_nearly_relaxed_crystals_are_not_misjudged(public_data):
    assert not stress_fault(tnmlip.read(public_data / "vconi/train.extxyz.gz")[129:149])
