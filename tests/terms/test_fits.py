import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from ase import units
from ase.build import bulk

import tnmlip
from tnmlip.cli import main
from tnmlip.data import Dataset
from tnmlip.terms import Dispersion
from tnmlip.terms.ewald import COULOMB

SMALL = {"level": 6, "cutoff": 4.5, "max_iter": 6, "untested": True}


def test_a_fit_finds_the_charges_of_rigid_ions_and_their_lo_frequency(charged):
    pytest.importorskip("phonopy")
    assert charged.charges == pytest.approx({"Na": 0.8, "Cl": -0.8}, rel=0.01)
    crystal = bulk("NaCl", "rocksalt", a=5.7)
    found = tnmlip.properties(charged, crystal)
    transverse = found.phonons.frequencies[0, 3]
    field = 4 * np.pi * COULOMB * 0.8**2 / (2 * found.volume) * (1 / crystal.get_masses()).sum()
    longitudinal = np.sqrt(transverse**2 + field * (1e-12 * units.s / (2 * np.pi)) ** 2)
    assert transverse + found.summary()["lo_to_splitting"] == pytest.approx(longitudinal, rel=0.01)
    assert found.phonons.frequencies[0, 5] == pytest.approx(longitudinal, rel=0.01)


def test_the_loss_has_its_gradient(charged, salt):
    objective, rng = charged.objective(salt[:3]), np.random.default_rng(0)
    point, step = 1.05 * charged.parameters, 1e-6 * rng.normal(size=len(charged.parameters))
    for change in (step, step * (np.arange(len(step)) >= len(step) - 2)):
        slope = (objective.loss(point + change) - objective.loss(point - change)) / 2
        assert objective.loss_and_gradient(point)[1] @ change == pytest.approx(slope, rel=1e-5)


def test_files_copies_and_the_calculator_keep_the_charges(charged, salt, tmp_path):
    charged.save(tmp_path / "salt.tnmlip")
    (expected,), (atoms,) = charged.predict(salt[:1]), salt[:1].unlabelled().to_atoms()
    for model in (tnmlip.load(tmp_path / "salt.tnmlip"), pickle.loads(pickle.dumps(charged))):
        atoms.calc = model.calculator()
        assert model.charges == charged.charges
        assert atoms.get_forces() == pytest.approx(expected.forces, abs=1e-9)
        assert atoms.get_potential_energies().sum() == pytest.approx(expected.energy)
        assert atoms.calc.get_property("force_errors", atoms) == pytest.approx(
            charged.local.error_bars(atoms)[0].forces
        )
    assert np.abs(charged.local.predict(atoms)[0].forces - expected.forces).max() > 0.01


def test_a_fit_without_charges_says_what_they_would_gain(salt, alloys):
    plain, better = (tnmlip.fit(salt, charges=each, **SMALL) for each in (None, "auto"))
    foretold = int(plain.advice.split("about ")[-1].split("%")[0]) / 100
    assert 0.3 < foretold < 1 - (better.train.loss / plain.train.loss) ** 0.5  # the prior makes it cautious
    assert "--charges" not in better.advice + tnmlip.fit(alloys[:10], **SMALL).advice


def test_given_charges_stay_and_no_foreign_format_takes_them(salt, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tnmlip.write("salt.extxyz", salt)
    line = "fit salt.extxyz --level 6 --max-iter 3 --untested -o salt.tnmlip --json --charges"
    assert main([*line.split(), "Na=0.8"]) == 2
    assert "Cl has none" in capsys.readouterr().err
    assert main([*line.split(), "Na=0.8,Cl=-0.8"]) == 0
    assert json.loads(capsys.readouterr().out)["charges"] == {"Na": 0.8, "Cl": -0.8}
    assert main(["export", "salt.tnmlip", "-o", "salt.mtp"]) == 2
    assert "cannot hold this model's charges" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change",
    [
        lambda model, data, **options: tnmlip.compress(model, data, **options),
        lambda model, data, **options: tnmlip.prune(model, data, speedup=1.1, **options),
        lambda model, data, **options: tnmlip.fit(data[:8], start=model, core="zbl", **options),
        lambda model, data, **options: tnmlip.fit(data, start=model.local, charges="auto", **options),
    ],
    ids=["compress", "prune", "start", "start without"],
)
def test_fits_that_start_from_a_model_have_charges(salt, change):
    model = tnmlip.fit(salt, charges="auto", **SMALL | {"level": 8}).model
    changed = change(model, salt, max_iter=4, untested=True).model
    assert changed.charges == pytest.approx(model.charges, rel=0.1)
    assert changed.committee is not None


def test_dispersion_is_subtracted_and_added_back_or_only_added(alloys, tmp_path):
    pytest.importorskip("dftd3")
    bare = Dataset([replace(frame, virial=None) for frame in alloys[:8]], alloys.species)
    terms = [Dispersion(bare.species, "pbe").at(np.zeros(0), frame) for frame in bare]
    included = [
        replace(frame, energy=frame.energy + term.energies[0], forces=frame.forces + term.forces)
        for frame, term in zip(bare, terms, strict=True)
    ]
    options = {"level": 6, "prior": "off", "max_iter": 3, "species": bare.species}
    plain = tnmlip.fit(bare, **options).model.predict(bare[:1])[0]
    for data, flag in ((included, "dispersion"), (bare, "add_dispersion")):
        tnmlip.fit(data, **options, **{flag: "PBE"}).model.save(tmp_path / "d3.tnmlip")
        model = tnmlip.load(tmp_path / "d3.tnmlip")
        assert model.predict(bare[:1])[0].forces == pytest.approx(plain.forces + terms[0].forces, abs=1e-5)
        again = tnmlip.fit(data, start=model, prior="off", max_iter=1).model
        assert again.dispersion == "pbe"
        assert again.evaluate(included).loss <= model.evaluate(included).loss
    with pytest.raises(tnmlip.InputError, match="no functional 'pbx'"):
        tnmlip.fit(bare, dispersion="pbx")


@pytest.mark.may_be_unsafe
def test_learn_takes_charges(charged, tmp_path, monkeypatch):
    monkeypatch.setattr("tnmlip.learning.exploring._STEPS", 60)
    options = {"temperature": 300, "labels": 18, "explore": "solid", "charges": "auto", **SMALL}
    crystal = bulk("NaCl", "rocksalt", a=5.7)
    result = tnmlip.learn(crystal, labeller=charged, output=tmp_path / "salt.tnmlip", **options)
    assert result.model.charges == pytest.approx(charged.charges, rel=0.1)
