import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.lammps import Prism

import tnmlip
from tnmlip.cli import main

GRADE = "pair_style tnmlip\npair_coeff * * {} Ni Cu Au\nfix g all pair 1 tnmlip grade 1\n"


@pytest.fixture(scope="module")
def crystal():
    atoms, rng = bulk("Cu", a=3.7).repeat((5, 3, 3)), np.random.default_rng(0)
    atoms.symbols = rng.permutation(np.resize(["Ni", "Cu", "Au", "Cu"], len(atoms)))
    atoms.rattle(0.12, rng=rng)
    atoms.set_cell(Prism(atoms.cell).cell, scale_atoms=True)
    return atoms


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("potential", ["mtp", "ace", "etn"])
def test_fix_pair_gives_the_active_sets_grades_on_any_ranks(
    lammps, alloys, crystal, tmp_path, potential, rank
):
    options = {"stress_weight": 0, **tnmlip.adapter.find_adapter(potential).check_options}
    model = tnmlip.fit(
        alloys[:10], potential=potential, rank=rank, method=rank and "mf", prior="off", max_iter=1, **options
    ).model
    if rank and potential == "mtp":
        model = tnmlip.Model(model.potential.with_core(np.full((3, 3), 2.5)), model.factors)
    model.export(path := tmp_path / "graded.so", grades=alloys)
    (expected,) = tnmlip.ActiveSet(model, alloys).site_grades(crystal)
    for ranks in (1, 2):
        totals, grades = lammps.measure(crystal, GRADE.format(path), "pe", "f_g", ranks)
        assert grades[:, 0] == pytest.approx(expected, rel=1e-6)
        assert totals[0] == pytest.approx(model.predict(crystal)[0].energy, abs=1e-7)


def test_a_library_without_grades_says_so(lammps, library, crystal):
    assert "export it with `--grades TRAIN`" in lammps(crystal, GRADE.format(library) + "run 0", fails=True)


def test_the_manuals_lines_dump_only_doubtful_frames(lammps, model, alloys, tmp_path):
    model.export(tmp_path / "graded.so", grades=alloys)
    page = (Path(__file__).parents[2] / "docs" / "active.md").read_text("utf-8")
    (lines,) = re.findall(r"```text\n(fix grade.*?)```", page, re.DOTALL)
    setup = "pair_style tnmlip\npair_coeff * * graded.so Cu\nvelocity all create 100 1\nfix n all nve\n"
    squeezing = "fix squeeze all deform 1 x scale 0.7\nrun 300"
    lammps(bulk("Cu", a=3.6, cubic=True).repeat(2), setup + lines + squeezing, species=["Cu"])
    frames = tnmlip.read(tmp_path / "doubtful.dump")
    assert 1 < len(frames) < 30
    assert tnmlip.ActiveSet(model, alloys).grade(frames).min() > 2


def test_mlip_accepts_an_almtp_and_gives_our_grades(run_program, model, alloys, crystal, tmp_path):
    model.export(tmp_path / "a.almtp", grades=alloys)
    frames = tnmlip.read([alloys[0], crystal], model.species)
    tnmlip.write(tmp_path / "in.cfg", frames)
    run_program("mlp", "calculate_grade", "a.almtp", "in.cfg", "out.cfg")
    theirs = [
        float(each) for each in re.findall(r"MV_grade\s+(\S+)", next(tmp_path.glob("out.cfg*")).read_text())
    ]
    dense = tnmlip.load(tmp_path / "a.almtp")
    assert theirs == pytest.approx(tnmlip.ActiveSet(dense, alloys).grade(frames), rel=1e-3)
    assert dense.predict(crystal)[0].forces == pytest.approx(model.predict(crystal)[0].forces)


def test_a_format_says_when_it_has_no_grades(model, alloys, tmp_path):
    with pytest.warns(tnmlip.TnmlipWarning, match="no active set.*--grades TRAIN"):
        model.export(tmp_path / "a.almtp")
    with pytest.raises(tnmlip.InputError, match=r"only a \.so or an \.almtp"):
        model.export(tmp_path / "a.mtp", grades=alloys)


def test_grade_writes_each_atoms_grade(model, alloys, crystal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("a.tnmlip")
    tnmlip.write("train.extxyz", alloys)
    tnmlip.write("new.extxyz", crystal)
    assert main(["grade", "a.tnmlip", "new.extxyz", "--train", "train.extxyz", "-o", "graded.extxyz"]) == 0
    atoms, (expected,) = ase.io.read("graded.extxyz"), tnmlip.ActiveSet(model, alloys).site_grades(crystal)
    assert atoms.arrays["grade"] == pytest.approx(expected, rel=1e-6)
    assert atoms.info["max_grade"] == atoms.arrays["grade"].max()
    assert len(tnmlip.read("graded.extxyz")[0]) == len(crystal)
