import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.singlepoint import SinglePointCalculator

import tnmlip
from tnmlip.engine import trajectory
from tnmlip.engine.codegen.compiler import native_width

pytestmark = pytest.mark.filterwarnings("ignore:the model is far outside its data")


@pytest.fixture
def atoms(alloys, model):
    atoms = alloys[:1].to_atoms()[0]
    atoms.calc = model.calculator()
    return atoms


def assert_as_if_new(atoms, model):
    (expected,) = model.predict(atoms.copy())
    assert atoms.get_potential_energy() == pytest.approx(expected.energy, abs=1e-10)
    np.testing.assert_allclose(atoms.get_forces(), expected.forces, atol=1e-10)


def test_forces_and_stress_are_derivatives_of_the_energy(atoms):
    np.testing.assert_allclose(atoms.get_forces(), calculate_numerical_forces(atoms, 1e-5), atol=1e-7)
    np.testing.assert_allclose(atoms.get_stress(), calculate_numerical_stress(atoms, 1e-6), atol=1e-8)
    assert atoms.get_potential_energies().sum() == pytest.approx(atoms.get_potential_energy())


def test_the_neighbour_list_is_reused_and_never_misses_a_pair(atoms, model, monkeypatch):
    atoms.calc = model.calculator(skin=0.4)
    searches, search = [], trajectory.Listing
    monkeypatch.setattr(trajectory, "Listing", lambda *given: searches.append(1) or search(*given))
    rng, velocities = np.random.default_rng(0), np.random.default_rng(1).normal(scale=0.004, size=(12, 3))
    for _ in range(50):
        atoms.positions += velocities
        atoms.set_cell(
            atoms.cell @ (0.999 * np.eye(3) + rng.normal(scale=0.001, size=(3, 3))), scale_atoms=True
        )
        assert_as_if_new(atoms, model)
    assert 2 < len(searches) < 15


@pytest.mark.parametrize(
    "change",
    [
        lambda atoms: atoms.set_chemical_symbols(["Au"] * 12),
        lambda atoms: atoms.set_pbc([True, False, True]),
        lambda atoms: atoms.set_cell(atoms.cell * 0.93),
        lambda atoms: (atoms.translate([3, 2, 1]), atoms.wrap()),
        lambda atoms: atoms.pop(),
    ],
)
def test_any_other_change_is_noticed(atoms, model, change):
    atoms.get_forces()
    change(atoms)
    assert_as_if_new(atoms, model)


def test_threads_share_one_large_cell(atoms, model):
    large = atoms.repeat(4)
    large.calc = model.calculator(threads=2)
    assert large.get_potential_energy() == pytest.approx(64 * atoms.get_potential_energy(), rel=1e-11)
    np.testing.assert_allclose(large.get_forces()[-12:], atoms.get_forces(), atol=1e-10)


def test_a_lone_atom_has_its_constant_and_no_stress(model):
    atom = Atoms("Cu", calculator=model.calculator())
    assert atom.get_potential_energy() == model.arrays["species"][1]
    with pytest.raises(PropertyNotImplementedError, match="no volume"):
        atom.get_stress()


def test_what_cannot_be_evaluated_is_refused(atoms, model):
    atoms.get_forces()
    atoms.positions[3, 0] = np.nan
    with pytest.raises(tnmlip.InputError, match="finite"):
        atoms.get_forces()
    with pytest.raises(tnmlip.InputError, match="Fe is not among the species"):
        Atoms("Fe", calculator=model.calculator()).get_potential_energy()
    with pytest.raises(tnmlip.InputError, match="coincide"):
        Atoms("Cu2", calculator=model.calculator()).get_potential_energy()


@pytest.mark.filterwarnings("ignore::tnmlip.TnmlipWarning")
@pytest.mark.parametrize("count", [2, native_width(), native_width() + 1])
def test_each_pair_gets_its_own_functions_and_wall_whether_or_not_the_species_fit_a_vector(count):
    rng, cell = np.random.default_rng(count), bulk("Cu", cubic=True).repeat(2)
    cell.numbers = 22 + rng.permutation(len(cell)) % count
    cell.rattle(0.1, rng=rng)
    cell.calc = SinglePointCalculator(cell, energy=0.0, forces=rng.normal(size=(len(cell), 3)))
    form = {"size": "small", "channels": (2, 1), "radial_basis_size": 3, "neurons": 0, "method": "dense"}
    start = tnmlip.fit([cell], max_iter=0, **form).model
    factors = start.factors.with_vector(rng.normal(0, 0.1, len(start.parameters)))
    (expected,) = (model := tnmlip.Model(start.potential, factors)).predict(cell)
    np.testing.assert_allclose(model.calculator().get_forces(cell), expected.forces, atol=1e-9)
