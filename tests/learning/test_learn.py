import json
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.cluster import Octahedron

import tnmlip
from tnmlip.cli import main
from tnmlip.learning import exploring, loop, request
from tnmlip.learning.cells import Material
from tnmlip.learning.choosing import RUNS, Chooser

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
import os, pathlib, signal, sys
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
        with open(pathlib.Path(__file__).with_name("calls"), "a") as calls:
            calls.write(".")

exploring._STEPS = {steps}
owner, name, calls = {{
    "exploring": (exploring.Explorer, "_walk", 1), "labelling": (Counted, "calculate", 2), "fitting": (loop, "fit", 1)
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
    assert "round 1: 20 labels; on the new ones" in progress
    assert "Learning curve" in Path("Cu-learning/curve.html").read_text()


def test_kills_lose_no_label_and_repeat_none():
    Path("killed.py").write_text(KILLED.format(steps=STEPS, options=SMALL))
    for stage, calls in (("exploring", 12), ("labelling", 14), ("fitting", 20), ("never", 24)):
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


def calculate(folder, name="out.extxyz", *, shift=0.0, offset=0.0):
    """As a program would that turns the structure, and wraps it into a periodic box."""
    atoms = ase.io.read(folder / "POSCAR")
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    atoms.positions[0, 0] += shift
    atoms.wrap()
    atoms.calc = EMT()
    atoms.get_stress()
    atoms.calc.results["energy"] += offset
    atoms.write(folder / name)
    return atoms.calc.results["energy"]


def finish(**options):
    while (result := learn("files", **options)).model is None:
        for each in result.waiting:
            calculate(each)
    return result


def test_files_are_awaited_checked_and_read_however_the_program_turned_them():
    first, *others = learn("files").waiting
    calculate(first, shift=0.1)
    calculate(others[0])
    with pytest.warns(tnmlip.TnmlipWarning, match="this is not the structure"):
        result = learn("files")
    assert (result.stop, result.model, len(result.labels), len(result.waiting)) == ("waiting", None, 1, 11)
    calculate(first)
    assert len(finish().labels) == len(list(Path("Cu-learning/runs").iterdir())) == 24


def test_late_and_corrected_outputs_reach_the_model_and_two_that_disagree_are_refused():
    late, wrong, *others = learn("files", labels=9).waiting
    calculate(wrong, offset=1.0)
    for each in others:
        calculate(each)
    for each in learn("files", labels=9).waiting[1:]:
        calculate(each)
    assert learn("files", labels=9).model.record["frames"] == 5
    calculate(late)
    spoilt = learn("files", labels=9).model
    assert tnmlip.load("Cu.tnmlip").record["frames"] == 6
    energy = calculate(wrong, "again.extxyz")
    with pytest.raises(tnmlip.InputError, match=r"again.extxyz.*out.extxyz.*energies disagree"):
        learn("files", labels=9)
    calculate(wrong)
    result = learn("files", labels=9)
    assert tnmlip.read("Cu-labels.extxyz")[1].energy == pytest.approx(energy)
    before, after = (each.evaluate(result.labels[:6]).energy_rmse for each in (spoilt, result.model))
    assert after < before / 2


@pytest.mark.parametrize("labeller", ["emt", "files"])
def test_a_resumed_run_fits_again_only_if_its_options_or_labels_have_changed(labeller, monkeypatch):
    first = finish(labels=9) if labeller == "files" else learn(labels=9)
    larger = learn(labeller, labels=9, resume=True, level=8).model
    assert len(tnmlip.load("Cu.tnmlip").parameters) == len(larger.parameters) > len(first.model.parameters)
    tnmlip.write("Cu-labels.extxyz", [replace(each, energy=each.energy + len(each)) for each in first.labels])
    shifted = learn(labeller, labels=9, resume=True).model
    before, after = (each.predict(bulk("Cu"))[0].energy for each in (first.model, shifted))
    assert after - before == pytest.approx(1, abs=0.01)
    monkeypatch.setattr(tnmlip.Model, "save", None)
    np.testing.assert_array_equal(
        learn(labeller, labels=9, resume=True, threads=1).model.parameters, shifted.parameters
    )


@pytest.mark.parametrize("options", [{"labeller": "files"}, {"resume": True}])
def test_an_unrelated_model_is_not_overwritten(model, options):
    model.save("Cu.tnmlip")
    with pytest.raises(tnmlip.InputError, match=r"no model of this run.*--force"):
        learn(**options)
    assert sorted(Path().iterdir()) == [Path("Cu.tnmlip"), Path("POSCAR")]


def test_a_second_run_on_one_output_is_refused():
    class Meddling(Counted):
        def calculate(self, *arguments):
            for options in ({"resume": True}, {"force": True})[self.calls :][:1]:
                with pytest.raises(tnmlip.InputError, match="another run is at work"):
                    tnmlip.learn(bulk("Cu"), labeller="emt", output=output, **SMALL | options)
            super().calculate(*arguments)

    output = Path("Cu.tnmlip").absolute()
    assert len(learn(Meddling(), labels=6).labels) == 6


@pytest.fixture
def released(folder):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/learning1", ".", dirs_exist_ok=True)
    return SMALL | {"atoms": 4, "labels": 9}


def test_a_finished_run_of_version_1_goes_on_with_all_its_labels(released):
    energies = [frame.energy for frame in tnmlip.read("finished-labels.extxyz")]
    for labels in (9, 15):
        options = released | {"labels": labels}
        result = tnmlip.learn("POSCAR", labeller="emt", output="finished.tnmlip", resume=True, **options)
        assert len(result.labels) == labels
        assert set(energies) <= {frame.energy for frame in result.labels}
    assert tnmlip.load("finished.tnmlip").record["frames"] == 10


def test_a_waiting_run_of_version_1_goes_on(released):
    counts = []
    while (result := tnmlip.learn("POSCAR", labeller="files", output="waiting.tnmlip", **released)).waiting:
        counts.append(len(result.waiting))
        for each in result.waiting:
            calculate(each)
    assert (counts, len(result.labels), result.model.record["frames"]) == ([4, 3], 9, 6)


def test_labels_of_version_1_are_not_mixed_with_magnetic_ones(released):
    (magnetic := bulk("Cu")).set_initial_magnetic_moments([1])
    for atoms, words in ((magnetic, "without the structure's moments"), (bulk("Al"), "other structures")):
        with pytest.raises(tnmlip.InputError, match=words):
            tnmlip.learn(atoms, labeller="emt", output="finished.tnmlip", resume=True, **released)


def test_given_data_takes_the_place_of_most_first_cells(alloys):
    result = learn(data=alloys, labels=9, potential="mtp", rank=2, core="zbl")
    assert [frame.tags["config_type"] for frame in result.labels].count("start") == 3
    assert (result.model.record["frames"], result.model.method) == (len(alloys) + 6, "mf")
    assert result.model.potential.core is not None
    written = tnmlip.read(result.data)
    assert [frame.energy for frame in written] == [frame.energy for frame in (*alloys, *result.labels)]
    assert learn(labels=9, resume=True).model.record["frames"] == len(alloys) + 6
    assert learn(data=alloys[:10], labels=9, resume=True).model.record["frames"] == 16


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"temperature": "900:300"}, "LOW:HIGH"),
        ({"pressure": "nan"}, "--pressure"),
        ({"labels": 2}, "at least 6"),
        ({"level": 7}, "level"),
        ({"valid": 0.1}, "no --valid"),
        ({"explore": "gas"}, "choose from solid"),
        ({"explore": "antisite"}, "no compound"),
        ({"tolerance": 0}, "--tolerance"),
        ({"temperature": None}, "needs --temperature"),
        ({"structure": None}, "nothing to learn"),
    ],
)
def test_bad_options_are_refused_before_any_label(options, words):
    with pytest.raises(tnmlip.InputError, match=words):
        learn(counted := Counted(), **options)
    assert (counted.calls, sorted(Path().iterdir())) == (0, [Path("POSCAR")])


def test_a_model_with_holes_sends_no_absurd_structure(model, alloys):
    attracting = tnmlip.Model(
        model.potential,
        type(model.factors).dense(model.potential, {**model.arrays, "moments": -model.arrays["moments"]}),
    )
    explorer = exploring.Explorer(attracting, alloys, exploring.Conditions((300.0, 900.0), (0.0, 0.0)))
    walks = explorer.walks([Material(bulk("Cu"), 32)], 0, 4, np.random.default_rng(0))
    assert not any(walk.is_whole for walk in walks)
    assert all(walk.frames for walk in walks)  # or it would never learn that kind of cell
    assert all(
        tnmlip.data.neighbour_list(frame, 1.3).centre.size == 0 for walk in walks for frame in walk.frames
    )


@pytest.mark.parametrize(("number", "is_whole"), [(0, False), (1, True)], ids=["solid", "melt"])
def test_only_an_overheated_run_steps_back_from_a_breakdown(model, alloys, monkeypatch, number, is_whole):
    calls = iter(range(10**6))
    stepped = exploring.Bath.stepped

    def failing_once(bath, *arguments):
        frame, bath.has_run_away = stepped(bath, *arguments), next(calls) == 30
        return frame

    monkeypatch.setattr(exploring.Bath, "stepped", failing_once)
    explorer = exploring.Explorer(model, alloys, exploring.Conditions((300.0, 400.0), (0.0, 0.0)))
    (walk,) = explorer.walks([Material(bulk("Cu"), 8)], number, 1, np.random.default_rng(0))
    assert walk.is_whole == is_whole
    assert max(float(frame.tags["temperature"]) for frame in walk.frames) <= 400


def test_a_cold_vacancy_that_relaxes_has_not_broken_down(model, alloys):
    explorer = exploring.Explorer(model, alloys, exploring.Conditions((1.0, 1.0), (0.0, 0.0)))
    material = Material(bulk("Cu"), 32)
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
    assert request._with_model(given) == given | added


def test_the_summary_counts_each_situation_and_explore_chooses_them():
    result = learn(explore="hops,interstitial", atoms=32)
    situations = result.summary()["situations"]
    assert situations.keys() == {"start", "hop", "interstitial"}
    assert sum(each["labels"] for each in situations.values()) == 24
    test = [
        frame for frame in result.labels if "t" in frame.tags["label"] and frame.tags["config_type"] == "hop"
    ]
    assert situations["hop"]["force_rmse"] == pytest.approx(result.model.evaluate(test).force_rmse)
    assert {len(frame) for frame in result.labels} == {26, 28, 32}
    assert {"the melt", "surfaces", "vacancies"} <= set(result.not_explored)


def test_a_hopping_atom_stays_between_its_sites(model, alloys):
    explorer = exploring.Explorer(model, alloys, exploring.Conditions((50.0, 50.0), (0.0, 0.0)))
    (walk,) = explorer.walks([Material(bulk("Cu"), 32, ["hop"])], 0, 1, np.random.default_rng(0))
    sites = bulk("Cu").repeat(3).get_scaled_positions()
    places = np.linalg.solve(walk.frames[-1].cell.T, walk.frames[-1].positions.T).T
    gaps = np.linalg.norm(((places[:, None] - sites + 0.5) % 1 - 0.5) @ walk.frames[-1].cell, axis=2).min(
        axis=1
    )
    assert (gaps > 0.7).sum() == 1
    assert not walk.cell.has("held")


def test_the_runs_with_the_largest_error_bars_are_labelled(model, alloys):
    chooser = Chooser([Material(bulk("Cu"), 8)], exploring.Conditions((300.0, 1500.0), (0.0, 0.0)), None, 1)
    rng, explorer = partial(np.random.default_rng, 0), exploring.Explorer(model, alloys, chooser.conditions)
    ends = [walk.frames[-1] for walk in explorer.walks(chooser.materials, 0, RUNS, rng())]
    (chosen,) = chooser.for_round(model, alloys, 0, 1, rng())
    doubts = [np.mean(each.forces**4) for each in model.error_bars([chosen, *ends])]
    assert doubts[0] == pytest.approx(max(doubts[1:]))


def test_a_tolerance_stops_it_and_one_out_of_reach_blames_the_size(monkeypatch):
    result = learn(labels=100, tolerance=5.0, explore="solid")
    assert (result.stop, len(result.labels)) == ("tolerance", 32)
    monkeypatch.setattr(loop, "_TAUGHT", 0.0)
    result = learn(labels=100, tolerance=1e-5, explore="solid", resume=True)
    assert result.stop == "size"
    assert "--size medium" in result.summary()["stop_reason"]


def particle(seed):
    atoms = Octahedron("Cu", 7, 2)
    atoms.rattle(0.06, seed=seed)
    return atoms


def test_a_model_is_mended_from_a_run_and_keeps_what_it_knew(capsys):
    before = learn(explore="solid", labels=12, level=10, max_iter=8, atoms=16).model
    tnmlip.write("run.extxyz", [particle(seed) for seed in range(4)])
    line = "learn --start Cu.tnmlip --from run.extxyz --labeller emt --labels 9 --atoms 24 --untested -o new.tnmlip"
    assert main([*line.split(), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["situations"]["own run"]["labels"] == 9
    after, labels = tnmlip.load("new.tnmlip"), tnmlip.read("new-labels.extxyz")
    assert len(labels) == 12 + 9
    assert all(16 <= len(frame) <= 40 for frame in labels[12:])
    (later := particle(9)).calc = EMT()
    later.get_forces()
    with warnings.catch_warnings(action="ignore"):
        assert after.evaluate(later).force_rmse < before.evaluate(later).force_rmse / 2
    assert after.evaluate(labels[:12]).force_rmse < 0.03


def test_small_frames_are_labelled_once_as_they_are(model):
    images = [bulk("Cu", cubic=True).repeat(2) for _ in range(5)]
    for number, atoms in enumerate(images):
        atoms.positions[0] += 0.1 * number
        atoms.set_initial_magnetic_moments(np.full(32, 0.5))
    options = {"labeller": "emt", "output": "Cu.tnmlip", "max_iter": 2, "untested": True}
    result = tnmlip.learn(start=model, from_=images, **options)
    assert (result.stop, result.test, result.model.species) == ("exhausted", None, model.species)
    assert sorted(frame.positions[0, 0] for frame in result.labels) == pytest.approx(0.1 * np.arange(5))
    assert all((frame.initial["initial_magmoms"] == 0.5).all() for frame in result.labels)
    with pytest.raises(tnmlip.InputError, match="had the frames"):
        tnmlip.learn(start=model, from_=images[:4], resume=True, **options)


def test_a_model_to_start_from_explores_at_once(model):
    result = tnmlip.learn(
        "POSCAR",
        start=model,
        labeller="emt",
        output="Cu.tnmlip",
        temperature=500,
        labels=9,
        atoms=8,
        max_iter=2,
    )
    assert "start" not in result.situations
    assert result.model.record["started_from"] == model.digest
