import re
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lammps import Prism

import tnmlip

ERROR = "pair_style tnmlip\npair_coeff * * {} Ni Cu Au\nfix e all pair 1 tnmlip error 1\n"


@pytest.fixture(scope="module")
def slab():
    """Its vacuum leaves the second of two ranks without atoms."""
    atoms, rng = bulk("Cu", a=3.8, cubic=True).repeat(2), np.random.default_rng(0)
    atoms.symbols = rng.permutation(np.resize(["Ni", "Cu", "Au"], len(atoms)))
    atoms.rattle(0.08, rng=rng)
    atoms.positions += 0.5
    atoms.cell[2, 2] = 40
    atoms.set_cell(Prism(atoms.cell).cell, scale_atoms=True)
    return atoms


def test_fix_pair_gives_the_calculators_bars_on_any_ranks(lammps, library, model, slab):
    for ranks, shift in ((1, 0), (2, 0), (2, 16)):
        (atoms := slab.copy()).positions[:, 2] += shift
        _, columns = lammps.measure(atoms, ERROR.format(library), "pe", "f_e fx fy fz", ranks)
        assert columns[:, 0] == pytest.approx(model.error_bars(atoms)[0].forces, rel=1e-6)
        assert columns[:, 1:] == pytest.approx(model.predict(atoms)[0].forces, abs=1e-8)


def test_a_library_without_bars_runs_and_says_so_when_asked(lammps, model, slab, tmp_path):
    tnmlip.Model(model.potential, model.factors).export(path := tmp_path / "bare.so")
    script = ERROR.format(path).replace("fix e", "run 0\nprint ran\nfix e") + "run 0"
    assert re.search("\nran\n.*this model has no error bars", lammps(slab, script, fails=True), re.DOTALL)


def test_the_manuals_script_halts_a_model_of_the_solid_as_it_melts(lammps, tmp_path):
    rng, train = np.random.default_rng(0), []
    for size in np.linspace(0.02, 0.12, 20):
        train.append(atoms := bulk("Cu", a=rng.uniform(3.58, 3.64), cubic=True).repeat(2))
        atoms.rattle(size, rng=rng)
        atoms.calc = EMT()
        atoms.get_forces()
    model = tnmlip.fit(train, level=10, prior=0.01, max_iter=10, untested=True).model
    model.export(tmp_path / "copper.so")
    page = (Path(__file__).parents[2] / "docs" / "error-bars.md").read_text("utf-8")
    (script,) = re.findall(r"```text\n(units metal.*?)```", page, re.DOTALL)
    limit = f"variable limit equal {3 * model.committee.usual}"
    script = re.sub("variable limit equal.*", limit, script).replace("./tnmlipplugin.so", str(lammps.plugin))
    output = lammps.run(script)
    assert int(re.search(r"Fix halt condition.* on step (\d+)", output)[1]) > 1000
    assert output.count("the model is far outside its data") == 1

    (atoms,) = tnmlip.read(tmp_path / "halted.dump").to_atoms()  # it halted while the forces still made sense
    ours, true = model.predict(atoms)[0].forces, EMT().get_forces(atoms)
    assert (ours - true).std() < 0.1 * true.std()
