import json

import numpy as np
import pytest
from ase.build import bulk

import tnmlip
from tnmlip.cli import main
from tnmlip.data import pair_statistics


def huge(rattle, *, turned=False):
    """Two atoms, at a periodic face, are pushed together."""
    atoms, rng = bulk("Cu", a=3.75, cubic=not turned).repeat(11 if turned else 7), np.random.default_rng(1)
    atoms.symbols = rng.choice(["Ni", "Cu", "Au"], len(atoms))
    atoms.rattle(rattle, rng=rng)
    atoms.set_distance(0, 1, 1.8, fix=0.5, mic=True)
    if turned:
        atoms.rotate(25, (1, 2, 3), rotate_cell=True)
    return atoms


@pytest.mark.parametrize(
    "atoms", [huge(0.03), huge(0.15), huge(0.03, turned=True)], ids=["cold", "hot", "turned"]
)
def test_a_cut_keeps_the_neighbourhood_and_the_density_and_makes_no_close_pair(model, alloys, atoms):
    active = tnmlip.ActiveSet(model, alloys)
    cell = active.cut(atoms, most=2)[0]
    assert len(cell) < 300
    assert active.site_grades(cell)[0][0] == pytest.approx(active.grade(atoms)[0], rel=1e-6)
    assert cell.volume / len(cell) == pytest.approx(atoms.get_volume() / len(atoms), rel=0.25)
    pairs, types = tnmlip.data.neighbour_list(cell, 3.0), tnmlip.data.type_table(model.species)[cell.numbers]
    across = np.flatnonzero(pairs.shift.any(axis=1))
    lengths = np.linalg.norm(pairs.vector[across], axis=1)
    known = pair_statistics(alloys, model.species, 5.0)[1]
    assert (lengths >= known[types[pairs.centre[across]], types[pairs.neighbour[across]]]).all()


def test_a_crystal_is_cut_at_its_period_and_a_small_frame_stays_whole(model, alloys):
    active = tnmlip.ActiveSet(model, alloys)
    cell, small = active.cut(huge(0.03), most=1)[0], bulk("Cu", a=2.9, cubic=True)
    assert (len(cell), cell.cell.diagonal().tolist()) == (256, pytest.approx([15.0] * 3, abs=0.1))
    assert [len(frame) for frame in active.cut([small, alloys[0]])] == [4]


def test_select_writes_cut_cells(model, alloys, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("a.tnmlip")
    tnmlip.write("train.extxyz", alloys)
    tnmlip.write("run.extxyz", huge(0.03))
    line = "select a.tnmlip run.extxyz --cut --count 1 -o next.extxyz --json"
    assert main(line.split()) == 2
    assert main([*line.split(), "--train", "train.extxyz"]) == 0
    assert json.loads(capsys.readouterr().out)["atoms"] == len(tnmlip.read("next.extxyz")[0]) == 256
