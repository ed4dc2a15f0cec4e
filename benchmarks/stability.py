"""Default models under pressure, with interstitials and in a collision (docs/accuracy.md).

python benchmarks/stability.py squeezed interstitials collision --folder runs
"""

import numpy as np
from ase import units
from ase.build import bulk
from ase.data import atomic_numbers, reference_states
from ase.optimize import FIRE
from public_data import default_model, split
from study import Study, print_table, run_parts


def models_of(folder, name, seeds):
    return [default_model(folder, name, seed) for seed in seeds]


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


def squeezed(folder, seeds):
    def row(name):
        models = models_of(folder, name, seeds)
        return name, f"{min(least_rise(each, symbol, 0.2) for each in models for symbol in each.species):.2f}"

    print_table(["Data", "Least rise, eV/atom"], map(row, ("Si", "Mo", "alloy500")))


def interstitials(folder, seeds):
    """In Mo, each from a random place 1 to 1.3 Å off an atom."""

    def row(seed):
        model, rng = Study(folder, *split("zuo/Mo")).model(size="small", seed=seed), np.random.default_rng(0)
        crystal = bulk("Mo", a=3.168, cubic=True).repeat(4)
        calculator = model.calculator(threads=1)
        energies = []
        each = calculator.get_potential_energy(crystal) / len(crystal)
        for direction in rng.normal(size=(20, 3)):
            (atoms := crystal + crystal[0]).calc = calculator
            atoms.positions[-1] += rng.uniform(1, 1.3) * direction / np.linalg.norm(direction)
            FIRE(atoms, logfile=None).run(0.01, 1000)
            energies.append(atoms.get_potential_energy() - len(atoms) * each)
        return seed, f"{min(energies):.2f}", f"{max(energies):.2f}"

    print_table(["Seed", "Lowest, eV", "Highest, eV"], map(row, seeds))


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


def collision(folder, seeds):
    drifts = (f"{knock_on(each):.2f}" for each in models_of(folder, "alloy500", seeds))
    print_table(["Seed", "Energy drift, eV"], zip(seeds, drifts, strict=True))


if __name__ == "__main__":
    run_parts(__doc__, squeezed, interstitials, collision)
