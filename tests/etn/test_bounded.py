"""The default model: an ETN that cannot predict anything absurd."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from hypothesis import given
from hypothesis import strategies as st

import tnmlip
from tnmlip.data import Dataset, frame_from_atoms, type_table
from tnmlip.data.emt import emt_alloys
from tnmlip.data.zbl import zbl_constants, zbl_energy
from tnmlip.engine import Wall
from tnmlip.model.factors import Factors
from tnmlip.testing import check_adapter
from tnmlip_etn.sizes import cutoff_for

FIXTURES = Path(__file__).parents[1] / "fixtures"
TINY = {"size": "small", "channels": (2, 1, 1), "radial_basis_size": 5, "neurons": 2}


@pytest.fixture(scope="module")
def data():
    return emt_alloys(24, ["Cu", "Au"])[::-1]  # the frame with the closest atoms is then fitted


@pytest.fixture(scope="module")
def fitted(data):
    return tnmlip.fit(data[:18], valid=data[18:], max_iter=6)


def test_the_plain_fit_is_a_safe_and_accurate_small_etn(fitted):
    assert (fitted.model.recipe["potential"], fitted.model.recipe["size"]) == ("etn", "small")
    assert fitted.stability.is_safe
    assert fitted.valid.force_rmse < 0.03


@pytest.mark.parametrize("options", [{"level": 6}, {"min_dist": 1.5}, {"prior": "off"}, {"potential": "mtp"}])
def test_an_mtps_options_and_the_papers_plain_fit_give_an_mtp(data, options):
    assert tnmlip.fit(data[:4], max_iter=0, **options).model.potential.name == "mtp"


def test_a_bare_etn_is_the_published_form(data):
    assert "core1" in tnmlip.fit(data[:4], potential="etn", prior="off", max_iter=0).model.arrays


def test_its_export_as_mtp_says_how_to_get_one(fitted, tmp_path):
    with pytest.raises(tnmlip.InputError, match="--potential mtp"):
        fitted.model.export(tmp_path / "a.mtp")


@pytest.mark.parametrize("depth", [3, 4])
def test_it_keeps_the_contract(depth):
    assert check_adapter("etn", options=TINY | {"depth": depth}, max_examples=3)


def test_the_bounds_change_nothing_on_the_data(fitted, data):
    lifted = tnmlip.Model(fitted.model.potential.without_bounds(), fitted.model.factors)
    assert lifted.evaluate(fitted.model.predict(data[:18])).loss == pytest.approx(0, abs=1e-18)


def test_the_bounds_leave_room_for_new_frames_however_widely_site_energies_spread(fitted, data):
    lifted = fitted.model.potential.without_bounds()
    arrays = {**fitted.model.arrays, "weights": 1000 * fitted.model.arrays["weights"]}
    free, bounded = (
        tnmlip.Model(each, Factors.dense(each, arrays)) for each in (lifted, lifted.with_bounds(arrays, data))
    )
    shaken = data.unlabelled().to_atoms()
    for atoms in shaken:
        atoms.rattle(0.003)
    assert bounded.evaluate(free.predict(shaken)).force_rmse == pytest.approx(0, abs=1e-9)


@given(st.integers(0, 2**32), st.floats(2.5, 8))
def test_however_atoms_are_heaped_up_no_site_lies_in_a_hole_and_forces_are_slopes(fitted, data, seed, side):
    """Even with its weights turned around, which makes the readout plunge wherever it should rise."""
    model, rng = fitted.model, np.random.default_rng(seed)
    arrays = {**model.arrays, "weights": -model.arrays["weights"]}
    plunging = tnmlip.Model(model.potential, Factors.dense(model.potential, arrays))
    atoms = Atoms(
        rng.choice(model.species, 30), rng.uniform(0, side, (30, 3)), calculator=plunging.calculator()
    )
    types = type_table(model.species)[atoms.numbers]
    walls = model.potential.wall.shares(frame_from_atoms(atoms))[1]
    lowest = model.potential.bounds[types, 0] + arrays["species"][types] + walls - 0.5
    assert (atoms.get_potential_energies() > lowest).all()
    step, forces, energies = 1e-6 * rng.normal(size=(30, 3)), atoms.get_forces(), []
    for move in (step, -2 * step):
        atoms.positions += move
        energies.append(atoms.get_potential_energy())
    assert (energies[1] - energies[0]) / 2 == pytest.approx(np.vdot(forces, step), rel=1e-4, abs=1e-9)


def test_crushed_crystals_lie_ever_higher(fitted):
    cells = [bulk("Cu", a=3.6 * share ** (1 / 3)) for share in (1, 0.6, 0.4, 0.2, 0.1)]
    assert np.diff([frame.energy for frame in fitted.model.predict(cells)]).min() > 0.5


def test_the_wall_is_zbl_to_two_percent_and_a_planted_one_is_recovered(data):
    planted = Wall(data.species, 50.0, np.tile([1.0, 0.0], (2, 2, 1)))
    for distance in np.linspace(0.1, 2, 9):
        dimer = frame_from_atoms(Atoms("CuAu", [[0, 0, 0], [distance, 0, 0]]))
        assert planted.shares(dimer)[1].sum() == pytest.approx(
            zbl_energy(distance, *zbl_constants(29, 79)), rel=0.02
        )

    model = tnmlip.fit(data[:4], cutoff=5.0, max_iter=0, **TINY).model
    model.potential.wall.factors[:] = factors = [[[0.5, 1.0], [0.7, 1.5]], [[0.7, 1.5], [0.9, 2.0]]]
    bare = model.potential.from_settings(model.species, model.potential.without_bounds().settings())
    labelled = tnmlip.Model(bare, model.factors.with_vector(0 * model.parameters)).predict(
        emt_alloys(48, data.species)
    )
    assert Wall.fit(labelled, 5.0).factors == pytest.approx(np.array(factors), rel=0.01)


def test_the_cutoff_follows_the_data():
    crystals = [bulk("Cu"), bulk("Mo"), bulk("K"), molecule("H2O")]
    assert [cutoff_for(Dataset([frame_from_atoms(each)])) for each in crystals] == [4.1, 5.0, 7.0, 5.0]


def test_it_keeps_its_wall_and_bounds_when_stored_compressed_pruned_and_fine_tuned(fitted, data, tmp_path):
    brief, crushed = {"max_iter": 1, "prior": "off"}, bulk("Au", a=2.2)
    for model in (
        tnmlip.compress(fitted.model, data[:18], rank=2, **brief).model,
        tnmlip.prune(fitted.model, data[:18], speedup=1.1, **brief).model,
        tnmlip.fit(data[:2], start=fitted.model, **brief).model,
    ):
        model.save(tmp_path / "a.tnmlip")
        again = tnmlip.load(tmp_path / "a.tnmlip")
        assert again.predict(crushed)[0].energy == model.predict(crushed)[0].energy > 50
        assert (again.potential.bounds[:, 0] <= fitted.model.potential.bounds[:, 0]).all()


def test_many_elements_get_a_low_rank_unless_dense_is_asked_for():
    data, brief = emt_alloys(12, ["Al", "Ni", "Cu", "Pd", "Ag", "Pt", "Au"]), {"prior": 1.0, "max_iter": 0}
    assert tnmlip.fit(data, **brief).model.counts.total <= 3000
    assert tnmlip.fit(data, method="dense", **brief).model.counts.total > 5000


@pytest.mark.parametrize("name", ["readout", "bounded"])
def test_stored_etns_predict_what_they_did(name):
    (frame,) = tnmlip.load(FIXTURES / "etn" / f"{name}.tnmlip").predict(
        FIXTURES / "format4" / "crushed.extxyz"
    )
    expected = json.loads((FIXTURES / "etn" / "expected.json").read_text())[name]
    assert [frame.energy, *frame.forces[0]] == pytest.approx(expected, rel=1e-9)
