import gc
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.lammps import Prism
from ase.stress import voigt_6_to_full_3x3_stress
from hypothesis import HealthCheck, settings

import tnmlip
from tnmlip.data.emt import emt_alloys
from tnmlip.terms import Charges

BAR = 1.6021765e6  # in one eV/Å³, as LAMMPS has it

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("thorough", deadline=None, max_examples=1000)
settings.load_profile("seeded")


def pytest_configure(config):
    """Parallel workers fill the cores already, and further threads would only spin. Tests of threads name them."""
    if config.getoption("numprocesses", None):
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(name, "1")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("may_be_unsafe"):
            item.add_marker(pytest.mark.filterwarnings("ignore:the model is not safe for molecular dynamics"))


def pytest_collection_finish():
    gc.freeze()  # or every collection walks through all of PyTorch and JAX


@pytest.fixture(scope="session")
def public_data():
    """The folder of public DFT sets and published potentials."""
    folder = os.environ.get("TNMLIP_DATA")
    if not folder:
        pytest.skip("TNMLIP_DATA does not name the folder of public data (see docs/development.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def alloys():
    """Thirty small Ni-Cu-Au cells, labelled by EMT."""
    return emt_alloys(30, ["Ni", "Cu", "Au"])


@pytest.fixture(scope="session")
def model(alloys):
    """A small compressed MTP of those alloys."""
    return tnmlip.fit(alloys, level=8, method="mf", rank=3, prior=0.01, max_iter=8, min_dist=1.5).model


@pytest.fixture
def run_program(tmp_path):
    """Run `lmp` or `mlp` in the test's folder."""
    folder = os.environ.get("TNMLIP_PROGRAMS")
    if not folder:
        pytest.skip("TNMLIP_PROGRAMS does not name a folder with lmp and mlp (see docs/development.md)")

    def run(program, *words):
        done = subprocess.run([Path(folder) / program, *words], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


def _crystal(species):
    """A rattled triclinic cell of all the species, turned as LAMMPS wants it."""
    atoms, rng = bulk("Cu", a=3.9).repeat((3, 3, 2)), np.random.default_rng(0)
    atoms.symbols = rng.permutation(np.resize(species, len(atoms)))
    atoms.rattle(0.08, rng=rng)
    atoms.set_cell(Prism(atoms.cell).cell, scale_atoms=True)
    return atoms


@pytest.fixture
def lammps_agrees(run_program, tmp_path):
    """Assert that an export, run with the lines that `tnmlip export` prints, is the same function."""

    def check(model, stresses=slice(None)):
        atoms = _crystal(model.species)
        name = "exported" + model.potential.suffixes[0]
        model.export(tmp_path / name)
        ase.io.write(tmp_path / "cell", atoms, format="lammps-data", specorder=model.species, masses=True)
        lines = [
            "units metal",
            "read_data cell",
            *model.potential.lammps_lines(name),
            "thermo_style custom pe pxx pyy pzz pyz pxz pxy",
            "run 0",
            'print "$(pe) $(pxx) $(pyy) $(pzz) $(pyz) $(pxz) $(pxy)" file totals',
            "write_dump all custom forces fx fy fz modify sort id format float %.17g",
        ]
        (tmp_path / "input").write_text("\n".join(lines) + "\n")
        run_program("lmp", "-in", "input")
        energy, *pressure = np.loadtxt(tmp_path / "totals")
        atoms.calc = tnmlip.Model(model.potential, model.factors).calculator()  # the cell may be new to it
        for ours, theirs in (
            (atoms.get_potential_energy(), energy),
            (atoms.get_forces(), np.loadtxt(tmp_path / "forces", skiprows=9)),
            (-BAR * atoms.get_stress()[stresses], np.array(pressure)[stresses]),
        ):
            assert ours == pytest.approx(theirs, abs=1e-8 * np.abs(theirs).max())

    return check


def rigid_ions(atoms):
    """Labels of NaCl with point charges of ±0.8 and a Born-Mayer repulsion, which ends at 4.5 Å."""
    frame = tnmlip.data.frame_from_atoms(atoms)
    (energy,), forces, (voigt,), _ = Charges(("Na", "Cl"), 0.5, [0.8, -0.8]).at(np.zeros(0), frame)
    centre, _, _, vectors = tnmlip.data.neighbour_list(frame, 4.5)
    r = np.linalg.norm(vectors, axis=1)
    wall, fade = 800 * np.exp(-r / 0.32), 1 - (r / 4.5) ** 4
    pushes = (wall * fade * (fade / 0.32 + 8 * r**3 / 4.5**4) / r)[:, None] * vectors
    np.subtract.at(forces, centre, pushes)
    virial = voigt_6_to_full_3x3_stress(voigt) + vectors.T @ pushes / 2
    return replace(frame, energy=energy + wall @ fade**2 / 2, forces=forces, virial=virial)


@pytest.fixture(scope="session")
def salt():
    """Sixteen rattled and strained cells of rigid ions."""
    rng, frames = np.random.default_rng(0), []
    for number in range(16):
        atoms = bulk("NaCl", "rocksalt", a=5.7, cubic=True).repeat((1, 1 + number % 2, 3))
        atoms.set_cell(atoms.cell @ (np.eye(3) + 0.03 * rng.normal(size=(3, 3))), scale_atoms=True)
        atoms.rattle(0.05 + 0.01 * number, rng=rng)
        frames.append(rigid_ions(atoms))
    return tnmlip.read(frames, "Na,Cl")


@pytest.fixture(scope="session")
def charged(salt):
    """An ETN of two atoms at a time, with fitted charges."""
    form = {"size": "small", "channels": (2, 1), "depth": 2, "neurons": 0, "cutoff": 4.5}
    return tnmlip.fit(salt, charges="auto", untested=True, **form).model
