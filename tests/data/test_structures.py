"""Files of bare structures, and what a calculation starts from."""

import json

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.constraints import FixAtoms

from tnmlip import InputError, read, write
from tnmlip.data import read_structures

ESPRESSO = """\
  &CONTROL
  /
  &System
    ibrav = 0, nat = 2, ntyp = 2, starting_magnetization(1) = 0.5, starting_magnetization(2) = -0.5
  /
ATOMIC_SPECIES
Cr1 52 a.upf
Cr2 52 a.upf
ATOMIC_POSITIONS crystal
Cr2 0 0 0
Cr1 0.5 0.5 0.5
CELL_PARAMETERS angstrom
3 0 0
0 3 0
0 0 3
K_POINTS gamma"""


def poscar(species="Pt Fe\n1 2", title="alloy", scale="2", mode="Direct"):
    return f"{title}\n{scale}\n2 0 0\n0 2 0\n0 0 3\n{species}\n{mode}\n0 0 0\n0.5 0.5 0.25\n0.25 0.5 0.5\n"


@pytest.mark.parametrize(
    "text",
    [
        poscar(),
        poscar().rstrip(),
        poscar("Pt Fe\nFe\n1 1\n1"),
        poscar("Pt_pv/1a2b Fe/3c ! two\n1 2 ! three"),
        poscar(title=""),
        poscar(title="2"),
        poscar("1 2", title="Pt Fe"),
        poscar("1 2", title="relaxed Pt2Fe4, spin up"),
        poscar(scale="-96"),
        poscar(scale="2 2 2", mode="Selective dynamics\ndirect") + "\n1 1 1\n1 1 1\n1 1 1\n",
        poscar(mode="Cartesian").replace("0.5 0.5 0.25\n0.25 0.5 0.5", "1 1 0.75\n0.5 1 1.5"),
    ],
    ids=range(11),
)
def test_forms_of_a_poscar(read_text, text):
    (frame,) = read_text(text, name="POSCAR")
    assert (frame.numbers.tolist(), frame.volume) == ([78, 26, 26], pytest.approx(96))
    assert frame.positions == pytest.approx(np.array([[0, 0, 0], [2, 2, 1.5], [1, 2, 3]]))


@pytest.mark.parametrize("title", ["Fe2Pt", "Fe2 Pt1", "Pt Fe O", "an alloy"])
def test_a_title_that_does_not_fit_the_counts_names_no_elements(folder_of, title):
    path = folder_of({"POSCAR": poscar("1 2", title)}) / "POSCAR"
    with pytest.raises(InputError, match="add a line of their symbols"):
        read(path)
    folder_of({"POTCAR": " TITEL  = PAW_PBE Pt 04Feb2005\n TITEL  = PAW_PBE Fe_pv 02Aug2007\n"})
    assert read(path)[0].numbers.tolist() == [78, 26, 26]


def test_a_printed_number_that_is_cut_is_refused(read_text):
    text = poscar().replace("0 0 0\n0.5 0.5 0.25\n0.25 0.5 0.5\n", 3 * "0.125000 0.250000 0.375000\n")
    with pytest.raises(InputError, match="may be truncated"):
        read_text(text[:-5], name="POSCAR")


def test_an_xdatcar_whose_cell_changes(read_text):
    text = "".join(poscar(scale=f"{step}", mode=f"Direct configuration= {step}") for step in (1, 2))
    assert [frame.volume for frame in read_text(text, name="XDATCAR")] == pytest.approx([12, 96])


def test_an_indented_input_of_espresso_keeps_each_labels_moment(folder_of):
    (atoms,) = read_structures(folder_of({"scf.in": ESPRESSO}) / "scf.in")
    assert atoms.get_volume() == pytest.approx(27)
    assert atoms.get_initial_magnetic_moments().tolist() == [-0.5, 0.5]


def test_a_bare_structure_of_pymatgen(folder_of):
    site = {"species": [{"element": "Fe", "occu": 1}], "abc": [0, 0, 0], "properties": {"magmom": 2.2}}
    text = json.dumps({"lattice": {"matrix": (2.5 * np.eye(3)).tolist()}, "sites": [site]})
    (atoms,) = read_structures(folder_of({"a.json": text}) / "a.json")
    assert (atoms.symbols[0], atoms.get_initial_magnetic_moments().tolist()) == ("Fe", [2.2])


@pytest.mark.parametrize("name", ["", "a.extxyz", "a.traj", "written.extxyz"])
@pytest.mark.parametrize("moments", [[1.0, 0, -1], np.eye(3)], ids=["collinear", "vectors"])
def test_a_start_keeps_what_a_calculator_reads(tmp_path, name, moments):
    atoms = molecule("H2O", magmoms=moments, charges=[-1, 1, 1], info={"charge": 1, "spin": 2})
    atoms.set_constraint(FixAtoms([0]))
    if name:
        (write if name.startswith("written") else ase.io.write)(tmp_path / name, atoms)
    first, second = read_structures([tmp_path / name if name else atoms, bulk("Cu")])
    assert (first.numbers.tolist(), first.info, first.constraints) == ([8, 1, 1], atoms.info, [])
    assert np.array_equal(first.get_initial_magnetic_moments(), moments)
    assert (first.get_initial_charges().tolist(), len(second)) == ([-1, 1, 1], 1)


@pytest.mark.parametrize("count", ["", "2\n\n"])
def test_a_runs_input_does_not_spoil_its_folder(raw, folder_of, assert_same, count):
    expected = read(folder_of(raw.cp2k_run()))
    assert_same(read(folder_of({"coord.xyz": f"{count}Cu 0 0 0\nCu 2 2 0\n"})), expected)
