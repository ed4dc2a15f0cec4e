from pathlib import Path

import numpy as np
import pytest
from ase.calculators.lammps import Prism

import tnmlip
from tnmlip.cli.export import lammps_lines
from tnmlip.terms import Dispersion, beside

BAR = 1.6021765e6  # in one eV/Å³, as LAMMPS has it
SALT = {"species": ("Na", "Cl"), "charges": True}


@pytest.fixture
def atoms(salt):
    """Triclinic, and with a vacancy."""
    atoms = salt[7:8].unlabelled().to_atoms()[0].repeat((2, 1, 1))[1:]
    atoms.set_cell(Prism(atoms.cell).cell, scale_atoms=True)
    return atoms


def printed(model, folder):
    model.export(folder / "salt.so")
    return "\n".join(lammps_lines(model, Path("salt.so"))[1:]) + "\n"


@pytest.mark.parametrize(
    ("ranks", "solver", "tolerance"), [(1, None, 1e-3), (2, None, 1e-3), (1, "ewald 1e-9", 1e-5)]
)
def test_the_printed_lines_give_the_calculators_results(
    charged, atoms, lammps, tmp_path, ranks, solver, tolerance
):
    lines = printed(charged, tmp_path) + "fix bars all pair 1 tnmlip error 1\n"
    if solver:
        lines = "\n".join(
            f"kspace_style {solver}" if "kspace_style" in each else each for each in lines.split("\n")
        )
    totals, columns = lammps.measure(
        atoms, lines, "pe pxx pyy pzz pyz pxz pxy", "fx fy fz f_bars", ranks, **SALT
    )
    atoms.calc = charged.calculator()
    assert columns[:, :3] == pytest.approx(atoms.get_forces(), abs=tolerance)
    assert totals[0] == pytest.approx(atoms.get_potential_energy(), abs=tolerance * len(atoms))
    assert -totals[1:] / BAR == pytest.approx(atoms.get_stress(), abs=tolerance / 20)
    assert columns[:, 3] == pytest.approx(atoms.calc.get_property("force_errors", atoms), rel=1e-4)


@pytest.mark.parametrize(
    ("without", "more", "words"),
    [
        ("kspace", "", "needs atoms that have them, and kspace_style pppm"),
        ("gewald", "", "need `kspace_modify gewald"),
        ("set group", "", "has the charge"),
        ("nothing", "set atom 1 charge 1.5", "has the charge"),
        ("nothing", "kspace_modify compute no", "kspace_style pppm"),
    ],
)
def test_a_run_with_other_charges_or_no_sum_is_refused(
    charged, atoms, lammps, tmp_path, without, more, words
):
    lines = [line for line in printed(charged, tmp_path).split("\n") if without not in line]
    assert words in lammps(atoms, "\n".join([*lines, more, "run 0"]), fails=True, **SALT)


def test_dispersion_is_lammps_own_and_must_be_there(charged, atoms, lammps, tmp_path):
    pytest.importorskip("dftd3")
    local = charged.local
    model = tnmlip.Model(beside(local.potential, [Dispersion(local.species, "pbe")]), local.factors)
    (energy,), forces = lammps.measure(atoms, printed(model, tmp_path), "pe", "fx fy fz", 2, **SALT)
    (expected,) = model.predict(atoms)
    assert forces == pytest.approx(expected.forces, abs=1e-4)
    assert energy == pytest.approx(expected.energy, abs=1e-4 * len(atoms))
    assert np.abs(forces - local.predict(atoms)[0].forces).max() > 5e-3
    bare = "pair_style tnmlip\npair_coeff * * salt.so Na Cl\nrun 0"
    assert "needs the style dispersion/d3" in lammps(atoms, bare, fails=True, **SALT)


def test_the_plugin_also_runs_in_a_lammps_without_mpi(charged, atoms, plugin, run_program, tmp_path):
    atoms.write(tmp_path / "cell", "lammps-data", specorder=charged.species, masses=True, atom_style="charge")
    head = f"units metal\natom_style charge\nread_data cell\nplugin load {plugin}\n"
    (tmp_path / "input").write_text(f'{head}{printed(charged, tmp_path)}run 0\nprint "$(pe)" file energy\n')
    run_program("lmp", "-in", "input")
    assert np.loadtxt(tmp_path / "energy") == pytest.approx(charged.predict(atoms)[0].energy, abs=0.01)
