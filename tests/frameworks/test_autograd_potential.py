import json
import subprocess
import sys
from pathlib import Path

import pytest

import tnmlip
from tnmlip.cli import main

pytest.importorskip("torch")


def test_the_example_passes_its_check_fits_at_half_size_and_runs_as_a_calculator(
    alloys, tmp_path, monkeypatch, capsys
):
    example = Path(__file__).parents[2] / "examples" / "torch_plugin"
    flags = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check", "--quiet"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *flags, "--target", tmp_path, example], check=True
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    tnmlip.write("a.xyz", alloys)

    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    assert run("check network --max-examples 5")["passed"]
    fit = run("fit a.xyz --valid 0.2 --potential network --method mf --keep 0.5 --max-iter 150 -o a.tnmlip")
    assert fit["parameters"]["radial_stored"] <= fit["parameters"]["radial_dense"] / 2
    assert fit["valid"]["force_rmse"] < 0.15 * alloys[0].forces.std()
    forces = tnmlip.load("a.tnmlip").calculator().get_forces(alloys.to_atoms()[0])
    assert (forces - alloys[0].forces).std() < 0.15 * alloys[0].forces.std()
