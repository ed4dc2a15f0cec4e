import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from ase.build import bulk

import tnmlip
from tnmlip.crystals.crystal import Crystal
from tnmlip.crystals.defects import migration

ROOT = Path(__file__).parents[1]


@pytest.fixture
def example(model, tmp_path, monkeypatch, capsys):
    """Runs an example's command line in a folder with model.tnmlip, and returns the lines that it prints."""
    monkeypatch.chdir(tmp_path)
    model.save("model.tnmlip")

    def run(line):
        monkeypatch.setattr(sys, "argv", line.split())
        runpy.run_path(str(ROOT / "examples" / sys.argv[0]), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run


def test_a_hotter_crystal_is_less_dense(example, alloys):
    pytest.importorskip("lammps")
    tnmlip.write("start.extxyz", bulk("Cu", a=3.6, cubic=True))
    tnmlip.write("train.extxyz", alloys)
    lines = example(
        "npt_density.py model.tnmlip start.extxyz 50 700 --atoms 32 --picoseconds 4 --walls train.extxyz"
    )
    cold, hot = (float(line.split()[2]) for line in lines)
    assert cold == pytest.approx(9.1, rel=0.05)  # EMT's copper has a = 3.59 Å
    assert hot < cold


def test_fcc_ranks_below_simple_cubic_and_relaxes_to_one_minimum(example):
    for name, atoms in {
        "wide": bulk("Cu", a=3.75),
        "sc": bulk("Cu", "sc", a=2.4),
        "tight": bulk("Cu", a=3.5),
    }.items():
        tnmlip.write(f"{name}.extxyz", atoms)
    first, second, third = (
        line.split() for line in example("rank_crystals.py model.tnmlip sc.extxyz wide.extxyz tight.extxyz")
    )
    assert (first[0], second[0], third[-1]) == ("0.00", "0.00", "sc.extxyz")
    assert float(first[2]) == pytest.approx(3.59**3 / 4, rel=0.05)


def test_the_study_runs_on_other_data_and_resumes(alloys, example, tmp_path, monkeypatch):
    pytest.importorskip("lammps")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    tnmlip.write("train.extxyz", alloys[:24])
    tnmlip.write("valid.extxyz", alloys[24:])
    line = "../benchmarks/paper.py kept --quick --seeds 1 --temperatures 300 --melt-cutoff 5"
    line += "".join(f" --{name} train.extxyz valid.extxyz" for name in ("alloy", "melt", "polymorphs"))
    first = example(line)
    assert sum(printed.endswith("|---|") for printed in first) == 9
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("kept/*/*")}
    assert example(line) == first
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("kept/*/*")} == written


@pytest.mark.may_be_unsafe
def test_a_killed_fit_of_a_study_goes_on_from_its_checkpoint(tmp_path, alloys, monkeypatch):
    module = runpy.run_path(ROOT / "benchmarks/study.py")
    options, calls, deadline = {"level": 6, "max_iter": 8, "prior": "off", "guard": "off"}, [], 5
    write = module["write_atomic"]

    def write_or_die(path, text):
        calls.append(path)
        if len(calls) == deadline:
            raise MemoryError
        write(path, text)

    def fit(folder):
        calls.clear()
        return module["Study"](tmp_path / folder, alloys[:24], alloys[24:]).fit(**options), len(calls)

    monkeypatch.setitem(module["Study"].fit.__globals__, "write_atomic", write_or_die)
    monkeypatch.setattr("tnmlip.training.running.checkpoint._WORK_PER_WRITE", 0)
    with pytest.raises(MemoryError):
        fit("killed")
    deadline = None
    (resumed, later_steps), (whole, all_steps) = fit("killed"), fit("whole")
    assert resumed["valid"] == whole["valid"]
    assert later_steps < all_steps
    assert {path.suffix for path in tmp_path.glob("killed/*/*")} == {".json", ".tnmlip"}


@pytest.fixture
def recipe(example, monkeypatch):
    """The numbers that a recipe prints for EMT's copper, as a small model has it."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    tnmlip.write("cell.extxyz", bulk("Cu", a=3.59, cubic=True))

    def run(name, words):
        (line,) = example(f"recipes.py {name} model.tnmlip cell.extxyz {words}")
        plt.close("all")
        assert Path(f"{name}.png").exists()
        return [float(each) for each in re.findall(r"(?<=: )\S+", line)]

    pytest.importorskip("lammps")
    return run


@pytest.mark.filterwarnings("ignore::tnmlip.TnmlipWarning")
def test_the_recipe_for_a_barrier_finds_that_of_properties(recipe, model):
    crystal = Crystal(bulk("Cu", a=3.59), tnmlip.Model(model.potential, model.factors).calculator())
    assert recipe("barrier", "") == pytest.approx([migration(crystal)["Cu"]], abs=0.03)


def test_the_other_recipes_give_what_is_usual_for_a_metal(recipe):
    assert 10 < recipe("expansion", "300 800 --atoms 100 --ps 6")[0] < 40
    rate, energy = recipe("diffusion", "1500 2200 --melt-at 2600 --atoms 100 --ps 8")
    assert (1e-9 < rate < 2e-8, 0.1 < energy < 0.8) == (True, True)
    assert 700 < recipe("melting", "1100 --atoms 200 --ps 5")[0] < 1500
