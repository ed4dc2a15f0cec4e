import json
from dataclasses import replace

import numpy as np
import pytest
from ase.calculators.emt import EMT

import tnmlip
from tnmlip.cli import main
from tnmlip.data.emt import emt_alloys

SMALL = {"level": 8, "prior": 0.01, "max_iter": 6, "untested": True, "guard": "off"}


@pytest.fixture(scope="module")
def frames():
    return list(emt_alloys(44, ["Cu", "Au"]))


@pytest.fixture(scope="module")
def clean(frames):
    return tnmlip.fit(frames, **SMALL)


def test_wrong_labels_are_left_out_and_named(frames, clean, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    spoilt, flipped = list(frames), 29
    for index, error in ((4, 3.0), (20, -3.0)):
        spoilt[index] = replace(frames[index], energy=frames[index].energy + error)
    spoilt[flipped] = replace(spoilt[flipped], forces=-frames[flipped].forces)
    tnmlip.write("data.extxyz", spoilt)
    flags = ["--level", "8", "--prior", "0.01", "--max-iter", "6", "--untested", "--guard", "off", "--json"]
    assert main(["fit", "data.extxyz", "-o", "a.tnmlip", *flags]) == 0
    output = capsys.readouterr()
    doubted = {(each["frame"], each["label"]) for each in json.loads(output.out)["doubted"]}
    assert doubted == {(5, "energy"), (21, "energy"), (flipped + 1, "forces")}
    assert "the energy of data.extxyz, frame 5" in output.err
    assert clean.summary()["doubted"] == []
    assert tnmlip.load("a.tnmlip").evaluate(frames).loss < 1.25 * clean.train.loss
    assert main(["inspect", "a.tnmlip"]) == 0
    assert "data.extxyz, frame 21" in capsys.readouterr().out
    assert tnmlip.fit(spoilt, trust_labels=True, **SMALL).model.evaluate(frames).loss > 3 * clean.train.loss


def test_frames_that_are_merely_hard_are_kept(frames):
    hard = tnmlip.read(frames[:2]).unlabelled().to_atoms()
    hard[0].set_cell(0.88 * hard[0].cell, scale_atoms=True)
    hard[1].center(vacuum=5, axis=2)
    for atoms in hard:
        atoms.rattle(0.15)
        atoms.calc = EMT()
        atoms.get_forces()
    assert tnmlip.fit([*frames, *hard], **SMALL).summary()["doubted"] == []


def test_right_energies_that_few_frames_share_are_kept(public_data):
    """Each binary alloy has about ten frames here, and the fit stops short of its minimum."""
    result = tnmlip.fit(public_data / "monbtaw/train100.extxyz.gz", level=14, seed=2, untested=True)
    assert result.summary()["doubted"] == []


@pytest.mark.parametrize("odd", [slice(0, 10), slice(10, None)])
def test_a_file_with_other_constants_is_shifted_to_the_largest(frames, clean, odd):
    def offset(frame):
        return 0.1 * (frame.numbers == 29).sum() - 0.2 * (frame.numbers == 79).sum()

    data = [replace(frame, origin=f"{'ab'[n >= 10]}.xyz, frame {n + 1}") for n, frame in enumerate(frames)]
    data[odd] = [replace(frame, energy=frame.energy + offset(frame)) for frame in data[odd]]
    with pytest.warns(tnmlip.TnmlipWarning, match=r"a\.xyz: its energies have another zero"):
        result = tnmlip.fit(data, **SMALL)
    sign = 1 if odd.start else -1
    assert result.summary()["shifted"] == {
        "a.xyz": pytest.approx({"Cu": 0.1 * sign, "Au": -0.2 * sign}, abs=0.01)
    }
    assert result.train.energy_rmse < 1.2 * clean.train.energy_rmse


def test_forces_alone_draw_a_word_and_an_infinite_bar_on_energies(frames):
    with pytest.warns(tnmlip.TnmlipWarning, match="no frame has an energy"):
        model = tnmlip.fit([replace(frame, energy=None) for frame in frames[:12]], **SMALL).model
    (bars,) = model.error_bars(frames[20])
    assert bars.energy == np.inf
    assert np.isfinite(bars.forces).all()


def test_a_rare_element_draws_a_word(frames, alloys):
    ternary = [frame for frame in alloys if len(set(frame.numbers)) == 3]
    with pytest.warns(tnmlip.TnmlipWarning, match=r"only very few have some elements \(Ni is in 2\)"):
        tnmlip.fit([*frames, *ternary[:2]], **SMALL)


@pytest.mark.parametrize(("weight", "beginnings"), [(1.0, 2), (1e-5, 1)])
def test_a_fit_begins_again_only_if_the_wrong_label_has_bent_it(frames, weight, beginnings):
    spoilt, stages = [*frames[:-1], replace(frames[-1], energy=frames[-1].energy + 3)], []
    with pytest.warns(tnmlip.TnmlipWarning, match="left out"):
        result = tnmlip.fit(spoilt, energy_weight=weight, callback=stages.append, **SMALL)
    assert [each["frame"] for each in result.summary()["doubted"]] == [len(frames)]
    assert sum((each.stage, each.iteration) == ("first steps", 0) for each in stages) == beginnings
