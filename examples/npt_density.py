"""Density against temperature, from NPT runs in LAMMPS.

python examples/npt_density.py salt.tnmlip melt.extxyz 1000 1100 1200 --walls train.extxyz
"""

import argparse

import numpy as np

import tnmlip
from tnmlip.data import pair_statistics
from tnmlip.lammps import Simulation

TIMESTEP = 0.002  # ps; take a quarter of it if there is hydrogen
BLOCKS = 5


def walls(model, train, stiffness=100.0):
    """LAMMPS lines that push a pair apart once it is closer than any in the training data.

    A polynomial potential often has a hole there. The walls change nothing on the training data itself.
    The stiffness is in eV/Å²; a molten salt at 1000 K can get through a tenth of the default.
    """
    shortest = np.minimum(pair_statistics(train, model.species, model.cutoff)[1], model.cutoff)
    pairs = zip(*np.triu_indices(len(shortest)), strict=True)
    lines = [f"pair_coeff {a + 1} {b + 1} {stiffness} {shortest[a, b]}" for a, b in pairs]
    return "\n".join(["pair_style harmonic/cut", *lines, "neighbor 1.0 bin"])


def density(model, atoms, temperature, picoseconds, setup=""):
    """The mean at 1 bar in g/cm³ and its standard error, after a further fifth of the time to settle."""
    steps = 10 * max(1, round(picoseconds / TIMESTEP / BLOCKS / 10))
    with Simulation(model, atoms) as simulation:
        simulation.command(f"""
            {setup}
            timestep {TIMESTEP}
            velocity all create {temperature} 1 mom yes
            fix dynamics all npt temp {temperature} {temperature} 0.1 iso 1 1 1.0
            run {steps}
            variable density equal density
            fix mean all ave/time 10 {steps // 10} {steps} v_density
        """)
        means = []
        for _ in range(BLOCKS):
            simulation.command(f"run {steps}")
            means.append(simulation.lammps.extract_fix("mean", 0, 0))
    return np.mean(means), np.std(means, ddof=1) / np.sqrt(BLOCKS)


def supercell(atoms, least):
    """Repeat the shortest edge until there are at least that many atoms."""
    repeats = np.ones(3, dtype=int)
    while len(atoms) * repeats.prod() < least:
        repeats[np.argmin(repeats * atoms.cell.lengths())] += 1
    return atoms.repeat(repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("structure", help="a file, whose first frame is the start")
    parser.add_argument("temperatures", type=float, nargs="+", help="in K")
    parser.add_argument("--walls", metavar="TRAIN", help="keep pairs from coming closer than in this data")
    parser.add_argument("--atoms", type=int, default=1000)
    parser.add_argument("--picoseconds", type=float, default=50)
    arguments = parser.parse_args()
    model = tnmlip.load(arguments.model)
    start = supercell(tnmlip.read(arguments.structure, model.species)[:1].to_atoms()[0], arguments.atoms)
    setup = walls(model, tnmlip.read(arguments.walls, model.species)) if arguments.walls else ""
    for temperature in arguments.temperatures:
        mean, error = density(model, start, temperature, arguments.picoseconds, setup)
        print(f"{temperature:g} K: {mean:.4f} ± {error:.4f} g/cm³")
