"""Relax crystals of one composition, cell and all, and rank them by energy.

python examples/rank_crystals.py acid.tnmlip alpha.cif beta.cif
"""

import argparse

from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from threadpoolctl import threadpool_limits

import tnmlip


def relax(model, atoms, fmax=0.002, steps=2000):
    """A copy at zero pressure, with forces below `fmax` in eV/Å."""
    atoms = atoms.copy()
    atoms.calc = model.calculator()
    with threadpool_limits(1):  # threads only slow ASE's small matrices down
        converged = BFGS(FrechetCellFilter(atoms), logfile=None, maxstep=0.05).run(fmax, steps)
    if not converged:
        raise tnmlip.SimulationError(f"{atoms.symbols.formula:hill} has not relaxed in {steps} steps")
    return atoms


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("crystals", nargs="+", help="files, whose first frames are the starts")
    arguments = parser.parse_args()
    model, rows = tnmlip.load(arguments.model), []
    for name in arguments.crystals:
        atoms = relax(model, tnmlip.read(name, model.species)[:1].to_atoms()[0])
        rows.append((atoms.get_potential_energy() / len(atoms), atoms.get_volume() / len(atoms), name))
    for energy, volume, name in sorted(rows):
        print(f"{1000 * (energy - min(rows)[0]):8.2f} meV/atom {volume:8.3f} Å³/atom  {name}")
