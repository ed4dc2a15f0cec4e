from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st

import tnmlip
from tnmlip.arrays import VOIGT
from tnmlip.data import Dataset, frame_from_atoms
from tnmlip.terms import Charges, Dispersion, ewald
from tnmlip.terms.charges import formal_charges

SPECIES, NONE = ("Na", "Cl", "O"), np.zeros(0)
FIXED = Charges(SPECIES, 1.2, [1.0, -0.7, -1.1])


@st.composite
def frames(draw):
    """Triclinic, of any composition, and periodic in none to all of its directions."""
    rng, atoms = np.random.default_rng(draw(st.integers(0, 1000))), bulk("Na", a=3.6).repeat(2)
    atoms.symbols = ["Na", "Cl", *rng.choice(SPECIES, len(atoms) - 2)]
    atoms.set_cell(atoms.cell + 0.4 * rng.normal(size=(3, 3)), scale_atoms=True)
    atoms.rattle(0.2, rng=rng)
    atoms.pbc = draw(st.lists(st.booleans(), min_size=3, max_size=3))
    return frame_from_atoms(atoms)


def assert_derivatives(term, frame, tolerance):
    rng, found = np.random.default_rng(0), term.at(NONE, frame)
    move, strain = 1e-4 * rng.normal(size=frame.positions.shape), 1e-5 * rng.normal(size=(3, 3))
    strain += strain.T

    def energy(sign):
        stretch = np.eye(3) + sign * strain
        moved = replace(frame, positions=(frame.positions + sign * move) @ stretch, cell=frame.cell @ stretch)
        return term.at(NONE, moved).energies[0]

    work = np.vdot(found.forces, move) + found.virials[0] @ (strain[VOIGT] * [1, 1, 1, 2, 2, 2])
    assert (energy(-1) - energy(1)) / 2 == pytest.approx(work, abs=tolerance)
    assert found.site_energies.sum() == pytest.approx(found.energies[0])
    assert np.abs(found.forces.sum(axis=0)).max() < 1e-8


@pytest.mark.parametrize(
    ("kind", "nearest", "constant"), [("rocksalt", 0.5, 1.747565), ("cesiumchloride", 0.75**0.5, 1.762675)]
)
def test_madelung_constants(kind, nearest, constant):
    frame = frame_from_atoms(bulk("NaCl", kind, a=5.0))
    (energy,) = Charges(SPECIES[:2], 0.4, [1, -1]).at(NONE, frame).energies
    assert -energy * 5.0 * nearest / ewald.COULOMB == pytest.approx(constant, abs=1e-6)


@given(frames())
def test_forces_and_virials_of_charges_are_derivatives(frame):
    assert_derivatives(
        FIXED, frame, 3e-7 if sum(frame.pbc) == 1 else 1e-8
    )  # a wire feels its images' quadrupoles


@given(frames())
def test_forces_and_virials_of_dispersion_are_derivatives(frame):
    pytest.importorskip("dftd3")
    assert_derivatives(Dispersion(SPECIES, "pbe"), frame, 2e-5)  # a pair may cross the cutoff


@given(frames(), frames())
def test_fitted_charges_predict_the_same_and_have_their_jacobian(first, second):
    free, values, change = Charges(SPECIES, FIXED.width), FIXED.given, np.array([0.3, 0.1, -0.2])
    batch = free.prepare([first, second])
    for ours, fixed in zip(free.predict(values, batch), FIXED.prepare([first, second]), strict=True):
        assert ours == pytest.approx(fixed, abs=1e-9)
    ahead, behind = (free.predict(values + sign * change, batch) for sign in (1, -1))
    for rows, more, less in zip(free.jacobian(values, batch)[1:], ahead, behind, strict=False):
        assert rows @ change == pytest.approx((more - less) / 2, abs=1e-9)


@given(frames())
def test_a_charged_composition_is_made_neutral_and_stays_extensive(frame):
    (atoms,) = Dataset([frame]).to_atoms()
    larger = frame_from_atoms(atoms.repeat(1 + atoms.pbc))
    assert FIXED.by_atom(NONE, frame).sum() == pytest.approx(0, abs=1e-12)
    own, whole = (FIXED.at(NONE, each).energies[0] / len(each) for each in (frame, larger))
    assert own == pytest.approx(whole, abs=1e-3 if sum(frame.pbc) == 1 else 1e-6)


@given(frames())
def test_the_fast_sums_equal_the_plain_ones(frame):
    plain = FIXED.at(NONE, frame)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ewald, "_MOST_DIRECT", 0)
        patch.setattr(ewald, "_MOST_PAIRED", 0)
        fast = FIXED.at(NONE, frame)
    assert fast.forces == pytest.approx(plain.forces, abs=1e-6 if any(frame.pbc) else 1e-3)
    assert fast.energies == pytest.approx(plain.energies, abs=1e-6 if any(frame.pbc) else 5e-3)


def test_a_polar_slab_has_the_energy_of_two_charged_sheets():
    def energy(gap):
        sheets = Atoms("NaCl", [(0, 0, 0), (0, 0, gap)], cell=[3, 3, 0], pbc=(1, 1, 0))
        return Charges(SPECIES[:2], 1.0, [1, -1]).at(NONE, frame_from_atoms(sheets)).energies[0]

    assert energy(20) - energy(10) == pytest.approx(2 * np.pi * ewald.COULOMB / 9 * 10)


@pytest.mark.parametrize(
    ("formula", "charges"),
    [
        ("Li7La3Zr2O12", {"Li": 1, "La": 3, "Zr": 4, "O": -2}),
        ("K2ThCl6", {"Th": 4, "Cl": -1}),
        ("Li3PO4", {"P": 5}),
        ("GaN", {"N": -3}),
    ],
)
def test_formal_charges(formula, charges):
    atoms = Atoms(formula)
    atoms.positions[:, 0] = 2 * np.arange(len(atoms))
    data = tnmlip.read(atoms)
    found = dict(zip(data.species, formal_charges(data), strict=True))
    assert {symbol: found[symbol] for symbol in charges} == pytest.approx(charges)


def test_a_molecule_in_a_large_box_has_nearly_its_energy_and_forces_alone():
    atoms = Atoms("NaClNa", [(-2.5, 0, 0), (0, 0, 0), (2.5, 0, 0)])
    alone = FIXED.at(NONE, frame_from_atoms(atoms))
    atoms.set_cell([80] * 3)
    atoms.pbc = True
    boxed = FIXED.at(NONE, frame := frame_from_atoms(atoms))
    for ours, expected in zip(boxed[:3], alone[:3], strict=True):
        assert ours == pytest.approx(expected, abs=1e-5)
    assert_derivatives(FIXED, frame, 1e-8)
