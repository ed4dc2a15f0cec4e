import numpy as np
import pytest

from tnmlip import InputError, TnmlipWarning
from tnmlip.data import read_structures

FCC = "_symmetry_space_group_name_H-M 'F m -3 m'"


def cif(*sites, symmetry=FCC, lengths=(4, 4, 4), angles=(90, 90, 90), head="", kind="type_symbol"):
    cell = [f"_cell_length_{axis} {value}" for axis, value in zip("abc", lengths, strict=True)]
    cell += [
        f"_cell_angle_{name} {value}" for name, value in zip(("alpha", "beta", "gamma"), angles, strict=True)
    ]
    tags = [f"_atom_site_{name}" for name in (kind, "fract_x", "fract_y", "fract_z", "occupancy")]
    return "\n".join(["data_sample", head, *cell, symmetry, "loop_", *tags, *sites, ""])


@pytest.fixture
def start(tmp_path):
    def start(text):
        (tmp_path / "a.cif").write_text(text)
        (atoms,) = read_structures(tmp_path / "a.cif")
        return atoms

    return start


@pytest.mark.parametrize(
    ("sites", "named", "formula"),
    [
        (["Ni 0 0 0 0.6", "Pt 0 0 0 0.4"], "Ni 0.6 at Ni, Pt 0.4", "Ni19Pt13"),
        (["'0.6Ni + 0.4(1)Pt' 0 0 0 1"], "Ni 0.6 at Ni, Pt 0.4", "Ni19Pt13"),
        (["Ti 0 0 0 1", "C 0.5 0.5 0.5 0.75"], "C 0.75", "C24Ti32"),
        (["V 0 0 0 0.33", "Co 0 0 0 0.33", "Ni 0 0 0 0.33"], "V 0.33", "Co11Ni10V11"),
        (["Al 0 0 0 0.999", "Sc 0 0 0 0.001"], "Al 0.999 at Al, Sc 0.001", "Al47Sc"),
    ],
)
def test_partly_occupied_sites_are_refused_or_become_an_alloy(read_text, start, sites, named, formula):
    with pytest.raises(InputError, match=f"partly occupied .{named}"):
        read_text(cif(*sites))
    alloy = start(cif(*sites))
    assert alloy.get_chemical_formula() == formula
    assert alloy == start(cif(*sites))
    assert np.sort(alloy.get_all_distances(mic=True), axis=1)[:, 1].min() > 1.99


def test_a_split_site_gets_one_atom(start):
    alloy = start(cif("Ba 0 0 0 1", "O 0.45 0.5 0.5 0.5", symmetry="_space_group_name_H-M_alt 'P -1'"))
    assert alloy.symbols.count("O") == alloy.symbols.count("Ba")
    assert np.sort(alloy.get_all_distances(mic=True), axis=1)[:, 1].min() > 3


@pytest.mark.parametrize(
    "sites",
    [
        ["Fe2+ 0 0 0 0.5", "Fe3+ 0 0 0 0.5"],
        ["Fe 0 0 0 1", "Fe 0.5 0.5 0 1"],
        ["Fe 0.0000(1) 0 0.9999 .", "Ni 0 0 0 0"],
    ],
)
def test_sites_that_only_seem_disordered(read_text, sites):
    assert read_text(cif(*sites))[0].numbers.tolist() == 4 * [26]


@pytest.mark.parametrize(
    "head",
    [
        "_refinement\n;\nCRYSTALS, Program PWSCF v.7\n_cell_length_a 9\n;",
        "_journal_pages 385–386\n_title 'never closed",
        "loop_\n_powder_angle\n_powder_height\n1 2 3",
    ],
)
def test_remarks_do_not_matter(read_text, head):
    (frame,) = read_text(cif("Ag 0 0 0 1", head=head))
    assert (len(frame), frame.volume) == (4, pytest.approx(64))


def test_listed_operations_win_over_the_name(read_text):
    symmetry = "_symmetry_space_group_name_H-M 'X 9'\nloop_\n_space_group_symop.operation_xyz\nx,y,z\n'-x, 1/2+y, -z'"
    (frame,) = read_text(cif("Ag 0.1 0.2 0.3 1", symmetry=symmetry))
    assert frame.positions / 4 == pytest.approx(np.array([[0.1, 0.2, 0.3], [0.9, 0.7, 0.7]]))


@pytest.mark.parametrize("symmetry", ["_symmetry_space_group_name_H-M Fd-3m", "_space_group_IT_number 227"])
@pytest.mark.parametrize("place", ["0 0 0", "0.125 0.125 0.125"])
def test_diamond_has_either_origin(read_text, symmetry, place):
    assert len(read_text(cif(f"Si {place} 1", symmetry=symmetry, lengths=3 * [5.43]))[0]) == 8


@pytest.mark.parametrize(("angles", "count"), [((90, 90, 120), 3), ((70, 70, 70), 1)])
def test_a_rhombohedral_group_goes_by_the_cell(read_text, angles, count):
    text = cif("Hg 0 0 0 1", symmetry="_symmetry_space_group_name_H-M 'R -3 m'", angles=angles)
    assert len(read_text(text)[0]) == count


def test_the_formula_settles_labels_and_shows_what_is_missing(read_text):
    text = cif("CA1 0 0 0 1", "Wat 0.5 0.5 0.5 1", "D2 0.25 0.25 0.25 1", kind="label")
    assert read_text(text).species == ("H", "O", "Ca")
    with pytest.warns(TnmlipWarning, match="lacks N,"):
        assert read_text(text + "_chemical_formula_sum 'C H2 N O'\n").species == ("H", "C", "O")


def test_magnetic_operations_turn_the_moments(start):
    symmetry = """loop_
_space_group_symop_magn_operation.xyz
x,y,z,+1
-x,-y,-z,+1
loop_
_space_group_symop_magn_centering.xyz
x,y,z,+1
x+1/2,y+1/2,z+1/2,-1
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Mn 3 0 4"""
    atoms = start(cif("Mn 0.25 0 0 1", symmetry=symmetry, lengths=(6, 4, 5)))
    assert atoms.get_initial_magnetic_moments() == pytest.approx([5, 5, -5, -5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (cif("Ni 0 0 0 0.8", "Pt 0 0 0 0.8"), "add up to 1.6"),
        (cif("OH2 0 0 0 1"), "'OH2' is no single element"),
        (cif("Ni 0 ? 0 1", "Ni 0 0 0 1"), "fract_y is unknown in row 1"),
        (cif("Ni 0 0 0"), r"syntax of CIF \(line 10"),
        (cif("Ni 0 0 0 1", symmetry="_symmetry_space_group_name_H-M Q7"), "'Q7' is not in the tables"),
        (cif("Ni 0 0 0 1", angles=(170, 170, 170)), "no cell has"),
        (cif("Ni 0 0 0 1").replace("_cell_length_b", "#"), "_cell_length_b is missing"),
        (cif("Ni 0 0 0 1", symmetry="_space_group_symop_ssg_operation_algebraic x1,x2,x3,x4"), "modulated"),
    ],
    ids=range(8),
)
def test_refusals(read_text, text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(text)
