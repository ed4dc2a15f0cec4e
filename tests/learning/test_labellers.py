"""Labellers that misbehave as real ones do, here and on a cluster."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import ase.io
import numpy as np
import psutil
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT

import tnmlip
from tnmlip.cli import main
from tnmlip.labellers import find_labeller, installed, process

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::DeprecationWarning:(distributed|tornado|dask)"
)
MOCK = """
import os, signal, subprocess, sys, time
from pathlib import Path
import ase.io
from ase.calculators.emt import EMT

HOME = Path.cwd()

class Program(EMT):
    '''It goes through a file, prints, leaves its folder, and does whatever else a structure asks for.'''

    def calculate(self, atoms, *arguments):
        job = Path(self.directory, "job.json")
        assert not job.exists()
        atoms.write(job)
        print("a line"), os.write(1, b"and one from C")
        exec(atoms.info.get("mishap", ""))
        super().calculate(ase.io.read(job), *arguments)
        moment, charge = atoms.get_initial_magnetic_moments().sum(), atoms.get_initial_charges().sum()
        energy = self.results["energy"] + {offset} * (moment + 10 * charge + 100 * atoms.info.get("charge", 0))
        self.results |= dict(energy=energy, free_energy=energy, magmom=moment)
        os.chdir("..")

def make():
    print("loading")
    with open("loads", "a") as loads:
        print(os.getpid(), file=loads)
    return Program()

def scratch():
    return Program(directory=HOME / "scratch")

number, broken, leaving, crashing = lambda: 1, lambda: 1 / 0, sys.exit, lambda: os._exit(0)
"""
HANG = "(HOME / 'child').write_text(str(subprocess.Popen(['sleep', '600']).pid)); time.sleep(600)"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mock.py").write_text(MOCK.format(offset=1))


@pytest.fixture(scope="module")
def cluster():
    """One worker with two threads, known only by its address."""
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as running:
        yield running.scheduler_address


@pytest.fixture(params=["here", "cluster"])
def scheduler(request):
    return request.getfixturevalue("cluster") if request.param == "cluster" else None


def cells(*mishaps):
    found = [bulk("Cu", a=3.5 + 0.02 * number) for number in range(len(mishaps))]
    for atoms, mishap in zip(found, mishaps, strict=True):
        atoms.info["mishap"] = mishap or "pass"
    return found


def energies(structures):
    return pytest.approx([EMT().get_potential_energy(atoms) for atoms in structures])


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_each_label_has_its_folder_its_moments_and_its_charge(scheduler, capfd):
    structures = [*cells(*[""] * 4), molecule("NH3"), molecule("NH3"), molecule("NH3")]
    structures[1].set_initial_magnetic_moments([2])
    structures[5].info["charge"] = 1
    structures[6].set_initial_charges([-1, 0, 0, 0])
    ase.io.write("in.extxyz", structures)
    line = "label in.extxyz --labeller mock.py:make -o out.extxyz --json"
    assert main([*line.split(), *["--scheduler", scheduler] * bool(scheduler)]) == 0
    assert json.loads(capfd.readouterr().out) == {"output": "out.extxyz", "frames": 7, "failed": 0}
    found = ase.io.read("out.extxyz", ":")
    assert [each.get_potential_energy() for each in found] - np.array([0, 2, 0, 0, 0, 100, -10]) == energies(
        structures
    )
    assert found[1].get_initial_magnetic_moments() == [2]
    assert Path("out.extxyz-labelling/00003/labeller.log").read_text() == "a line\nand one from C"
    loads = Path("loads").read_text().split()
    assert len(loads) == len(set(loads)) <= (2 if scheduler else 1)
    assert all(map(is_gone, loads))


def test_an_exit_a_crash_or_a_hang_costs_one_label(scheduler):
    mishaps = ["sys.exit()", "os.kill(os.getpid(), signal.SIGSEGV)", "", "", HANG, ""]
    with pytest.warns(tnmlip.TnmlipWarning) as caught:
        found = tnmlip.label(
            cells(*mishaps), labeller="mock.py:make", output="out.cfg", scheduler=scheduler, timeout=3
        )
    assert [frame.energy for frame in found] == energies(
        each for each in cells(*mishaps) if each.info["mishap"] == "pass"
    )
    causes = ["SystemExit", "Segmentation fault", "stopped after 3 s"]
    for cause, message in zip(causes, sorted(str(each.message) for each in caught), strict=True):
        assert cause in message
    assert is_gone(Path("child").read_text())


def test_a_hang_has_a_limit_by_default(monkeypatch):
    monkeypatch.setattr(process, "_LEAST", 0.5)
    monkeypatch.setattr(process, "_PATIENCE", 3)
    with pytest.warns(tnmlip.TnmlipWarning, match="--timeout allows more"):
        assert len(tnmlip.label(cells("", HANG), labeller="mock.py:make", output="out.cfg")) == 1


def test_a_calculator_that_is_given_as_an_object_has_folders_too_and_is_not_kept_for_the_next_run(scheduler):
    for offset in (1, 2):
        exec(MOCK.format(offset=offset), names := {"__name__": "__main__"})
        structures = cells("", "", "raise SystemExit", "")
        for atoms in structures:
            atoms.set_initial_magnetic_moments([1])
        with pytest.warns(tnmlip.TnmlipWarning, match="SystemExit"):
            found = tnmlip.label(
                structures, labeller=names["scratch"], output="out.xyz", scheduler=scheduler, force=True
            )
        assert [frame.energy - offset for frame in found] == energies(structures[:2] + structures[3:])
    assert len(list(Path("scratch").glob("*/job.json"))) == 8
    assert len(tnmlip.read("out.xyz")) == 3


@pytest.mark.may_be_unsafe
def test_learn_reaches_a_cluster_by_its_address(cluster, capfd):
    bulk("Cu").write("POSCAR")
    line = (
        "learn POSCAR --labeller mock.py:make --temperature 300 --labels 6 --atoms 4 --level 6 --max-iter 1"
    )
    assert main([*line.split(), "--prior", "off", "--scheduler", cluster, "-o", "Cu.tnmlip", "--json"]) == 0
    found = tnmlip.read(json.loads(capfd.readouterr().out)["data"])
    assert [frame.energy for frame in found] == energies(found.to_atoms())
    assert len(found) == len(list(Path("Cu-learning/runs").glob("*/job.json"))) == 6


def test_a_killed_run_leaves_nothing_running_and_goes_on_where_it_was():
    ase.io.write("in.extxyz", structures := cells("", f"if not (HOME / 'child').exists(): {HANG}", ""))
    line = ["label", "in.extxyz", "--labeller", "mock.py:make", "-o", "out.extxyz"]
    with subprocess.Popen([sys.executable, "-m", "tnmlip", *line]) as running:
        while running.poll() is None and not (Path("child").exists() and Path("child").read_text()):
            time.sleep(0.05)
        os.kill(running.pid, signal.SIGKILL)
    with Path("out.extxyz-labelling/journal").open("a") as journal:
        journal.write('\n["cut off", {"ene')
    assert main(line) == 0
    assert [frame.energy for frame in tnmlip.read("out.extxyz")] == energies(structures)
    names = sorted(path.parent.name for path in Path().glob("*/*/job.json"))
    assert names == ["00001", "00002", "00002-try2", "00003"]
    left = [psutil.Process(int(pid)) for pid in Path("child").read_text().split() if not is_gone(pid)]
    psutil.wait_procs(left, timeout=5)
    assert is_gone(Path("child").read_text())


def test_labels_of_two_labellers_are_not_mixed_and_no_other_file_is_overwritten():
    def label(count, labeller="mock.py:make", **options):
        return tnmlip.label(cells(*[""] * count), labeller=labeller, output="out.extxyz", **options)

    label(1)
    label(1)
    assert len(Path("loads").read_text().split()) == 1
    with pytest.raises(tnmlip.InputError, match=r"are by mock\.py:make"):
        label(2, "emt", resume=True)
    Path("mock.py").write_text(MOCK.format(offset=2))
    with pytest.raises(tnmlip.InputError, match="has changed"):
        label(2)
    assert len(label(2, resume=True)) == len(list(Path().glob("*/*/job.json"))) == 2
    Path("out.extxyz").write_text("mine")
    with pytest.raises(tnmlip.InputError, match="already exists"):
        label(2)
    assert {frame.tags["labeller"] for frame in label(2, "emt", force=True)} == {"emt"}
    assert len(list(Path().glob("*old1*/*/job.json"))) == 2


def test_an_unconverged_calculator_gives_no_label():
    (calculator := EMT()).converged = False
    with pytest.warns(tnmlip.TnmlipWarning, match="did not converge"), pytest.raises(tnmlip.FitError):
        tnmlip.label(bulk("Cu"), labeller=calculator, output="out.cfg")


def test_a_named_reference_works_apart_too(model, capfd):
    model.save("a.tnmlip")
    (atoms := bulk("Cu")).set_initial_magnetic_moments([1])
    atoms.info["mishap"] = "assert atoms.get_initial_magnetic_moments().all()"
    atoms.write("Cu.extxyz")
    line = "properties a.tnmlip Cu.extxyz --reference mock.py:make --reference-for bulk_modulus --json"
    assert main(line.split()) == 0
    assert json.loads(capfd.readouterr().out)["reference"]["bulk_modulus"] == pytest.approx(134.6, abs=0.2)
    assert sorted(path.name for path in Path().iterdir()) == ["Cu.extxyz", "a.tnmlip", "loads", "mock.py"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("vasp", "not a labeller; give emt, chgnet"),
        ("absent.py:make", "no such file"),
        ("no_such_module:make", "loading no_such_module raised ModuleNotFoundError"),
        ("mock.py:absent", "has no function absent"),
        ("mock.py:number", "it returned int, and not an ASE calculator"),
        ("mock.py:broken", "raised ZeroDivisionError"),
        ("mock.py:leaving", "raised SystemExit"),
        ("xtb", "pip install no_such-package"),
    ],
)
def test_a_labeller_is_found_by_name_or_refused_for_its_cause(name, message, monkeypatch):
    monkeypatch.setitem(installed.PACKAGES, "xtb", "no_such-package")
    assert isinstance(find_labeller("ase.calculators.emt:EMT").loaded()(), EMT)
    with pytest.raises(tnmlip.InputError, match=message):
        find_labeller(name).loaded()()


def test_a_labeller_that_does_not_load_leaves_no_run_behind():
    with pytest.raises(tnmlip.InputError, match="does not load: its process ended: status 0"):
        tnmlip.label(bulk("Cu"), labeller="mock.py:crashing", output="out.cfg")
    assert not list(Path().glob("*out*"))


def test_xtb_takes_a_charge_from_the_atoms_or_from_their_info():
    pytest.importorskip("tblite")
    neutral, ion, other = (molecule("H2O") for _ in range(3))
    ion.info, other.arrays["initial_charges"] = {"charge": 2}, np.array([2.0, 0, 0])
    first, second, third = (
        each.energy for each in tnmlip.label([ion, neutral, other], labeller="xtb", output="out.xyz")
    )
    assert first == pytest.approx(third)
    assert first > second + 20
