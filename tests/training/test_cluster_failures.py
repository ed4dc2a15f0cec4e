import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import tnmlip
from tnmlip.cli import main
from tnmlip.cluster import sums as cluster_module
from tnmlip.training.running.runner import Runner

pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::DeprecationWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
FIT = "fit train.extxyz -o a.tnmlip --level 8 --prior off --max-iter 6"


@pytest.fixture
def start(tmp_path, monkeypatch, alloys):
    """Starts a scheduler and a worker on the loopback interface, and gives the address and both processes."""
    monkeypatch.chdir(tmp_path)
    tnmlip.write("train.extxyz", alloys)
    processes = []

    def launch(role, *words, **options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *words, "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, **options))

    def start(**worker):
        launch("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        for _ in range(600):
            if Path("scheduler.json").exists() and (text := Path("scheduler.json").read_text()).endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(text)["address"]
        launch("worker", address, "--no-nanny", "--nthreads", "1", **worker)
        return address, dict(zip(("scheduler", "worker"), processes, strict=True))

    yield start
    for process in processes:
        process.kill()
        process.wait()


def at_third_iteration(monkeypatch, action):
    original = Runner.__init__

    def init(self, potential, make_sums, callback, checkpoint):
        def watch(step):
            if step.iteration == 3:
                action()
            return callback(step)

        original(self, potential, make_sums, watch, checkpoint)

    monkeypatch.setattr(Runner, "__init__", init)


@pytest.mark.parametrize(
    ("victim", "cause"), [("worker", "no worker"), ("scheduler", "scheduler does not answer")]
)
def test_a_lost_cluster_leaves_the_best_model_and_a_fit_that_resumes(
    start, monkeypatch, capsys, alloys, victim, cause
):
    address, processes = start()
    with monkeypatch.context() as patch:
        patch.setattr(cluster_module, "_LOSS_PATIENCE", 2)
        at_third_iteration(patch, processes[victim].kill)
        assert main([*FIT.split(), "--scheduler", address]) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert cause in last
    assert "a.tnmlip holds the best model so far" in last
    whole = tnmlip.fit("train.extxyz", level=8, prior="off", max_iter=6)
    assert tnmlip.load("a.tnmlip").evaluate(alloys).loss == pytest.approx(whole.history[3], rel=1e-4)
    assert main([*FIT.split(), "--resume"]) == 0
    assert tnmlip.load("a.tnmlip").evaluate(alloys).loss == pytest.approx(whole.train.loss, rel=1e-4)


def test_sigterm_ends_the_wait(start, monkeypatch, capsys):
    address, processes = start()

    def lose_the_worker():
        """Only from here on, since a worker that is slow to start brings the same warning."""
        monkeypatch.setattr(cluster_module.logger, "warning", lambda *_: signal.raise_signal(signal.SIGTERM))
        processes["worker"].kill()

    at_third_iteration(monkeypatch, lose_the_worker)
    assert main([*FIT.split(), "--scheduler", address]) == 1
    assert "after a wait of 0 s" in capsys.readouterr().err
    assert Path("a.tnmlip").exists()


@pytest.mark.parametrize("package", ["tnmlip", "tnmlip_mtp"])
def test_a_worker_with_other_code_is_refused(start, tmp_path, capsys, package):
    copy = shutil.copytree(Path(__import__(package).__file__).parent, tmp_path / "other" / package)
    (copy / "added.py").write_text("CHANGED = True\n")
    address, _ = start(env=os.environ | {"PYTHONPATH": str(copy.parent)})
    assert main([*FIT.split(), "--scheduler", address]) == 2
    assert "install the same version on both" in capsys.readouterr().err
