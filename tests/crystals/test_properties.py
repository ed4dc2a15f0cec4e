"""EMT's properties are set against calculations by hand, which take other ways: energies, ASE's slabs and phonons."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, hcp0001, molecule
from ase.calculators.emt import EMT
from ase.optimize import BFGS
from ase.phonons import Phonons
from scipy.optimize import minimize_scalar

import tnmlip
from tnmlip.cli import main
from tnmlip.crystals import Properties, defects, phonons, surfaces
from tnmlip.crystals.mechanics import SHARES
from tnmlip.crystals.properties import MEASURES

CU3AU = Atoms(
    "AuCu3", scaled_positions=bulk("Cu", cubic=True).get_scaled_positions(), cell=[3.75] * 3, pbc=True
)


@pytest.fixture(scope="module")
def model(model):
    """Without its error bars, which have tests of their own and double the time."""
    return tnmlip.Model(model.potential, model.factors, model.record)


@pytest.fixture(autouse=True)
def few_defects(request, monkeypatch):
    """Hops and interstitials take most of the time, so only tests that ask for `all_defects` get them."""
    if "all_defects" not in request.fixturenames:
        for name in ("migration", "interstitials", "frenkel"):
            monkeypatch.delitem(MEASURES, name)


@pytest.fixture
def all_defects():
    """See `few_defects`."""


def energy(atoms, calculator=EMT, *, relax=False):
    atoms.calc = calculator()
    if relax:
        BFGS(atoms, logfile=None).run(1e-3)
    return atoms.get_potential_energy()


def strained(atoms, strain):
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
    return atoms


def stiffness(atoms, *entries, calculator=EMT):
    """d²E/dε² over the volume in GPa, for a strain with ε in these entries."""
    strain = np.zeros((3, 3))
    strain[tuple(zip(*entries, strict=True))] = 0.003
    less, same, more = (energy(strained(atoms, sign * strain), calculator, relax=True) for sign in (-1, 0, 1))
    return (less - 2 * same + more) / 0.003**2 / atoms.get_volume() / units.GPa


def relaxed_cube(atoms):
    size = minimize_scalar(lambda x: energy(strained(atoms, x * np.eye(3))), (-0.02, 0.02), tol=1e-8).x
    return strained(atoms, size * np.eye(3))


@pytest.mark.parametrize("atoms", [bulk("Cu", cubic=True), CU3AU], ids=["Cu", "Cu3Au"])
def test_the_references_cell_and_stiffness_agree_with_energies_by_hand(model, atoms):
    found = tnmlip.properties(model, atoms, reference="emt", reference_for="bulk_modulus,elastic").reference
    cube = relaxed_cube(atoms)
    bulk_modulus, c11 = stiffness(cube, (0, 0), (1, 1), (2, 2)) / 9, stiffness(cube, (0, 0))
    assert found.volume == pytest.approx(cube.get_volume() / 4, rel=1e-4)
    assert found.bulk_modulus == pytest.approx(bulk_modulus, rel=0.005)
    expected = [c11, (3 * bulk_modulus - c11) / 2, stiffness(cube, (0, 1), (1, 0)) / 4]
    assert found.elastic[[2, 0, 3], [2, 1, 3]] == pytest.approx(expected, rel=0.01)
    assert found.left_out == dict.fromkeys(
        ["curve", "vacancies", "surfaces", "phonons"],
        "it was not asked for",
    )


@pytest.mark.filterwarnings("ignore:.*use_mean_minimum_images")
def test_defects_and_phonons_agree_with_ases_own(model, tmp_path):
    pytest.importorskip("phonopy")
    found = tnmlip.properties(model, bulk("Cu", a=3.7))
    cube = bulk("Cu", a=found.cell[0], cubic=True)
    each = energy(cube, model.calculator) / 4
    whole = cube.repeat(4)
    slab = fcc111("Cu", (1, 1, 9), found.cell[0], 8)
    assert found.vacancies == {
        "Cu": pytest.approx(energy(whole[1:], model.calculator, relax=True) - 255 * each, abs=2e-3)
    }
    excess = energy(slab, model.calculator, relax=True) - 9 * each
    assert list(found.surfaces) == ["100", "110", "111"]
    assert found.surfaces["111"] == pytest.approx(16.0218 * excess / 2 / slab.cell.area(2), abs=2e-3)
    waves = Phonons(
        bulk("Cu", a=found.cell[0]), model.calculator(), supercell=(6, 6, 6), name=str(tmp_path / "ph")
    )
    waves.run()
    waves.read()
    highest = waves.band_structure(np.array([[0.5, 0, 0.5], [0.5] * 3]), verbose=False).max() / (
        units._hplanck * units.J * 1e12
    )
    assert found.summary()["phonons"] == pytest.approx({"lowest": 0, "highest": highest}, abs=0.02)


def test_a_hexagonal_crystal_relaxes_its_shape_and_its_atoms_under_strain(model):
    found = tnmlip.properties(model, bulk("Cu", "hcp", a=2.5, c=4.4).repeat((2, 1, 1)))
    cell = bulk("Cu", "hcp", a=found.cell[0], c=found.cell[2])
    each = energy(cell, model.calculator) / 2
    assert np.abs(cell.get_stress()).max() < 0.01 * units.GPa
    expected = [stiffness(cell, (axis, axis), calculator=model.calculator) for axis in (0, 2)]
    assert found.elastic[[0, 2], [0, 2]] == pytest.approx(expected, rel=0.01)
    assert found.bulk_modulus == pytest.approx(1 / np.linalg.inv(found.elastic)[:3, :3].sum(), rel=0.01)
    slab = hcp0001("Cu", (1, 1, 10), *found.cell[[0, 2]], vacuum=8)
    excess = energy(slab, model.calculator, relax=True) - 10 * each
    assert found.surfaces["001"] == pytest.approx(16.0218 * excess / 2 / slab.cell.area(2), abs=2e-3)


def test_an_unstable_crystal_is_named_so(model):
    problems = " ".join(tnmlip.properties(model, bulk("Cu", "sc", a=2.4)).problems)
    assert "The elastic tensor is unstable" in problems
    pytest.importorskip("phonopy")
    assert "There are imaginary phonons" in problems


def test_the_curves_faults_are_told_apart():
    sound = Properties("model", volume=10.0, curve=(SHARES - 1) ** 2)
    assert sound.problems == []
    (dip,), (fall,) = (
        replace(sound, curve=np.where(SHARES < 0.58, each, sound.curve)).problems for each in (0.1, -1)
    )
    assert "second minimum under compression: below 6.0 Å³" in dip
    assert "collapses under compression: at 5.5 Å³" in fall


def test_what_makes_no_sense_or_fails_is_left_out_with_the_reason(model):
    dimer = molecule("H2")
    dimer.symbols, dimer.positions = "Cu2", 3 * dimer.positions
    found = tnmlip.properties(model, dimer)
    assert (found.volume, found.problems) == (None, [])
    assert "not periodic" in found.left_out["phonons"]

    class Small(EMT):
        def calculate(self, atoms, *arguments):
            if len(atoms) > 4:
                raise MemoryError("too many atoms")
            super().calculate(atoms, *arguments)

    other = tnmlip.properties(
        model, bulk("Cu"), reference=Small, reference_for=["elastic", "vacancies"]
    ).reference
    assert other.elastic is not None
    assert other.problems == [
        "The vacancy energy cannot be calculated: for the Cu vacancy, "
        "the calculator raised MemoryError: too many atoms."
    ]


def test_the_command_compares_tells_what_extrapolates_and_draws(model, alloys, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("a.tnmlip")
    tnmlip.write("train.extxyz", alloys)
    tnmlip.write("cell.extxyz", bulk("Cu"))
    line = "properties a.tnmlip cell.extxyz --reference a.tnmlip --reference-for curve,surfaces"
    assert main([*line.split(), "--train", "train.extxyz", "--json", "-o", "a.html"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["reference"]["surfaces"] == found["surfaces"]
    assert found["grades"]["surfaces"] > 2
    assert any(
        "surface energy rests on extrapolation" in each and "for the (110) face" in each
        for each in found["problems"]
    )
    assert 'alt="Energy against volume"' in (tmp_path / "a.html").read_text("utf-8")
    assert main(line.split()) == 0
    table = capsys.readouterr().out
    assert [row.split(",")[0] for row in table.splitlines() if row.startswith("C") and "GPa" in row] == [
        "C11",
        "C12",
        "C44",
    ]
    assert main(["report", "a.tnmlip", "train.extxyz", "--structure", "cell.extxyz", "-o", "b.html"]) == 0
    assert "bulk modulus, GPa" in (tmp_path / "b.html").read_text("utf-8")


def test_hops_interstitials_and_frenkel_pairs_agree_with_the_known_sites_of_fcc(model, all_defects):
    found = tnmlip.properties(model, bulk("Cu"))
    whole = bulk("Cu", a=(a := found.cell[0]), cubic=True).repeat(4)
    each, saddle, dumbbell = energy(whole, model.calculator) / 256, whole[1:], whole + whole[:1]
    saddle.positions[0] /= 2  # half way, where symmetry holds it
    dumbbell.positions[[0, -1], 0] += [-0.3 * a, 0.3 * a]
    top, added = (
        energy(atoms, model.calculator, relax=True) - len(atoms) * each for atoms in (saddle, dumbbell)
    )
    assert found.migration == {"Cu": pytest.approx(top - found.vacancies["Cu"], abs=3e-3)}
    assert found.interstitials == {"Cu": pytest.approx(added, abs=3e-3)}
    assert found.frenkel == {"Cu": pytest.approx(added + found.vacancies["Cu"], abs=0.06)}


def test_a_compound_has_frenkel_pairs_and_no_lone_vacancy_energy(model, all_defects, monkeypatch):
    monkeypatch.setattr(defects, "_SUPERCELL", 10.0)
    found = tnmlip.properties(model, CU3AU).summary()
    assert [sorted(found[key]) for key in ("migration", "interstitials", "frenkel")] == [["Au", "Cu"]] * 3
    assert found["vacancies"] == {}
    assert "in a compound" in found["left_out"]["vacancies"]


def test_a_reference_sees_the_magnetic_order_in_every_cell(model, all_defects, monkeypatch):
    class Magnetic(EMT):
        def calculate(self, atoms, *arguments):
            moments = atoms.get_initial_magnetic_moments()
            assert (set(moments), abs(moments.sum()) <= 1) == ({-1, 1}, True)
            super().calculate(atoms, *arguments)

    for module, name in ((defects, "_SUPERCELL"), (phonons, "_SUPERCELL"), (surfaces, "_SLAB")):
        monkeypatch.setattr(module, name, 6.0)
    atoms = bulk("Ni", cubic=True)
    atoms.set_initial_magnetic_moments([1, -1, -1, 1])
    found = tnmlip.properties(model, atoms, reference=Magnetic).reference
    assert (found.failures, found.space_group) == ((), "P4/mmm")
    assert found.migration["Ni"] > 0


def test_a_problem_names_its_face_or_defect():
    found = Properties(
        "model", frenkel={"Li": -1.0, "O": 2.0}, surfaces={"100": -1.0, "110": 1.0, "111": -1.0}
    )
    assert [each.split(" has ")[0] for each in found.problems] == [
        "The Li Frenkel pair",
        "The (100) surface",
        "The (111) surface",
    ]
