import pickle

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

import tnmlip
from tnmlip.adapter import find_adapter
from tnmlip.data.emt import emt_alloys
from tnmlip.lowrank import Point
from tnmlip.model.factors import Factors
from tnmlip.model.grading.maxvol import BOUND, Rows, maxvol


@pytest.fixture(scope="module")
def active(model, alloys):
    return tnmlip.ActiveSet(model, alloys)


@pytest.fixture(scope="module")
def others():
    return emt_alloys(12, ["Ni", "Cu", "Au"], seed=5)


def squeezed(factor):
    atoms = bulk("Cu", a=3.6 * factor, cubic=True)
    atoms.rattle(0.02)
    return atoms


@given(st.integers(0, 1000), st.integers(1, 8), st.integers(1, 6))
def test_maxvol_bounds_every_row_however_the_matrix_is_cut(seed, width, cuts):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_cauchy(size=(40, width))
    parts = np.array_split(np.arange(40), cuts)
    chosen = maxvol(lambda: (Rows(matrix[part], part) for part in parts), width)
    assert np.array_equal(chosen.values, matrix[chosen.owners])
    assert np.abs(matrix @ np.linalg.inv(chosen.values)).max() <= BOUND + 1e-9


@pytest.mark.parametrize(
    ("potential", "method"), [("mtp", "dense"), ("mtp", "r-tf"), ("ace", "mf"), ("etn", "tucker")]
)
def test_the_training_set_does_not_extrapolate_but_a_squeezed_crystal_does(potential, method, alloys):
    options = {"guard": "off", "stress_weight": 0, **find_adapter(potential).check_options}
    model = tnmlip.fit(
        alloys, potential=potential, method=method, prior=0.01, max_iter=1, untested=True, **options
    ).model
    active = tnmlip.ActiveSet(model, alloys)
    assert 0.999 < active.grade(alloys).max() <= 1.01
    assert active.grade(squeezed(0.75))[0] > 10


def test_the_set_has_an_atom_for_each_degree_of_freedom(model, alloys):
    # At level 8 the weights can undo a change of scale of either radial function, and adding the first to the second.
    # A fitted point can be close to having one more such symmetry, so a generic one is taken.
    random = np.random.default_rng(0).normal(size=model.counts.total)
    counts, active = model.counts, tnmlip.ActiveSet(model.with_parameters(random), alloys)
    assert len(active) == counts.total - counts.radial_stored + counts.radial_free - 3


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_grades_do_not_depend_on_the_gauge(model, alloys, active, others, seed):
    rng, point = np.random.default_rng(seed), model.factors.points["radial"]
    gauge = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-2, 2, size=3)
    turned = Point(point.shape, (point.factors[0] @ gauge, point.factors[1] @ np.linalg.inv(gauge).T))
    same = tnmlip.Model(
        model.potential, Factors(model.factors.formats, {**model.factors.points, "radial": turned})
    )
    assert tnmlip.ActiveSet(same, alloys).grade(others) == pytest.approx(active.grade(others), rel=1e-6)


def test_an_unseen_element_is_not_hidden_by_the_range(model):
    binary = tnmlip.Dataset(emt_alloys(30, ["Ni", "Cu"]), model.species)
    active, atoms = tnmlip.ActiveSet(model, binary), binary[:1].to_atoms()[0].repeat(3)
    atoms.symbols[0] = "Au"
    (grades,) = active.site_grades(atoms)
    assert grades[0] > 1e3
    assert grades[atoms.get_distances(0, range(len(atoms)), mic=True) > model.cutoff].max() <= 1.01


def test_the_calculator_reports_and_stops(model, active):
    atoms = squeezed(1.0)
    atoms.calc = active.calculator(threshold=1e3)
    assert atoms.get_forces() == pytest.approx(model.predict(atoms.copy())[0].forces)
    assert atoms.calc.results["grades"] == pytest.approx(active.site_grades(atoms.copy())[0])
    atoms.set_cell(0.6 * atoms.cell, scale_atoms=True)
    with pytest.raises(tnmlip.ExtrapolationError, match="above the threshold 1000") as caught:
        atoms.get_forces()
    assert caught.value.atoms == atoms
    assert (
        pickle.loads(pickle.dumps(caught.value)).grade == caught.value.grade > 1e3
    )  # as a process pool would


def test_an_interval_skips_steps(active):
    atoms, graded = squeezed(1.0), []
    atoms.calc = active.calculator(interval=3)
    for _ in range(4):
        atoms.positions[0] += 0.01
        atoms.get_forces()
        graded.append("grade" in atoms.calc.results)
    assert graded == [True, False, False, True]
    with pytest.raises(tnmlip.InputError, match="threshold"):
        active.calculator(threshold=0.5)
