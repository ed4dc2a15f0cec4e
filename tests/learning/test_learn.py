import json
import os
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT

import tnmlip
from tnmlip.cli import main
from tnmlip.data import frame_from_atoms
from tnmlip.learning import exploring, loop
from tnmlip.learning.cells import Material
from tnmlip.learning.labelling import labelled

pytestmark = pytest.mark.may_be_unsafe
SMALL = {
    "temperature": "300:900",
    "labels": 24,
    "atoms": 8,
    "level": 6,
    "max_iter": 2,
    "prior": 0.01,
    "guard": "off",
}
FLAGS = [word for name, value in SMALL.items() for word in ("--" + name.replace("_", "-"), str(value))]
STEPS = 150

KILLED = """
import os, signal, sys
from ase.calculators.emt import EMT
import tnmlip
from tnmlip.learning import exploring, loop

def dying(function, calls):
    def wrapped(*arguments, **options):
        calls[0] -= 1
        if calls[0] < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments, **options)
    return wrapped

class Counted(EMT):
    def calculate(self, *arguments):
        super().calculate(*arguments)
        with open("calls", "a") as calls:
            calls.write(".")

exploring._STEPS = {steps}
owner, name, calls = {{
    "exploring": (exploring.Explorer, "_walk", 1), "labelling": (Counted, "calculate", 2), "fitting": (loop, "fit", 2)
}}.get(sys.argv[1], (loop, "fit", 99))
setattr(owner, name, dying(getattr(owner, name), [calls]))
tnmlip.learn("POSCAR", labeller=Counted, output="Cu.tnmlip", resume=True, threads=1, **{options})
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(exploring, "_STEPS", STEPS)
    bulk("Cu").write("POSCAR")


class Counted(EMT):
    """It raises or gives NaN at those of its calls."""

    def __init__(self, raises=(), spoils=()):
        super().__init__()
        self.calls, self.raises, self.spoils = 0, raises, spoils

    def calculate(self, *arguments):
        self.calls += 1
        if self.calls in self.raises:
            raise RuntimeError("the SCF\ndiverged")
        super().calculate(*arguments)
        if self.calls in self.spoils:
            self.results["forces"] = self.results["forces"] * np.nan


def learn(labeller="emt", structure="POSCAR", **options):
    return tnmlip.learn(structure, labeller=labeller, output="Cu.tnmlip", **SMALL | options)


def test_the_command_makes_labels_a_model_and_a_page(capsys):
    assert (
        main(["learn", "POSCAR", "--labeller", "emt", "-o", "Cu.tnmlip", "--json", *FLAGS, "--level", "10"])
        == 0
    )
    printed, progress = capsys.readouterr()
    summary, model = json.loads(printed), tnmlip.load("Cu.tnmlip")
    frames = ase.io.read(summary["data"], ":")
    assert (summary["labels"], summary["stop"], len(frames)) == (24, "labels", 24)
    assert {atoms.info["labeller"] for atoms in frames} == {"emt"}
    assert frames[-1].get_stress() == pytest.approx(EMT().get_stress(frames[-1]), abs=1e-7)
    test = [atoms for atoms in frames if "t" in str(atoms.info["label"])]
    assert model.record["frames"] == 24 - len(test)
    assert summary["test"]["force_rmse"] == pytest.approx(model.evaluate(test).force_rmse)
    assert summary["test"]["force_rmse"] < 0.1 * np.concatenate([atoms.get_forces() for atoms in test]).std()
    assert "the melt, since no run melted" in summary["not_explored"]
    assert "round 1: 16 labels; on the new ones" in progress
    assert "Learning curve" in Path("Cu-learning/curve.html").read_text()


def test_kills_lose_no_label_and_repeat_none():
    Path("killed.py").write_text(KILLED.format(steps=STEPS, options=SMALL))
    for stage, calls in (("exploring", 12), ("labelling", 14), ("fitting", 16), ("never", 24)):
        done = subprocess.run([sys.executable, "killed.py", stage], capture_output=True, text=True)
        assert done.returncode == (0 if stage == "never" else -9), done.stderr
        assert len(Path("calls").read_text()) == len(tnmlip.read("Cu-labels.extxyz")) == calls
    resumed = tnmlip.load("Cu.tnmlip")
    np.testing.assert_array_equal(learn(force=True).model.parameters, resumed.parameters)
    assert len(tnmlip.read("Cu-labels-old1.extxyz")) == 24


def test_a_finished_run_asks_for_nothing_more_unless_it_may():
    counted = Counted()
    learn(counted)
    with pytest.raises(tnmlip.InputError, match="--force"):
        learn(counted)
    with pytest.raises(tnmlip.InputError, match="had the labeller Counted, and this one has emt"):
        learn(resume=True)
    with pytest.raises(tnmlip.InputError, match="had the temperature"):
        learn(counted, resume=True, temperature=500)
    assert len(learn(counted, resume=True).labels) == counted.calls == 24
    assert len(learn(counted, resume=True, labels=36).labels) == counted.calls == 36


def test_a_failure_costs_one_frame_and_endless_failures_end_the_run():
    with pytest.warns(tnmlip.TnmlipWarning, match="is left out") as caught:
        result = learn(counted := Counted(raises={2}, spoils={5}))
    assert ["the SCF diverged" in str(each.message) for each in caught[:2]] == [True, False]
    assert len(result.labels) == counted.calls - 2 == 24
    with (
        pytest.warns(tnmlip.TnmlipWarning),
        pytest.raises(tnmlip.FitError, match=r"in a row.*the SCF diverged"),
    ):
        learn(counted := Counted(raises=range(3, 99)), force=True)
    assert (counted.calls, len(tnmlip.read("Cu-labels.extxyz"))) == (6, 2)


def test_an_unconverged_calculator_gives_no_label():
    (calculator := EMT()).converged = False
    assert labelled(frame_from_atoms(bulk("Cu")), calculator)[1] == "it did not converge"


def test_files_are_awaited_checked_and_read_however_the_program_turned_them():
    def calculate(folder, shift=0.0):
        atoms = ase.io.read(folder / "POSCAR")
        atoms.rotate(40, (1, 2, 3), rotate_cell=True)
        atoms.positions[0, 0] += shift
        tnmlip.write(folder / "out.extxyz", labelled(frame_from_atoms(atoms), EMT())[0])

    first, *others = learn("files").waiting
    calculate(first, shift=0.1)
    calculate(others[0])
    with pytest.warns(tnmlip.TnmlipWarning, match="this is not the structure"):
        result = learn("files")
    assert (result.stop, result.model, len(result.labels), len(result.waiting)) == ("waiting", None, 1, 11)
    while result.model is None:
        for each in result.waiting:
            calculate(each)
        result = learn("files")
    assert len(result.labels) == len(list(Path("Cu-learning/runs").iterdir())) == 24


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::DeprecationWarning:(distributed|tornado|dask)"
)
def test_workers_give_the_same_labels():
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    Path("labeller.py").write_text(
        "import os, pathlib, ase.calculators.emt\n"
        "def make():\n"
        "    pathlib.Path(f'process{os.getpid()}').touch()\n"
        "    return ase.calculators.emt.EMT()\n"
    )
    with distributed.LocalCluster(n_workers=1, **loopback) as cluster, distributed.Client(cluster) as client:
        remote = learn("labeller.py:make", scheduler=client, labels=9)
        (process,) = client.run(os.getpid).values()
    assert [path.name for path in Path().glob("process*")] == [f"process{process}"]
    energies = [frame.energy for frame in learn(force=True, labels=9).labels]
    assert [frame.energy for frame in remote.labels] == pytest.approx(energies)


def test_given_data_takes_the_place_of_most_first_cells(alloys):
    result = learn(data=alloys, labels=9, potential="mtp", rank=2, core="zbl")
    assert [frame.tags["config_type"] for frame in result.labels].count("start") == 3
    assert (result.model.record["frames"], result.model.method) == (len(alloys) + 6, "mf")
    assert result.model.potential.core is not None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"temperature": "900:300"}, "LOW:HIGH"),
        ({"pressure": "nan"}, "--pressure"),
        ({"labels": 2}, "at least 6"),
        ({"level": 7}, "level"),
        ({"valid": 0.1}, "no --valid"),
    ],
)
def test_bad_options_are_refused_before_any_label(options, words):
    with pytest.raises(tnmlip.InputError, match=words):
        learn(counted := Counted(), **options)
    assert (counted.calls, sorted(Path().iterdir())) == (0, [Path("POSCAR")])


def test_alloys_are_mixed_and_compounds_and_molecules_are_not():
    def formulas(atoms, kind="solid"):
        material, rng = Material(frame_from_atoms(atoms), 32), np.random.default_rng(0)
        return {material.cell(kind, turn, rng).get_chemical_formula() for turn in range(9)}

    assert len(formulas(bulk("NiAl", "cesiumchloride", a=2.9))) > 3
    assert formulas(bulk("MgO", "rocksalt", a=4.2)) == {"Mg16O16"}
    assert formulas(bulk("Cu"), "vacancy") == {"Cu31"}
    assert formulas(molecule("CH4"), "molecule") == {"CH4"}


def test_a_model_with_holes_sends_no_absurd_structure(model, alloys):
    attracting = tnmlip.Model(
        model.potential,
        type(model.factors).dense(model.potential, {**model.arrays, "moments": -model.arrays["moments"]}),
    )
    explorer = exploring.Explorer(attracting, alloys, exploring.Conditions((300.0, 900.0), (0.0, 0.0)))
    walks = explorer.walks([Material(frame_from_atoms(bulk("Cu")), 32)], 0, 4, np.random.default_rng(0))
    assert not any(walk.is_whole for walk in walks)
    assert all(walk.frames for walk in walks)  # or it would never learn that kind of cell
    assert all(
        tnmlip.data.neighbour_list(frame, 1.3).centre.size == 0 for walk in walks for frame in walk.frames
    )


@pytest.mark.parametrize(("number", "is_whole"), [(0, False), (1, True)], ids=["solid", "melt"])
def test_only_an_overheated_run_steps_back_from_a_breakdown(model, alloys, monkeypatch, number, is_whole):
    calls = iter(range(10**6))
    monkeypatch.setattr(exploring, "has_run_away", lambda _: next(calls) == 30)
    explorer = exploring.Explorer(model, alloys, exploring.Conditions((300.0, 400.0), (0.0, 0.0)))
    (walk,) = explorer.walks([Material(frame_from_atoms(bulk("Cu")), 8)], number, 1, np.random.default_rng(0))
    assert walk.is_whole == is_whole
    assert max(float(frame.tags["temperature"]) for frame in walk.frames) <= 400


def test_a_cold_vacancy_that_relaxes_has_not_broken_down(model, alloys):
    explorer = exploring.Explorer(model, alloys, exploring.Conditions((1.0, 1.0), (0.0, 0.0)))
    material = Material(frame_from_atoms(bulk("Cu")), 32)
    (walk,) = explorer.walks([material], material.kinds.index("vacancy"), 1, np.random.default_rng(0))
    assert walk.is_whole


def test_it_stops_when_a_round_without_breakdowns_teaches_little():
    rows = [(None, 0.1, 0), (0.1, 0.05, 0), (0.1, 0.09, 1), (0.1, 0.09, 0), (0.003, 0.002, 0)]
    found = [loop._taught_little(dict(zip(("before", "after", "failed"), row, strict=True))) for row in rows]
    assert found == [False, False, False, True, True]


@pytest.mark.parametrize(
    ("given", "added"),
    [
        ({}, {"potential": "etn", "size": "small"}),
        ({"neurons": 2}, {"potential": "etn", "size": "small"}),
        ({"size": "large"}, {"potential": "etn"}),
        ({"level": 8}, {"potential": "mtp"}),
        ({"potential": "ace"}, {}),
    ],
)
def test_the_model_is_a_small_etn_unless_the_options_name_another(given, added):
    assert loop._with_model(given) == given | added
