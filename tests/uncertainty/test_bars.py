import json
import warnings
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from scipy.stats import spearmanr

import tnmlip
from tnmlip.cli import main
from tnmlip.crystals.bars import _FACTOR
from tnmlip.crystals.properties import MEASURES
from tnmlip.crystals.table import property_table
from tnmlip.data.emt import emt_alloys
from tnmlip.model import archive
from tnmlip.model.committee import NUDGE, spreads
from tnmlip.model.factors import Factors
from tnmlip.model.metrics import beside_bars, coverage, offset_free_energy_rmse

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = {"max_iter": 3, "untested": True}


@pytest.fixture(scope="module")
def unseen():
    return emt_alloys(70, ["Ni", "Cu", "Au"])[30:]


def assert_honest(model, frames):
    rows = beside_bars(frames, model.predict(frames), model.error_bars(frames))
    assert 0.75 < coverage(rows)["force_coverage"] < 0.98
    assert spearmanr(*rows["force"].T)[0] > 0.3


def test_bars_cover_most_errors_on_unseen_frames_and_rise_with_them(model, unseen):
    assert_honest(model, unseen)


def test_compress_prune_and_start_renew_them(model, alloys, unseen):
    for result in (
        tnmlip.compress(model, alloys, method="r-tf", keep=0.3, **QUICK),
        tnmlip.prune(model, alloys, speedup=1.1, **QUICK),
        tnmlip.fit(alloys, start=model, **QUICK),
    ):
        assert result.model.committee.force != model.committee.force
        assert_honest(result.model, unseen)


def test_a_student_is_no_surer_than_its_teacher(model, alloys):
    bare, keywords = alloys[:12].unlabelled(), {"method": "mf", "rank": 2, **QUICK}
    assert tnmlip.compress(model, bare, **keywords).model.committee.usual > 0.9 * model.committee.usual
    teacher = tnmlip.Model(model.potential, model.factors)
    assert tnmlip.compress(teacher, bare, **keywords).model.committee is None


@pytest.mark.parametrize("options", [{"prior": "off", "max_iter": 2}, {"max_iter": 0}])
def test_a_plain_fit_has_none_and_says_how_to_get_them(alloys, options):
    model = tnmlip.fit(alloys[:8], level=6, **options).model
    with pytest.raises(PropertyNotImplementedError, match="--calibrate"):
        model.calculator().get_property("force_errors", alloys.to_atoms()[0])
    with pytest.raises(tnmlip.InputError, match="no error bars"):
        model.error_bars(alloys)


def test_a_model_that_is_too_large_to_vary_whole_varies_its_linear_blocks(alloys, unseen, monkeypatch):
    monkeypatch.setattr("tnmlip.training.search.budget.LARGEST_MATRIX", 50)
    model = tnmlip.fit(alloys, level=8, prior=0.01, max_iter=20, untested=True, guard="off").model
    assert "radial" not in model.committee.changes
    assert_honest(model, unseen)


def test_the_calculator_gives_the_spread_of_the_members_and_pays_only_when_asked(model, alloys, monkeypatch):
    atoms, calculator, committee = alloys.to_atoms()[3], deepcopy(model.calculator()), model.committee
    batch = model.potential.prepare([alloys[3]])
    own, *others = (
        model.potential.predict(each, batch) for each in (model.arrays, *committee.members(model.factors))
    )
    (energy,), forces = spreads(own, others)
    expected = committee.scaled(energy, forces)
    assert calculator.get_property("force_errors", atoms) == pytest.approx(expected.forces, rel=1e-6)
    assert calculator.get_property("energy_error", atoms) == pytest.approx(expected.energy, rel=1e-6)
    monkeypatch.setattr("tnmlip.model.calculator.Predictor.members", None)
    atoms.rattle(0.001)
    calculator.get_forces(atoms)
    assert "force_errors" not in calculator.results


def test_the_calculator_says_once_that_it_is_far_outside_the_data(model, alloys):
    atoms, calculator = alloys.to_atoms()[0], model.calculator()
    calculator.get_forces(atoms)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(3):
            atoms.set_cell(0.85 * atoms.cell, scale_atoms=True)
            calculator.get_forces(atoms)
        calculator.get_property("force_errors", atoms)
    assert [str(each.message)[:33] for each in caught] == ["the model is far outside its data"]


def test_the_file_of_version_5_opens_with_its_bars():
    expected = json.loads((FIXTURES / "format5" / "expected.json").read_text())
    for name, (energy, forces) in expected.items():
        (bars,) = tnmlip.load(FIXTURES / "format5" / name).error_bars(
            FIXTURES / "format1" / "structure.extxyz"
        )
        assert (bars.energy, *bars.forces) == pytest.approx([energy, *forces], rel=1e-6)


@pytest.mark.parametrize("damage", ["shape", "nan", "missing", "negative"])
def test_a_damaged_committee_is_refused(model, tmp_path, damage):
    model.save(path := tmp_path / "a.tnmlip")
    manifest, arrays = archive.unpack(path.read_bytes(), "")
    assert manifest["version"] == 5
    if damage == "negative":
        manifest["bars"]["force"][0] = -1
    elif damage == "missing":
        arrays = {name: each for name, each in arrays.items() if "committee" not in name}
    else:
        arrays["committee/0"] = (
            arrays["committee/0"][:, 1:] if damage == "shape" else np.nan * arrays["committee/0"]
        )
    path.write_bytes(archive.pack(manifest, arrays))
    with pytest.raises(tnmlip.InputError, match="field bars"):
        tnmlip.load(path)


def test_a_foreign_model_gets_bars_from_frames(model, unseen, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.export("a.mtp")
    tnmlip.write("some.extxyz", unseen[:20])
    tnmlip.write("others.extxyz", unseen[20:])
    words = ["grade", "a.mtp", "some.extxyz", "--species", ",".join(model.species)]
    assert main(words) == 2
    assert "--calibrate" in capsys.readouterr().err
    assert main([*words, "--calibrate", "b.tnmlip", "-o", "bars.extxyz"]) == 0
    assert_honest(calibrated := tnmlip.load("b.tnmlip"), unseen[20:])
    (bars,), atoms = calibrated.error_bars(unseen[0]), ase.io.read("bars.extxyz", 0)
    assert (atoms.info["energy_error"], *atoms.arrays["force_error"]) == pytest.approx(
        [bars.energy, *bars.forces]
    )
    capsys.readouterr()
    assert main(["evaluate", "b.tnmlip", "others.extxyz", "--json"]) == 0
    assert 0.75 < json.loads(capsys.readouterr().out)["force_coverage"] < 0.98


def test_the_energy_error_without_offsets_ignores_each_elements_constant(alloys):
    moved = [replace(frame, energy=frame.energy + 0.01 * frame.numbers.sum()) for frame in alloys]
    assert offset_free_energy_rmse(alloys, moved) == pytest.approx(0, abs=1e-12)
    moved[0] = replace(moved[0], energy=moved[0].energy + 0.1 * len(moved[0]))
    assert offset_free_energy_rmse(alloys, moved) == pytest.approx(0.1 / len(alloys) ** 0.5, rel=0.2)
    assert offset_free_energy_rmse(alloys[:1], moved[:1]) is None


def test_a_propertys_bar_is_what_a_member_finds_when_it_relaxes_everything(model, monkeypatch):
    for name in set(MEASURES) - {"bulk_modulus", "vacancies"}:
        monkeypatch.delitem(MEASURES, name)
    one = replace(
        model.committee, changes={name: each[:1] / 4 for name, each in model.committee.changes.items()}
    )
    found = tnmlip.properties(tnmlip.Model(model.potential, model.factors, committee=one), bulk("Cu"))
    (member,), own = one.members(model.factors), model.arrays
    blocks = {name: each + (member[name] - each) * one.force.multiple / NUDGE for name, each in own.items()}
    other = tnmlip.properties(
        tnmlip.Model(model.potential, Factors.dense(model.potential, blocks)), bulk("Cu")
    )
    changes = [other.bulk_modulus - found.bulk_modulus, other.vacancies["Cu"] - found.vacancies["Cu"]]
    bars = [found.errors["bulk_modulus"], found.errors["vacancies"]["Cu"]]
    assert bars == pytest.approx(_FACTOR * np.abs(changes), rel=0.15)
    assert all(" ± " in row[1] for row in property_table(found)[1])
