import json
from collections import Counter

import numpy as np
import pytest
from ase.build import bulk, molecule

import tnmlip
from tnmlip.active.cutting import MOST_ATOMS, cut_cells
from tnmlip.cli import main
from tnmlip.data import frame_from_atoms, neighbour_list


def huge(rattle, *, turned=False):
    """Two atoms, at a periodic face, are pushed together."""
    atoms, rng = bulk("Cu", a=3.75, cubic=not turned).repeat(11 if turned else 7), np.random.default_rng(1)
    atoms.symbols = rng.choice(["Ni", "Cu", "Au"], len(atoms))
    atoms.rattle(rattle, rng=rng)
    atoms.set_distance(0, 1, 1.8, fix=0.5, mic=True)
    if turned:
        atoms.rotate(25, (1, 2, 3), rotate_cell=True)
    return atoms


def distances(frame, cutoff, centre=None):
    pairs = neighbour_list(frame, cutoff)
    return np.sort(
        np.linalg.norm(pairs.vector[slice(None) if centre is None else pairs.centre == centre], axis=1)
    )


@pytest.mark.parametrize(
    "atoms", [huge(0.03), huge(0.15), huge(0.03, turned=True)], ids=["cold", "hot", "turned"]
)
def test_a_cut_keeps_the_nearest_neighbours_and_the_density_and_makes_no_close_pair(model, alloys, atoms):
    active, frame = tnmlip.ActiveSet(model, alloys), frame_from_atoms(atoms)
    cell, centre = active.cut(atoms, most=2)[0], active.site_grades(atoms)[0].argmax()
    assert len(cell) == pytest.approx(64, rel=0.3)
    assert distances(cell, 3.1, 0) == pytest.approx(distances(frame, 3.1, centre))
    assert cell.volume / len(cell) == pytest.approx(frame.volume / len(frame), rel=0.15)
    assert len(distances(cell, 2.0)) <= 2


def test_a_crystal_is_cut_at_its_period_and_a_small_frame_stays_whole(model, alloys):
    (atoms := bulk("Cu").repeat(9)).rotate(25, (1, 2, 3), rotate_cell=True)
    cell = next(cut_cells(None, frame_from_atoms(atoms), np.ones(len(atoms)), atoms=32))
    assert distances(cell, 3.0) == pytest.approx(np.full(12 * len(cell), 3.61 / 2**0.5))
    small = bulk("Cu", a=2.9, cubic=True)
    assert [len(frame) for frame in tnmlip.ActiveSet(model, alloys).cut([small, alloys[0]])] == [4]


@pytest.mark.parametrize("size", [24, 64, MOST_ATOMS])
def test_a_compound_keeps_its_formula_and_its_moments_even_around_a_vacancy(size):
    atoms = bulk("OLi2", "fluorite", a=4.65, cubic=True).repeat(4)
    atoms.set_initial_magnetic_moments(atoms.numbers / 10)
    del atoms[1]
    atoms.rattle(0.15, seed=1)
    (frame,), doubts = tnmlip.read(atoms), -np.linalg.norm(atoms.positions - 1.16, axis=1)
    for cell, _ in zip(cut_cells(None, frame, doubts, atoms=size), range(4), strict=False):
        counts = Counter(cell.numbers.tolist())
        assert counts[3] == 2 * counts[8]
        assert 0.6 * size < len(cell) <= min(1.7 * size, MOST_ATOMS)
        assert cell.initial["initial_magmoms"] == pytest.approx(cell.numbers / 10)


def test_molecules_stay_whole():
    (water := molecule("H2O")).set_cell([3.1] * 3)
    water.pbc = True
    atoms = water.repeat(6)
    atoms.rattle(0.03, seed=1)
    atoms.wrap()
    cell = next(cut_cells(None, frame_from_atoms(atoms), np.ones(len(atoms))))
    assert (
        np.bincount(neighbour_list(cell, 1.2).centre).tolist() == np.where(cell.numbers == 8, 2, 1).tolist()
    )


def test_the_model_relaxes_the_rim(model):
    frame = frame_from_atoms(huge(0.15))
    raw, relaxed = (next(cut_cells(each, frame, np.arange(len(frame)))) for each in (None, model))
    before, after = model.predict([raw, relaxed])
    assert after.energy < before.energy - 1
    assert relaxed.positions[:13] == pytest.approx(raw.positions[:13])


def test_select_writes_cut_cells_by_error_bars_or_by_grades(model, alloys, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("a.tnmlip")
    tnmlip.Model(model.potential, model.factors).save("bare.tnmlip")
    tnmlip.write("train.extxyz", alloys)
    tnmlip.write("run.extxyz", huge(0.03))
    line = "run.extxyz --cut --cut-atoms 40 --count 1 -o next.extxyz --json --force".split()  # noqa: SIM905
    assert main(["select", "bare.tnmlip", *line]) == 2
    for words in (["a.tnmlip", *line], ["bare.tnmlip", *line, "--train", "train.extxyz"]):
        assert main(["select", *words]) == 0
        (cell,) = tnmlip.read("next.extxyz")
        assert json.loads(capsys.readouterr().out)["atoms"] == len(cell) == pytest.approx(40, rel=0.3)
        assert distances(cell, 2.0) == pytest.approx([1.8, 1.8])
