import json
import random
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tnmlip
from tnmlip.cli import main
from tnmlip.optimize import Stop
from tnmlip.training.running.checkpoint import Checkpoint

FITS = {
    "guard under bfgs": {"optimizer": "bfgs", "prior": 0.1, "max_iter": 12, "core": "zbl"},
    "searches": {"keep": 0.5, "max_iter": 3},
    "growing rank": {"method": "mfra", "rank": 4, "optimizer": "bfgs", "prior": "off", "max_iter": 30},
    "ensemble": {"method": "r-tf", "rank": 2, "prior": 0.1, "max_iter": 6, "ensemble": 2},
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_that_is_interrupted_again_and_again_ends_at_the_same_model(alloys, tmp_path, name):
    options = {"level": 8, "min_dist": 1.5, **FITS[name]}
    expected, calls = tnmlip.fit(alloys[:15], untested=True, **options), iter(range(1, 1000))
    options |= {"checkpoint": tmp_path / "fit.checkpoint", "callback": lambda _: next(calls) % 6 == 0}
    results = [tnmlip.fit(alloys[:15], untested=True, **options)]
    while results[-1].stop is Stop.INTERRUPTED:
        results.append(tnmlip.fit(alloys[:15], resume=True, untested=True, **options))
    assert len(results) > 2
    assert results[-1].history == expected.history
    np.testing.assert_array_equal(results[-1].model.parameters, expected.model.parameters)


def test_a_checkpoint_is_the_model_so_far_with_its_recipe_and_its_stage(alloys, tmp_path):
    path = tmp_path / "a.checkpoint"
    stopped = tnmlip.fit(
        alloys,
        level=8,
        checkpoint=path,
        callback=lambda at: (at.stage, at.iteration) == ("fit", 1),
        untested=True,
    )
    model = tnmlip.load(path)
    assert np.array_equal(model.parameters, stopped.model.parameters)
    assert (model.recipe["level"], model.record["stage"]) == (8, "fit")
    with pytest.raises(tnmlip.InputError, match="its fit has not ended"):
        model.export(tmp_path / "a.mtp")


def test_an_older_checkpoint_of_another_model_is_refused(tmp_path):
    shutil.copy(RELEASED.parent / "stopped/fit-4.checkpoint", path := tmp_path / "checkpoint")
    with pytest.raises(tnmlip.InputError, match="a fit of another model"):
        tnmlip.fit(RELEASED / "train.extxyz", level=12, checkpoint=path, resume=True, untested=True)


def test_a_checkpoint_of_another_fit_is_refused(alloys, tmp_path):
    options = {"level": 6, "prior": "off", "max_iter": 1, "checkpoint": tmp_path / "fit.checkpoint"}
    tnmlip.fit(alloys, untested=True, **options)
    for data, other in ((alloys[1:], {}), (alloys, {"rank": 2}), (alloys, {"force_weight": 1})):
        with pytest.raises(tnmlip.InputError, match="other data or options"):
            tnmlip.fit(data, resume=True, untested=True, **options, **other)


@pytest.mark.parametrize("command", ["fit", "compress", "prune"])
def test_a_run_goes_on_where_the_processor_rounds_differently(command, model, alloys, tmp_path, monkeypatch):
    """A random start, and the labels that a model gives to bare frames, then differ in their last bits."""

    def run(**more):
        more |= {"prior": "off", "max_iter": 6, "checkpoint": tmp_path / "checkpoint"}
        if command == "fit":
            return tnmlip.fit(alloys, untested=True, **{"level": 8} | more)
        size = {"rank": 2} if command == "compress" else {"speedup": 1.2}
        return getattr(tnmlip, command)(model, alloys.unlabelled(), **size | more)

    reached = run(callback=lambda at: at.iteration == 4).train.loss
    start, predict = type(model.potential).radial_start, tnmlip.Model.predict
    monkeypatch.setattr(type(model.potential), "radial_start", lambda *given: start(*given) * (1 + 1e-15))
    monkeypatch.setattr(
        tnmlip.Model,
        "predict",
        lambda *given, **more: tnmlip.Dataset(
            [replace(frame, forces=frame.forces * (1 + 1e-15)) for frame in predict(*given, **more)]
        ),
    )
    others = {"fit": [{"level": 6}, {"cutoff": 4.5}], "compress": [{"rank": 1}], "prune": [{"speedup": 1.5}]}
    for other in ({"seed": 5}, *others[command]):
        with pytest.raises(tnmlip.InputError, match="other data or options"):
            run(resume=True, **other)
    assert run(resume=True, callback=lambda _: True).train.loss < 1.2 * reached
    assert run(resume=True).stop is not Stop.INTERRUPTED


def test_validation_frames_may_be_added_or_taken_away_on_resuming(alloys, tmp_path):
    options = {"level": 8, "min_dist": 1.5, "prior": "off", "max_iter": 6}
    expected = tnmlip.fit(alloys[:15], untested=True, **options)
    options["checkpoint"] = tmp_path / "fit.checkpoint"
    for valid, last in ((None, 2), (alloys[15:], 4), (None, 5), (alloys[15:], None)):
        result = tnmlip.fit(
            alloys[:15],
            valid=valid,
            resume=last != 2,
            callback=lambda at, last=last: at.iteration == last,
            untested=True,
            **options,
        )
    assert result.history == expected.history
    assert [row[0] for row in result.model.record["curve"]] == [3, 4, 6]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("command", ["compress m.tnmlip a.extxyz --rank 2", "fit a.extxyz --start m.tnmlip"])
def test_an_interrupted_run_in_place_keeps_its_input_and_resumes(
    model, alloys, tmp_path, monkeypatch, command
):
    monkeypatch.chdir(tmp_path)
    tnmlip.write("a.extxyz", alloys)
    model.save("m.tnmlip")
    words, before = [*command.split(), "--prior=off", "--max-iter=4", "-o"], Path("m.tnmlip").read_bytes()
    assert main([*words, "whole.tnmlip"]) == 0
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "begin", lambda *_: signal.raise_signal(signal.SIGINT))
        assert main([*words, "m.tnmlip", "--force"]) == 128 + signal.SIGINT
    assert Path("m.tnmlip").read_bytes() == before
    assert tnmlip.load("m.unfinished.tnmlip").record["stop"] == Stop.INTERRUPTED.reason
    assert main([*words, "m.tnmlip", "--resume"]) == 0
    assert Path("m.tnmlip").read_bytes() == Path("whole.tnmlip").read_bytes()
    assert [path.name for path in tmp_path.glob("m.*")] == ["m.tnmlip"]


RELEASED = Path(__file__).parents[1] / "fixtures" / "checkpoint1"
RELEASED_FITS = {
    "keep": {"keep": 0.6},
    "search": {"rank": 2},
    "bfgs": {"method": "r-mf", "rank": 2, "optimizer": "bfgs", "prior": "off", "max_iter": 60},
}


@pytest.mark.filterwarnings("ignore:the data has a .* distance of")
@pytest.mark.parametrize("name", RELEASED_FITS)
def test_a_checkpoint_of_version_1_goes_on_from_its_best_point(name, tmp_path):
    def resumed(callback=None, **more):
        options = {"checkpoint": path, "resume": True, "callback": callback, **RELEASED_FITS[name], **more}
        return tnmlip.fit(
            RELEASED / "train.extxyz",
            start=RELEASED.parent / "format1/mtp-dense.tnmlip",
            untested=True,
            **options,
        )

    shutil.copy(RELEASED / f"{name}.checkpoint", path := tmp_path / "checkpoint")
    whole, reached = resumed(), json.loads((RELEASED / "losses.json").read_text())[name]
    assert whole.model.method != "dense"

    shutil.copy(RELEASED / f"{name}.checkpoint", path)
    assert resumed(lambda step: True).train.loss < 1.2 * reached
    assert np.array_equal(resumed().model.parameters, whole.model.parameters)


@pytest.mark.filterwarnings("ignore:the data has a .* distance of")
@pytest.mark.parametrize(
    "path", sorted(RELEASED.parent.glob("stopped/*.checkpoint")), ids=lambda path: path.stem
)
def test_each_commands_checkpoint_of_each_version_loses_nothing(path, tmp_path):
    def resumed(**more):
        shutil.copy(path, tmp_path / "checkpoint")
        more |= {"checkpoint": tmp_path / "checkpoint", "resume": True, **stopped["options"]}
        if stopped["command"] == "fit":
            return tnmlip.fit(RELEASED / "train.extxyz", untested=True, **more)
        return getattr(tnmlip, stopped["command"])(
            path.parent / "start.tnmlip", RELEASED / "train.extxyz", **more
        )

    stopped = json.loads(path.with_suffix(".json").read_text())
    assert resumed(callback=lambda _: True).train.loss < 1.2 * stopped["loss"]
    assert resumed().stop is not Stop.INTERRUPTED


@pytest.fixture(scope="module")
def job(alloys, tmp_path_factory):
    """A command that takes a few seconds, and the file that it writes when left alone."""
    folder = tmp_path_factory.mktemp("job")
    tnmlip.write(folder / "train.extxyz", alloys)
    command = [
        sys.executable,
        "-m",
        "tnmlip",
        "fit",
        str(folder / "train.extxyz"),
        "--level=8",
        "--rank=3",
        "--json",
    ]
    command += ["--prior=off", "--optimizer=bfgs", "--max-iter=400", "--threads=1"]
    subprocess.run([*command, "-o", folder / "whole.tnmlip"], check=True, capture_output=True)
    return command, (folder / "whole.tnmlip").read_bytes()


def started(command, checkpoint):
    """The process, once it has written a new checkpoint."""
    before = checkpoint.exists() and checkpoint.stat().st_mtime_ns
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    while process.poll() is None and (checkpoint.exists() and checkpoint.stat().st_mtime_ns) == before:
        time.sleep(0.005)
    return process


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_best_model_so_far(job, tmp_path, number):
    command, expected = job
    command, checkpoint = [*command, "-o", tmp_path / "a.tnmlip"], tmp_path / "a.tnmlip.checkpoint"
    process = started(command, checkpoint)
    process.send_signal(number)
    output, errors = process.communicate(timeout=120)
    assert (process.returncode, json.loads(output)["stop"]) == (128 + number, "interrupted")
    assert "--resume" in errors
    assert tnmlip.load(tmp_path / "a.tnmlip").record["errors"]["train"] == json.loads(output)["train"]
    subprocess.run([*command, "--resume"], check=True, capture_output=True)
    assert (tmp_path / "a.tnmlip").read_bytes() == expected
    assert not checkpoint.exists()


def test_a_fit_killed_at_random_moments_resumes_to_the_same_file(job, tmp_path):
    command, expected = job
    command, moments = [*command, "-o", tmp_path / "a.tnmlip", "--resume", "--force"], random.Random(0)
    for _ in range(3):
        process = started(command, tmp_path / "a.tnmlip.checkpoint")
        time.sleep(moments.uniform(0, 0.15))
        process.kill()
        process.communicate()
    subprocess.run(command, check=True, capture_output=True)
    assert (tmp_path / "a.tnmlip").read_bytes() == expected
