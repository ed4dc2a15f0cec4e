import os
import shutil
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest

from tnmlip.lammps import build_plugin


@pytest.fixture(scope="session")
def compilers():
    if not (shutil.which("cc") and shutil.which("c++")):
        pytest.skip("there is no C and C++ compiler")


@pytest.fixture(scope="session")
def plugin(compilers, tmp_path_factory):
    pytest.importorskip("lammps")
    return build_plugin(tmp_path_factory.mktemp("plugin"))


@pytest.fixture(scope="session")
def library(compilers, model, tmp_path_factory):
    model.export(path := tmp_path_factory.mktemp("library") / "alloy.so")
    return path


class Lammps:
    """Runs the wheel's `lmp` on a structure. Ranks talk through shared memory or loopback."""

    def __init__(self, plugin, folder):
        self.plugin, self.folder = plugin, folder

    def __call__(
        self,
        atoms,
        script,
        ranks=1,
        species=("Ni", "Cu", "Au"),
        units="metal",
        fails=False,
        bonds=False,
        charges=False,
    ):
        options = {"format": "lammps-data", "specorder": list(species), "masses": True, "velocities": True}
        style = "full" if bonds else "charge" if charges else "atomic"
        room = "extra/bond/types 1 extra/bond/per/atom 4 extra/special/per/atom 40" if bonds else ""
        ase.io.write(self.folder / "cell", atoms, atom_style=style, **options)
        head = f"units {units}\natom_style {style}\natom_modify map yes\nread_data cell {room}\n"
        return self.run(f"{head}plugin load {self.plugin}\n{script}", ranks, fails)

    def run(self, script, ranks=1, fails=False, flags=()):
        (self.folder / "input").write_text(script + "\n")
        programs = Path(sys.executable).parent
        launcher = [programs / "mpiexec", "-hosts", "127.0.0.1", "-n", str(ranks)] if ranks > 1 else []
        done = subprocess.run(
            [*launcher, programs / "lmp", "-in", "input", *flags],
            cwd=self.folder,
            env=os.environ | {"LD_LIBRARY_PATH": str(Path(sys.prefix) / "lib"), "OMP_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert bool(done.returncode) == fails, done.stdout + done.stderr
        return done.stdout + done.stderr

    def measure(self, atoms, setup, totals, columns, ranks=1, **options):
        """Thermo quantities, and per-atom columns by ID, after `setup`."""
        script = f"""{setup}
            thermo_style custom {totals}
            dump each all custom 1 each {columns}
            dump_modify each sort id format float %.17g
            run 0
            print "{" ".join(f"$({name}:%.17g)" for name in totals.split())}" file totals
        """
        self(atoms, script, ranks, **options)
        return np.loadtxt(self.folder / "totals", ndmin=1), np.loadtxt(
            self.folder / "each", skiprows=9, ndmin=2
        )


@pytest.fixture
def lammps(plugin, tmp_path):
    return Lammps(plugin, tmp_path)
