import json
import zipfile
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.data import atomic_numbers
from hypothesis import given, settings
from hypothesis import strategies as st

import tnmlip
from tnmlip.adapter import find_adapter
from tnmlip.data import frame_from_atoms, neighbour_list, type_table
from tnmlip.data.zbl import zbl_constants, zbl_force
from tnmlip.engine import reference
from tnmlip.model.factors import Factors
from tnmlip.stability.core import _floors
from tnmlip.testing.strategies import seeds
from tnmlip.testing.structures import structures

QUICK = {"prior": 0.01, "max_iter": 4, "stress_weight": 0}


@pytest.fixture(scope="module", params=["mtp", "ace", "etn"])
def cored(request, alloys):
    options = find_adapter(request.param).check_options
    return tnmlip.fit(alloys, potential=request.param, core="zbl", untested=True, **options, **QUICK).model


def bare(model):
    return tnmlip.Model(model.potential.with_core(None), model.factors)


def squeezed():
    atoms, rng = bulk("Cu", a=3.3, cubic=True).repeat((2, 1, 1)), np.random.default_rng(0)
    atoms.symbols = rng.permutation(np.resize(["Ni", "Cu", "Au"], len(atoms)))
    atoms.rattle(0.25, rng=rng)
    return atoms


def test_it_changes_nothing_on_the_training_data(cored, alloys):
    for ours, theirs in zip(cored.predict(alloys), bare(cored).predict(alloys), strict=True):
        assert ours.energy == pytest.approx(theirs.energy, abs=1e-9)
        assert ours.forces == pytest.approx(theirs.forces, abs=1e-9)


def test_every_dimer_repels_without_a_jump_and_ends_as_zbl(cored):
    for first, second in combinations_with_replacement(range(3), 2):
        symbols, trusted = [cored.species[first], cored.species[second]], cored.potential.core[first, second]
        distances = np.r_[trusted + 1e-7, np.linspace(trusted - 1e-7, 0.3, 60)]
        dimers = [Atoms(symbols, [[0, 0, 0], [distance, 0, 0]]) for distance in distances]
        pushes = np.array([frame.forces[1, 0] for frame in cored.predict(dimers)])
        assert (pushes > 0).all()
        assert pushes[0] == pytest.approx(pushes[1], abs=1e-3)
        deep = distances < 0.79 * trusted
        constants = zbl_constants(*(atomic_numbers[each] for each in symbols))
        assert pushes[deep] == pytest.approx(zbl_force(distances[deep], *constants), rel=1e-5)


@settings(max_examples=10)
@given(
    frame=structures(["Ni", "Cu", "Au"], 5.0, ("molecule", "triclinic")),
    shrink=st.floats(0.4, 1),
    seed=seeds(),
)
def test_forces_are_slopes_however_far_any_structure_is_pushed_into_the_core(cored, frame, shrink, seed):
    step = 1e-6 * np.random.default_rng(seed).normal(size=frame.positions.shape)
    here, ahead, behind = cored.predict(
        [
            replace(frame, positions=shrink * frame.positions + k * step, cell=shrink * frame.cell)
            for k in (0, 1, -1)
        ]
    )
    noise = 1e-11 * (1 + abs(here.energy) + np.abs(here.forces).max())
    assert np.vdot(here.forces, step) == pytest.approx(
        (behind.energy - ahead.energy) / 2, rel=1e-5, abs=noise
    )


def test_inside_the_core_the_kernel_is_the_reference_and_forces_are_slopes(cored):
    atoms, potential = squeezed(), cored.potential
    frame = frame_from_atoms(atoms)
    (ours,), (without,) = cored.predict(atoms), bare(cored).predict(atoms)
    assert abs(ours.energy - without.energy) > 0.1
    types, pairs = type_table(cored.species)[frame.numbers], neighbour_list(frame, cored.cutoff)
    expected = reference.predict(potential.description, potential.flatten(cored.arrays), types, pairs)
    assert ours.forces == pytest.approx(expected.forces, abs=1e-8)
    step, moved = 1e-5 * np.random.default_rng(1).normal(size=(len(atoms), 3)), [atoms.copy(), atoms.copy()]
    moved[0].positions += step
    moved[1].positions -= step
    ahead, behind = cored.predict(moved)
    assert (behind.energy - ahead.energy) / 2 == pytest.approx(np.vdot(ours.forces, step), rel=1e-5)


def test_neighbours_at_equal_distances_are_not_counted_twice(cored):
    crystal = bulk("Cu", a=0.9 * np.sqrt(2) * cored.potential.core[1, 1], cubic=True)
    nudged = crystal.copy()
    nudged.rattle(1e-9)
    perfect, near = cored.predict([crystal, nudged])
    assert perfect.energy == pytest.approx(near.energy, abs=1e-5)


def test_only_a_core_needs_a_later_version_and_it_is_stored(cored, tmp_path):
    plain = tnmlip.Model(cored.potential, cored.factors)  # without error bars
    for version, model in ((1, bare(cored)), (2 if cored.potential.floors is None else 4, plain)):
        model.save(path := tmp_path / "a.tnmlip")
        assert json.loads(zipfile.Path(path, "manifest.json").read_text())["version"] == version
    assert tnmlip.load(path).predict(squeezed())[0].energy == cored.predict(squeezed())[0].energy


def test_an_export_keeps_the_core_or_says_that_it_cannot(cored, tmp_path):
    expected = cored.predict(squeezed())[0].forces
    if cored.potential.name == "ace":
        cored.export(tmp_path / "a.yace")
        again = tnmlip.load(tmp_path / "a.yace")
        assert again.predict(squeezed())[0].forces == pytest.approx(expected, abs=1e-8)
        with pytest.raises(tnmlip.InputError, match="core of its own"):
            tnmlip.fit(cored.predict(squeezed()), start=again, core="zbl", trust_units=True)
    else:
        with pytest.raises(tnmlip.InputError, match=r"cannot hold this model's ZBL core|no other program"):
            cored.export(tmp_path / "a.mtp")
        assert not (tmp_path / "a.mtp").exists()


def test_pace_agrees_inside_the_core(lammps_agrees, alloys):
    model = tnmlip.fit(alloys[:10], potential="ace", n_max=1, prior="off", max_iter=1).model
    lammps_agrees(tnmlip.Model(model.potential.with_core(np.array([[2.9, 3, 3.1]] * 3)), model.factors))


def test_the_core_stays_through_every_refit_unless_it_is_turned_off(model, alloys, tmp_path):
    quick = {"prior": "off", "max_iter": 1}
    cored = tnmlip.fit(alloys, start=model, core="zbl", **quick).model
    assert tnmlip.compress(cored, alloys, rank=2, **quick).model.potential.core is not None
    assert tnmlip.prune(cored, alloys, tolerance=1e3, **quick).model.potential.core is not None
    assert tnmlip.fit(alloys, start=cored, core="off", **quick).model.potential.core is None
    cored.export(tmp_path / "a.mtp", drop_core=True)
    assert tnmlip.load(tmp_path / "a.mtp").predict(squeezed())[0].energy == pytest.approx(
        bare(cored).predict(squeezed())[0].energy
    )


def test_a_crushed_cluster_has_no_hole(cored):
    if cored.potential.name == "ace":
        pytest.skip("PACE's core has no floor")
    rng, lowest = np.random.default_rng(0), cored.potential.floors[:, 0] + cored.arrays["species"] - 0.5
    for _ in range(20):
        atoms = Atoms(
            rng.choice(cored.species, 30),
            rng.uniform(0, 5, (30, 3)),
            calculator=tnmlip.Model(cored.potential, cored.factors).calculator(),
        )
        assert (atoms.get_potential_energies() > lowest[type_table(cored.species)[atoms.numbers]]).all()


def test_a_model_that_plunges_finds_no_plateau_under_its_core(model, alloys):
    """Its weights are turned around, so that squeezing only ever lowers the fitted energy."""
    arrays = {**model.arrays, "moments": -model.arrays["moments"]}
    potential = model.potential.with_core(model.distances)
    floors = _floors(model.potential, arrays, alloys)
    plunging = tnmlip.Model(potential.with_core(model.distances, floors), Factors.dense(potential, arrays))
    cells = [bulk("Cu", a=3.6 * share ** (1 / 3)) for share in np.linspace(0.55, 0.2, 15)]
    energies = [frame.energy for frame in plunging.predict(cells)]
    assert np.diff(energies).min() > 0.2
