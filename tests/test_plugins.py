"""Plugins, each installed in a folder of its own and used from a fresh process."""

import json
import os
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

from tnmlip.lowrank.methods import METHODS

EXAMPLE = Path(__file__).parents[1] / "examples" / "pair_plugin"


def run(code, folder):
    """What the code prints, as JSON, when the packages in `folder` are installed too."""
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    process = subprocess.run(
        [sys.executable, "-c", "import json, tnmlip\n" + dedent(code)],
        env=os.environ | {"PYTHONPATH": path},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    flags = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check", "--quiet"]
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, "--target", folder, EXAMPLE], check=True)
    return folder


@pytest.fixture
def broken(tmp_path):
    """A package with one plugin that fails on import, and one that is no potential."""
    record = tmp_path / "faulty-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: faulty\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[tnmlip.adapters]\nabsent = faulty:Model\nalien = json:loads\n")
    (tmp_path / "faulty.py").write_text("raise RuntimeError('its library is missing')\n")
    return tmp_path


def test_the_example_keeps_the_contract(example):
    code = """
        from tnmlip.testing import check_adapter
        verdict = check_adapter("pair", max_examples=10)
        print(json.dumps([bool(verdict), str(verdict)]))
    """
    passed, report = run(code, example)
    assert passed, report


def test_every_method_fits_the_example(example):
    """The labels come from pair functions of rank 1, which every method can represent; sparse, with all entries."""
    code = """
        from dataclasses import replace
        import numpy as np
        from tnmlip.lowrank.methods import METHODS
        from tnmlip.testing.structures import random_dataset
        from tnmlip_pair import PairPotential

        rng = np.random.default_rng(0)
        data = random_dataset(["Na", "Cl", "K"], 5.0, rng)
        truth = PairPotential(data.species, 5.0, 4)
        radial = np.einsum("i,j,n", [1.0, 2.0, 1.5], [1.0, 2.0, 1.5], rng.normal(size=4))
        frames = []
        for frame in data:
            label = truth.predict({"radial": radial, "species": -np.ones(3)}, truth.prepare([frame]))
            frames.append(replace(frame, energy=label.energies[0], forces=label.forces))
        data = tnmlip.Dataset(frames, data.species)
        forces, errors = np.vstack([frame.forces for frame in data]), {}
        for method in METHODS:
            settings = {"method": method, "rank": {"dense": None, "sparse": 36}.get(method, 2), "max_iter": 1000}
            settings["prior"] = "auto" if method == "mf" else "off"  # one guarded fit will do
            model = tnmlip.fit(data, potential="pair", basis_size=4, **settings).model
            model.save(f"{method}.tnmlip")
            calculator = tnmlip.load(f"{method}.tnmlip").calculator()
            found = np.vstack([calculator.get_forces(atoms) for atoms in data.to_atoms()])
            errors[method] = np.linalg.norm(found - forces) / np.linalg.norm(forces)
        print(json.dumps(errors))
    """
    errors = run(code, example)
    assert errors.keys() == METHODS.keys()
    assert max(errors.values()) < 1e-6, errors


def test_an_unknown_potential_lists_the_installed_ones(example):
    code = """
        from tnmlip.adapter import find_adapter
        try:
            find_adapter("gap")
        except tnmlip.InputError as error:
            print(json.dumps(str(error)))
    """
    complaint, installed = run(code, example).split("; the installed ones are ")
    assert complaint == "unknown potential 'gap'"
    assert {"ace", "etn", "mtp", "pair"} <= set(installed.split(", "))


def test_a_broken_plugin_is_named_and_leaves_the_others_working(broken):
    code = """
        import pathlib
        import numpy as np
        from tnmlip.adapter import find_adapter
        from tnmlip.testing.structures import random_dataset

        outcomes = {}
        for name in ("absent", "alien", "etn", "mtp"):
            try:
                outcomes[name] = find_adapter(name).__name__
            except tnmlip.InputError as error:
                outcomes[name] = str(error)
        rng = np.random.default_rng(0)
        data = random_dataset(["W"], 5.0, rng)
        mtp = find_adapter("mtp").create(data, 5.0, level=6, radial_basis_size=2, min_dist=None)
        pathlib.Path("tungsten.mtp").write_text(mtp.export(mtp.start(data, rng)))
        outcomes["loaded"] = tnmlip.load("tungsten.mtp", species=["W"]).potential.name
        print(json.dumps(outcomes))
    """
    outcomes = run(code, broken)
    assert outcomes.pop("absent").endswith("RuntimeError: its library is missing; repair or uninstall faulty")
    assert "not a subclass of tnmlip.adapter.Potential" in outcomes.pop("alien")
    assert outcomes == {"etn": "ETN", "mtp": "MTP", "loaded": "mtp"}
