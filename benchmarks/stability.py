"""How safe and how accurate default fits are, over seeds. `docs/accuracy.md` has the results.

python benchmarks/stability.py squeezed density core --folder runs
"""

import argparse
import sys
import warnings
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.data import atomic_numbers, reference_states
from public_data import split
from study import Study, commonest_frame, print_table

import tnmlip
from tnmlip.lammps import Simulation

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from npt_density import density, supercell

SEEDS = range(30, 35)  # none of these was used to choose the defaults
DENSE, HALF = {"level": 14}, {"level": 14, "keep": 0.5}
SIZES = {"dense": DENSE, "half": HALF}


def study(folder, name, stresses=False):
    options = {} if stresses else {"stress_weight": 0}
    return Study(folder, *split(name), **options, **({"cutoff": 7.0} if name == "nak" else {}))


def forces(fits):
    return [1000 * fit["valid"]["force_rmse"] for fit in fits]


def least_rise(model, symbol, least):
    """Of five crystals from 0.7 down to that share of the ground state's volume, over that state, in eV an atom."""

    def energies(name, volumes):
        unit = bulk(symbol, name, a=3.0, covera=np.sqrt(8 / 3) if name == "hcp" else None)
        cells = [unit.copy() for _ in volumes]
        for cell, volume in zip(cells, volumes, strict=True):
            cell.set_cell(unit.cell * np.cbrt(volume * len(unit) / unit.get_volume()), scale_atoms=True)
        return np.array([frame.energy / len(frame) for frame in model.predict(cells)])

    known = bulk(symbol)
    near = known.get_volume() / len(known) * np.linspace(0.9, 1.15, 51)
    ground = energies(reference_states[atomic_numbers[symbol]]["symmetry"], near)
    volumes = near[ground.argmin()] * np.arange(0.7, least - 0.001, -0.01)
    return (
        min(energies(name, volumes).min() for name in ("bcc", "fcc", "hcp", "sc", "diamond")) - ground.min()
    )


def volume_at_200_gigapascals(model):
    """Of Mo at 300 K after a ramp of 20 ps, as a share of that at the start."""
    with Simulation(model, bulk("Mo", a=3.168, cubic=True).repeat(5)) as simulation:
        first = simulation.lammps.get_thermo("vol")
        simulation.command("""
            timestep 0.002
            velocity all create 300 1 mom yes
            fix dynamics all npt temp 300 300 0.1 iso 1 2e6 1.0
            run 10000
        """)
        return simulation.lammps.get_thermo("vol") / first


def squeezed(folder):
    """Whether any squeezed crystal lies below the ground state. A core answers for smaller volumes."""

    def rows():
        for name, (core, least) in product(
            ("zuo/Mo", "zuo/Si", "zuo/Cu", 500), (({}, 0.4), ({"core": "zbl"}, 0.2))
        ):
            models = [study(folder, name).model(**DENSE, **core, seed=seed) for seed in SEEDS[:3]]
            rises = [min(least_rise(model, symbol, least) for symbol in model.species) for model in models]
            shares = [volume_at_200_gigapascals(model) for model in models if name == "zuo/Mo"]
            yield name, least, *(", ".join(f"{each:.2f}" for each in column) for column in (rises, shares))

    print_table(["Data", "Down to", "Least rise at three seeds, eV/atom", "Volume at 200 GPa"], rows())


def densities(folder):
    """NPT runs with nothing but the model."""

    def mean_density(work, atoms, kelvin, picoseconds, run):
        def simulate():
            try:
                return density(work.model(**run), atoms, kelvin, picoseconds)[0]
            except tnmlip.SimulationError:
                return None

        found = work.kept({"density": kelvin, **run}, simulate)
        return f"{found:.3f}" if found else "blew up"

    def rows():
        melt, metal = study(folder, "kcl-thcl4"), study(folder, "nak", stresses=True)
        salt = supercell(commonest_frame(melt.train), 1000)
        even = [atoms for atoms in metal.train.to_atoms() if 2 * atoms.symbols.count("K") == len(atoms)]
        liquid = supercell(min(even, key=lambda atoms: abs(atoms.get_volume() / len(atoms) - 62)), 200)
        cases = [
            (melt, salt, 1200, "dense", SEEDS[:3]),
            *((metal, liquid, 500, size, SEEDS) for size in SIZES),
        ]
        for work, atoms, kelvin, size, seeds in cases:
            found = [mean_density(work, atoms, kelvin, 50, {**SIZES[size], "seed": seed}) for seed in seeds]
            yield atoms.get_chemical_formula(), kelvin, size, ", ".join(found)

    print_table(["Cell", "K", "Size", "Density at each seed, g/cm³"], rows())


def least_push(model):
    """The weakest repulsion in any dimer from its trusted distance down to 0.3 Å, in eV/Å."""
    dimers = [
        Atoms([model.species[first], model.species[second]], [[0, 0, 0], [distance, 0, 0]])
        for first, second in combinations_with_replacement(range(len(model.species)), 2)
        for distance in np.linspace(model.potential.core[first, second], 0.3, 400)
    ]
    return min(frame.forces[1, 0] for frame in model.predict(dimers))


def knock_on(model, femtoseconds=1000.0):
    """The largest change of the total energy in eV, after one of 2000 tungsten atoms is given 1 keV."""
    atoms = bulk("W", a=3.185, cubic=True).repeat(10)
    atoms.rattle(0.03)
    atoms.calc, masses = model.calculator(), atoms.get_masses()[:, None]
    velocities = np.zeros((len(atoms), 3))
    velocities[0] = np.array([1, 3, 5]) * np.sqrt(2000 / 35 / masses[0])
    totals, left = [], femtoseconds * units.fs
    while left > 0 and not (totals and abs(totals[-1] - totals[0]) > 100):
        totals.append(atoms.get_potential_energy() + (masses * velocities**2).sum() / 2)
        step = min(units.fs, 0.01 / np.linalg.norm(velocities, axis=1).max())
        velocities += step / 2 * atoms.get_forces() / masses
        atoms.positions += step * velocities
        velocities += step / 2 * atoms.get_forces() / masses
        left -= step
    return np.abs(np.subtract(totals, totals[0])).max()


def core(folder):
    work = study(folder, 500)

    def rows():
        for seed in SEEDS[:3]:
            run = {**DENSE, "core": "zbl", "seed": seed}
            model = work.model(**run)
            drift = work.kept({"knock": 1, **run}, lambda model=model: knock_on(model))
            yield seed, f"{forces([work.fit(**run)])[0]:.1f}", f"{least_push(model):.2f}", f"{drift:.2f}"

    print_table(["Seed", "Force, meV/Å", "Least repulsion, eV/Å", "Energy drift, eV"], rows())


PARTS = {
    "squeezed": squeezed,
    "density": densities,
    "core": core,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument(
        "--folder", type=Path, default=Path("runs"), help="keeps what is done, to resume from"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    for part in arguments.parts:
        PARTS[part](arguments.folder)
