import json
import platform
import subprocess

import numpy as np
import pytest
from ase import Atoms

import tnmlip
from tnmlip.cli import main
from tnmlip.deploy.toolchain import SOURCE
from tnmlip.engine.codegen.compiler import native_width

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="is about the levels of x86")

DIMER = """
#include <stdio.h>
#include "tnmlip_model.h"

int main(void) {
  double positions[] = {0, 0, 0, 2.4, 0, 0}, forces[6] = {0};
  int species[] = {1, 2}, centres[] = {0, 1}, counts[] = {1, 1};
  const int *lists[] = {centres + 1, centres};
  tnmlip_system system = {positions, species, 2, centres, counts, lists, -1};
  tnmlip_result result = {forces};
  int status = tnmlip_compute(&system, &result);
  printf("%d %s %.17g %.17g", status, tnmlip_get_info()->species[2], result.energy, forces[3]);
}
"""


def run_dimer(model, folder, cpu, **options):
    """A C program that needs nothing but the header and the library."""
    model.export(folder / "model.so", cpu=cpu, **options)
    (folder / "dimer.c").write_text(DIMER)
    subprocess.run(
        ["cc", f"-I{SOURCE}", "dimer.c", folder / "model.so", "-o", "dimer"], cwd=folder, check=True
    )
    return subprocess.run(
        [folder / "dimer"], env={}, capture_output=True, text=True, check=True
    ).stdout.split()


@pytest.mark.parametrize(
    "cpu", [None, pytest.param("x86-64", marks=on_x86), pytest.param("nehalem", marks=on_x86)]
)
def test_a_c_program_can_use_it(compilers, model, tmp_path, cpu):
    status, symbol, *numbers = run_dimer(model, tmp_path, cpu)
    (expected,) = model.predict(Atoms("CuAu", [(0, 0, 0), (2.4, 0, 0)]))
    assert (status, symbol) == ("0", "Au")
    assert list(map(float, numbers)) == pytest.approx([expected.energy, expected.forces[1, 0]], abs=1e-10)


@on_x86
@pytest.mark.skipif(native_width() == 8, reason="this CPU lacks nothing")
def test_a_cpu_that_lacks_the_instructions_gets_a_message(model, lammps, tmp_path):
    assert run_dimer(model, tmp_path, "x86-64-v4")[0] == "1"
    script = "pair_style tnmlip\npair_coeff * * model.so Ni Cu Au"
    assert "this CPU lacks avx512f" in lammps(Atoms("Cu", cell=[3, 3, 3], pbc=True), script, fails=True)


def test_what_cannot_be_done_is_refused(model, library, tmp_path, monkeypatch, capsys):
    with pytest.raises(tnmlip.InputError, match="never opened"):
        tnmlip.load(library)
    with pytest.raises(tnmlip.InputError, match="--cpu abacus"):
        model.export(tmp_path / "a.so", cpu="abacus")
    with pytest.raises(tnmlip.InputError, match="--cpu is for a compiled model"):
        model.export(tmp_path / "a.mtp", cpu="native")
    assert main(["plugin", "-o", str(tmp_path), "--lammps-include", str(tmp_path)]) == 2
    assert "no pair.h" in capsys.readouterr().err
    (tmp_path / "pair.h").touch()
    for name in ("CC", "CXX"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(tnmlip.InputError, match="needs a C compiler"):
        model.export(tmp_path / "a.so")
    assert main(["plugin", "-o", str(tmp_path), "--lammps-include", str(tmp_path)]) == 2
    assert "needs a C++ compiler" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.so"))


def test_the_source_goes_into_a_lammps_tree(tmp_path, capsys):
    assert main(["plugin", "-o", str(tmp_path), "--source", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["output"]) == 3
    assert "PairStyle(tnmlip,PairTnmlip)" in (tmp_path / "pair_tnmlip.h").read_text()


def test_single_precision_keeps_large_energies_and_says_what_it_costs(compilers, model, tmp_path, capsys):
    potential, arrays = model.potential, {**model.arrays, "species": model.arrays["species"] - 12345.678}
    tnmlip.Model(potential, type(model.factors).dense(potential, arrays)).save(tmp_path / "deep.tnmlip")
    deep = tnmlip.load(tmp_path / "deep.tnmlip")
    status, _, *numbers = run_dimer(deep, tmp_path, None, precision="single")
    (expected,) = deep.predict(Atoms("CuAu", [(0, 0, 0), (2.4, 0, 0)]))
    misses = np.abs(np.array(numbers, dtype=float) - [expected.energy, expected.forces[1, 0]])
    assert status == "0"
    assert 1e-10 < misses.max() < 2e-5
    words = [
        "export",
        str(tmp_path / "deep.tnmlip"),
        "-o",
        str(tmp_path / "a.so"),
        "--precision",
        "single",
        "--json",
    ]
    assert main(words) == 0
    assert 1e-9 < json.loads(capsys.readouterr().out)["rounding"] < 1e-4


def test_single_precision_is_refused_where_it_matters(model, tmp_path):
    potential, arrays = model.potential, model.arrays
    degrees = [
        len(factors) for factors, _ in potential.table.evaluate(np.ones((len(potential.table.basic), 1)))[0]
    ]
    rescaled = {
        **arrays,
        "radial": 1e15 * arrays["radial"],
        "moments": arrays["moments"] / 1e15 ** np.array(degrees),
    }
    with pytest.raises(tnmlip.InputError, match="cancel or overflow"):
        tnmlip.Model(potential, type(model.factors).dense(potential, rescaled)).export(
            tmp_path / "a.so", precision="single"
        )
    with pytest.raises(tnmlip.InputError, match="--precision is for a compiled model"):
        model.export(tmp_path / "a.mtp", precision="single")
    with pytest.raises(tnmlip.InputError, match="use double or single"):
        model.export(tmp_path / "a.so", precision="half")
    assert not list(tmp_path.iterdir())
