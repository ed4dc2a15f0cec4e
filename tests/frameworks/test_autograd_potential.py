import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tnmlip

pytest.importorskip("torch")


def test_the_example_passes_its_check_fits_at_half_size_and_runs_as_a_calculator(alloys, tmp_path):
    example = Path(__file__).parents[2] / "examples" / "torch_plugin"
    flags = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check", "--quiet"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *flags, "--target", tmp_path, example], check=True
    )
    tnmlip.write(tmp_path / "a.xyz", alloys)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))

    def run(*words):
        done = subprocess.run(
            [sys.executable, *words], env=os.environ | {"PYTHONPATH": path}, cwd=tmp_path, capture_output=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout)

    assert run("-m", "tnmlip", "check", "network", "--max-examples", "5", "--json")["passed"]
    line = "-m tnmlip fit a.xyz --valid 0.2 --potential network --method mf --keep 0.5 --max-iter 150"
    fit = run(*line.split(), "-o", "a.tnmlip", "--json")
    assert fit["parameters"]["radial_stored"] <= fit["parameters"]["radial_dense"] / 2
    assert fit["valid"]["force_rmse"] < 0.15 * alloys[0].forces.std()
    code = "import ase.io, tnmlip; atoms = ase.io.read('a.xyz', 0); "
    code += "print(tnmlip.load('a.tnmlip').calculator().get_forces(atoms).tolist())"
    assert (run("-c", code) - alloys[0].forces).std() < 0.15 * alloys[0].forces.std()
