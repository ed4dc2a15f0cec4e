"""Writes a folder that stands in for eight VASP runs of Cu-Au, so that the tutorials need no DFT code.

    python examples/made_up_runs.py FOLDER

The frames are model-labelled by ASE's EMT potential, not by DFT. One step is marked as unconverged.
"""

import sys
from pathlib import Path

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.verlet import VelocityVerlet

RUNS, FRAMES, NELM = 8, 10, 60


def varray(name, rows):
    lines = "".join(f"<v>{' '.join(f'{value:.8f}' for value in row)}</v>\n" for row in rows)
    return f'<varray name="{name}">\n{lines}</varray>\n'


def structure(atoms, attributes=""):
    cell, positions = varray("basis", atoms.cell), varray("positions", atoms.get_scaled_positions())
    return f"<structure{attributes}><crystal>{cell}</crystal>{positions}</structure>\n"


def header(atoms):
    symbols = "".join(f"<rc><c>{symbol}</c></rc>" for symbol in atoms.symbols)
    return (
        f"<modeling>\n<kpoints>{varray('kpointlist', [[0, 0, 0]])}{varray('weights', [[1]])}</kpoints>\n"
        f'<parameters><i type="int" name="NELM">{NELM}</i></parameters>\n'
        f'<atominfo><array name="atoms"><set>{symbols}</set></array></atominfo>\n'
    ) + structure(atoms, ' name="initialpos"')


def calculation(atoms, iterations):
    value = atoms.get_potential_energy()
    energy = f'<energy><i name="e_fr_energy">{value}</i><i name="e_0_energy">{value}</i></energy>\n'
    kilobars = -10 * atoms.get_stress(voigt=False) / units.GPa
    results = varray("forces", atoms.get_forces()) + varray("stress", kilobars) + energy
    return (
        f"<calculation>{f'<scstep>{energy}</scstep>' * iterations}{structure(atoms)}{results}</calculation>\n"
    )


rng = np.random.default_rng(0)
for run, gold in enumerate(np.linspace(0, 1, RUNS), start=1):
    spacing = (3.61 + 0.47 * gold) * (0.985, 1.015)[run % 2]
    atoms = bulk("Cu", a=spacing, cubic=True).repeat(2)
    atoms.symbols[rng.permutation(32)[: round(32 * gold)]] = "Au"
    atoms.calc = EMT()
    heat = atoms.get_masses()[:, None] * units.kB * rng.uniform(1200, 3000)
    atoms.set_momenta(np.sqrt(heat) * rng.normal(size=(32, 3)))
    text, dynamics = header(atoms), VelocityVerlet(atoms, 6 * units.fs)
    for frame in range(1, FRAMES + 1):
        atoms.set_cell(np.diag(2 * spacing * rng.uniform(0.98, 1.02, 3)), scale_atoms=True)
        dynamics.run(8)
        text += calculation(atoms, NELM if (run, frame) == (3, 7) else 2)
    (folder := Path(sys.argv[1], f"run{run}")).mkdir(parents=True, exist_ok=True)
    (folder / "vasprun.xml").write_text(text + "</modeling>\n")
