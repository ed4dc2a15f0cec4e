"""Learning on the fly: run MD until the model extrapolates, label what it met, refit, and start again.

python examples/active_learning.py

Any ASE calculator can be the labeller. Here it is EMT, which is not DFT.
"""

import argparse

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.bussi import Bussi

import tnmlip

COLLECT, STOP = 2.0, 10.0  # grades


def labelled(structures, labeller):
    """`labeller()` makes an ASE calculator."""
    copies = [atoms.copy() for atoms in structures]
    for atoms in copies:
        atoms.calc = labeller()
        atoms.get_forces()
        atoms.get_potential_energy()
    return tnmlip.read(copies)


def explore(active, start, temperature, steps, rng):
    """The structures of one MD run that were graded above `COLLECT`."""
    atoms, found = start.copy(), []
    atoms.calc = active.calculator(threshold=STOP)
    thermal = np.sqrt(units.kB * temperature / atoms.get_masses())[:, None]
    atoms.set_velocities(thermal * rng.normal(size=(len(atoms), 3)))
    try:
        for _ in Bussi(atoms, 3 * units.fs, temperature, taut=100 * units.fs, rng=rng).irun(steps):
            if atoms.calc.get_property("grade", atoms) > COLLECT:
                found.append(atoms.copy())
    except tnmlip.ExtrapolationError as error:
        found.append(error.atoms)
    return found


def learn(start, labeller, temperature, steps, rounds=30, **options):
    """A model that has run `steps` without extrapolating, and its training data. `options` go to `tnmlip.fit`."""
    rng, shaken = np.random.default_rng(0), [start.copy() for _ in range(6)]
    for atoms, size in zip(shaken, np.linspace(0.03, 0.2, len(shaken)), strict=True):
        atoms.rattle(size, rng=rng)
    data = labelled(shaken, labeller)
    for number in range(1, rounds + 1):
        model = tnmlip.fit(data, **options).model
        found = explore(tnmlip.ActiveSet(model, data), start, temperature, steps, rng)
        print(f"round {number}: {len(data)} labelled frames, {len(found)} steps extrapolated")
        if not found:
            return model, data
        chosen = tnmlip.select(model, found, train=data)
        data += labelled([found[index] for index in chosen], labeller)
    raise tnmlip.SimulationError(f"the model still extrapolates after {rounds} rounds")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--temperature", type=float, default=1200, help="in K")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--level", type=int, default=10)
    parser.add_argument("-o", "--output", default="learned.tnmlip")
    arguments = parser.parse_args()
    alloy = bulk("Cu", a=3.85, cubic=True).repeat(2)
    alloy.symbols[np.random.default_rng(0).permutation(len(alloy))[:16]] = "Au"
    options = {"level": arguments.level, "rank": 2, "prior": 0.01, "min_dist": 1.6, "max_iter": 15}
    learn(alloy, EMT, arguments.temperature, arguments.steps, **options)[0].save(arguments.output)
