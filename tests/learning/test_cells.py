"""What `learn` makes of a user's structure."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule, mx2, nanotube
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.spacegroup import crystal

import tnmlip
from tnmlip.cli import main
from tnmlip.crystals.structures import dimensions
from tnmlip.learning import exploring
from tnmlip.learning.cells import SITUATIONS, Material

pytestmark = pytest.mark.may_be_unsafe
SMALL = {"temperature": "300:600", "atoms": 8, "level": 6, "max_iter": 2, "prior": 0.01, "guard": "off"}
CIF = """data_made_up
_cell_length_a 3.8
_cell_length_b 3.8
_cell_length_c 3.8
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_space_group_name_H-M_alt 'F m -3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(exploring, "_STEPS", 100)


def boxed(atoms, vacuum=4.0):
    """Periodic in all directions, and cut by the box's faces."""
    atoms.center(vacuum, axis=np.flatnonzero(~atoms.pbc))
    atoms.pbc = True
    atoms.translate(atoms.cell.sum(axis=0) / 2)
    atoms.wrap()
    return atoms


def jobs(path):
    line = f"learn {path} --labeller files --temperature 300:600 --level 6 -o x.tnmlip"
    assert main(line.split()) == 0
    return sorted(Path("x-learning/runs").iterdir())


def all_cells(atoms, size=32, situations=SITUATIONS):
    material, rng = Material(atoms, size, situations), np.random.default_rng(0)
    return [material.cell(kind, turn, rng) for kind in dict.fromkeys(material.kinds) for turn in range(3)]


def skewed(atoms):
    atoms.cell = [[1, 0, 1], [0, 1, 1], [0, 0, 1]] @ atoms.cell.array
    return atoms


@pytest.mark.parametrize(
    ("atoms", "expected"),
    [
        (bulk("Cs"), 3),
        (bulk("Xe"), 3),
        (bulk("He", "hcp", a=3.57), 3),
        (
            crystal(
                "C2",
                [(0, 0, 0.25), (1 / 3, 2 / 3, 0.25)],
                spacegroup=194,
                cellpar=[2.46, 2.46, 7.6, 90, 90, 120],
            ),
            3,
        ),
        (crystal("CO", [(0, 0, 0), (0.118,) * 3], spacegroup=205, cellpar=[5.62] * 3 + [90] * 3), 3),
        (boxed(fcc111("Cu", (1, 1, 4))), 2),
        (skewed(boxed(mx2(vacuum=1))), 2),
        (graphene(vacuum=1), 2),
        (boxed(graphene(vacuum=1), 3), 2),
        (boxed(nanotube(4, 0)), 1),
        (boxed(molecule("C6H6"), 3), 0),
        (Atoms("Fe", cell=[8] * 3, pbc=True), 0),
        (molecule("H2O"), 0),
    ],
    ids=lambda each: str(getattr(each, "symbols", each)),
)
def test_a_vacuum_is_told_from_the_gaps_of_a_crystal(atoms, expected):
    assert dimensions(atoms) == expected


@pytest.mark.parametrize(
    ("atoms", "kind"),
    [(boxed(fcc111("Cu", (2, 1, 3))), "as given"), (boxed(Atoms("N2", [(0, 0, 0), (0, 0, 1)])), "molecule")],
    ids=["slab", "molecule"],
)
def test_what_has_a_vacuum_is_explored_as_it_is_in_its_own_box(atoms, kind):
    atoms.set_constraint(FixAtoms([0]))
    atoms.write("POSCAR")
    result = tnmlip.learn("POSCAR", labeller="emt", output="x.tnmlip", labels=9, **SMALL)
    assert {frame.tags["config_type"] for frame in result.labels} == {"start", kind}
    assert {frame.tags.get("chosen_as") for frame in result.labels} == {None, "typical"}
    for frame in result.labels:
        assert (len(frame), frame.pbc, frame.forces[0].any()) == (len(atoms), (True,) * 3, True)
        np.testing.assert_allclose(frame.cell, atoms.cell, atol=1e-9)
    found = tnmlip.properties(result.model, "POSCAR")
    assert (found.volume, found.problems) == (None, [])
    assert "has a vacuum" in found.left_out["elastic"]


@pytest.mark.parametrize(
    "atoms", [fcc111("Cu", (2, 1, 3)), fcc111("Cu", (2, 1, 3), vacuum=6), molecule("NH3")]
)
def test_an_output_may_be_wrapped_into_a_periodic_box(atoms):
    atoms.info = {}
    atoms.write("in.extxyz")
    for each in jobs("in.extxyz")[:2]:
        done = boxed(ase.io.read(each / "structure.extxyz"), 6)
        done.calc = EMT()
        done.get_forces()
        done.write(each / "out.extxyz")
    jobs("in.extxyz")
    assert len(tnmlip.read("x-labels.extxyz")) == 2


def test_jobs_have_the_moments_and_the_users_order_of_species():
    atoms = bulk("NiO", "rocksalt", a=4.2).repeat((2, 1, 1))
    atoms.set_initial_magnetic_moments([2, 0, -2, 0])
    atoms.calc = SinglePointCalculator(atoms, energy=1.0, forces=np.ones((4, 3)))
    atoms.write("in.extxyz")
    first = jobs("in.extxyz")[0]
    assert (first / "POSCAR").read_text().splitlines()[5].split() == ["Ni", "O"]
    job = ase.io.read(first / "structure.extxyz")
    moments = job.get_initial_magnetic_moments()
    assert (abs(moments).tolist(), moments.sum(), job.calc) == (
        [2 * (each == "Ni") for each in job.symbols],
        0,
        None,
    )
    assert (first / "MAGMOM").read_text().split() == [
        "ISPIN",
        "=",
        "2",
        "MAGMOM",
        "=",
        *(f"{each:g}" for each in moments),
    ]


def test_the_labeller_gets_the_moments_of_every_structure_of_a_run():
    class Magnetic(EMT):
        def calculate(self, atoms, *arguments):
            super().calculate(atoms, *arguments)
            self.results["magmom"] = (
                atoms.get_initial_magnetic_moments() @ atoms.get_tags() * atoms.info["field"][2]
            )

    atoms = bulk("Ni")
    atoms.info, atoms.arrays["tags"] = {"field": np.array([0, 0, 2.0]), "energy": 1.0}, np.array([3])
    labels = tnmlip.learn(atoms, labeller=Magnetic, output="x.tnmlip", labels=27, **SMALL).labels
    assert {"surface", "vacancy"} < {frame.tags["config_type"] for frame in labels}
    assert [float(frame.tags["magmom"]) for frame in labels] == pytest.approx(
        [3.6 * len(each) for each in labels]
    )


def test_an_antiferromagnet_stays_one_in_every_cell():
    atoms = bulk("Cr", cubic=True)
    atoms.set_initial_magnetic_moments([2, -2])
    for cell in all_cells(atoms, situations=SITUATIONS[:4]):  # in the others an atom is between two sites
        moments, distances = cell.get_initial_magnetic_moments(), cell.get_all_distances(mic=True)
        assert set(moments) == {2, -2}
        assert set(np.outer(moments, moments)[(distances > 0) & (distances < 2.6)]) == {-4}


def test_moments_and_charges_follow_their_atoms_through_swaps():
    atoms = bulk("NiAl", "cesiumchloride", a=2.9)
    atoms.set_initial_magnetic_moments([[0, 0.6, 0], [0, 0, 0]])
    atoms.set_initial_charges([-0.2, 0.2])
    for cell in all_cells(atoms):
        is_nickel = cell.numbers == 28
        assert list(is_nickel) == sorted(is_nickel, reverse=True)
        assert cell.get_initial_magnetic_moments()[:, 1] == pytest.approx(0.6 * is_nickel)
        assert cell.get_initial_charges() == pytest.approx(0.2 - 0.4 * is_nickel)


def test_a_cells_charge_and_multiplicity_grow_with_it():
    atoms = bulk("Si", cubic=True)
    atoms.info = {"charge": -1, "spin": 2}
    for cell in all_cells(atoms):
        copies = (len(cell) + 1) // 8
        assert (len(cell) % 8 in (0, 1, 7), cell.info) == (True, {"charge": -copies, "spin": copies + 1})


@pytest.mark.parametrize(
    ("atoms", "is_mixed"),
    [
        (bulk("NiAl", "cesiumchloride", a=2.9), True),
        (bulk("SiGe", "zincblende", a=5.5), True),
        (bulk("MgO", "rocksalt", a=4.2), False),
        (bulk("GaSb", "zincblende", a=6.1), False),
        (bulk("SiMg2", "fluorite", a=6.35), False),
        (bulk("SnMg2", "fluorite", a=6.76), False),
        (crystal("MgCu", [(0, 0, 0), (0.625,) * 3], spacegroup=227, cellpar=[7.03] * 3 + [90] * 3), False),
    ],
    ids=lambda each: str(getattr(each, "symbols", each)),
)
def test_alloys_are_mixed_and_compounds_are_not(atoms, is_mixed):
    material, rng = Material(atoms, 32), np.random.default_rng(0)
    formulas = {material.cell("solid", turn, rng).get_chemical_formula(empirical=True) for turn in range(9)}
    assert len(formulas) > 3 if is_mixed else formulas == {atoms.get_chemical_formula(empirical=True)}


@pytest.mark.parametrize(
    ("sites", "symbol", "share"),
    [("Ni 0 0 0 0.6\nAu 0 0 0 0.4\n", "Au", 0.4), ("Ni 0 0 0 1\nH 0.5 0.5 0.5 0.5\n", "H", 1 / 3)],
)
def test_partly_occupied_sites_give_a_random_alloy_of_that_composition(sites, symbol, share):
    Path("in.cif").write_text(CIF + sites)
    found = [ase.io.read(each / "POSCAR") for each in jobs("in.cif")]
    assert np.mean([np.mean(each.symbols == symbol) for each in found]) == pytest.approx(share, abs=0.05)
