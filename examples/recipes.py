"""Four things that people do with a potential. Each prints its result and draws it.

python examples/recipes.py barrier copper.tnmlip POSCAR
python examples/recipes.py expansion copper.tnmlip POSCAR 300 500 700 900
python examples/recipes.py melting copper.tnmlip POSCAR 1250
python examples/recipes.py diffusion copper.tnmlip POSCAR 1400 1700 2000 --melt-at 2500

All but the first need tnmlip's extra `lammps`. The structure is a crystal's conventional cell.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from ase import units
from ase.mep import NEB
from ase.optimize import FIRE
from npt_density import supercell

import tnmlip
from tnmlip.lammps import Simulation


def npt(kelvin, ps, step, box="iso 0 0 1", group="all"):
    """LAMMPS's lines for so many ps at zero pressure."""
    return f"fix move {group} npt temp {kelvin} {kelvin} 0.2 {box}\nrun {round(ps / step)}\nunfix move\n"


def start(kelvin, step):
    return f"timestep {step}\nvelocity all create {kelvin} 1 mom yes\n"


def samples(simulation, lines, ps, step, measure, count=20):
    """What `measure` gives at even intervals of a run under the fix `move`, which those lines make."""
    simulation.command(lines)
    found = []
    for _ in range(count):
        simulation.command(f"run {max(1, round(ps / step / count))}")
        found.append(measure())
    simulation.command("unfix move")
    return np.array(found)


def barrier(model, crystal, panel, options):
    """The first atom is taken out, and the nearest of its element hops into the vacancy."""
    whole = supercell(crystal, options.atoms // 4)
    alike = np.flatnonzero(whole.numbers == whole.numbers[0])[1:]
    mover = alike[whole.get_distances(0, alike, mic=True).argmin()]
    images = [whole[1:] for _ in range(7)]
    images[-1].positions[mover - 1] += whole.get_distance(mover, 0, mic=True, vector=True)
    for image in images:
        image.calc = model.calculator()
    for end in images[0], images[-1]:
        FIRE(end, logfile=None).run(0.01)
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate()
    FIRE(band, logfile=None).run(0.02, 300)
    energies = np.array([image.get_potential_energy() for image in images])
    panel.plot(energies - energies[0], "o-")
    panel.set(xlabel="image", ylabel="energy, eV")
    return f"barrier: {energies.max() - energies[0]:.3f} eV"


def expansion(model, crystal, panel, options):
    """The mean volume at each temperature."""
    atoms, step, lengths = supercell(crystal, options.atoms), options.step, []
    with Simulation(model, atoms) as simulation:
        simulation.command(start(2 * options.kelvins[0], step))
        for kelvin in options.kelvins:
            simulation.command(npt(kelvin, options.ps / 4, step))
            lines = f"fix move all npt temp {kelvin} {kelvin} 0.2 iso 0 0 1"
            volumes = samples(simulation, lines, options.ps / 2, step, lambda: simulation.thermo("vol"), 125)
            lengths.append(crystal.cell.lengths()[0] * np.cbrt(volumes.mean() / atoms.get_volume()))
    panel.plot(options.kelvins, lengths, "o-")
    panel.set(xlabel="temperature, K", ylabel="lattice constant, Å")
    return f"linear expansion: {1e6 * np.polyfit(options.kelvins, np.log(lengths), 1)[0]:.1f} × 10⁻⁶ / K"


def melting(model, crystal, panel, options):
    """Half of a long cell is melted. At constant enthalpy, one half then grows until both are at the melting point."""
    (guess, *_), step, along = options.kelvins, options.step, "z 0 0 1"
    with Simulation(model, supercell(crystal, options.atoms // 2).repeat((1, 1, 4))) as simulation:
        simulation.command(start(2 * guess, step) + npt(guess, options.ps / 8, step, "aniso 0 0 1"))
        simulation.command("region upper block INF INF INF INF $((zlo+zhi)/2) INF\ngroup upper region upper")
        for kelvin in (options.melt_at or 2 * guess), guess:
            simulation.command(
                f"fix move upper nvt temp {kelvin} {kelvin} 0.1\nrun {round(options.ps / 8 / step)}"
            )
            simulation.command("unfix move")
        simulation.command(npt(guess, options.ps / 16, step, along))
        lines = "fix move all nph aniso 0 0 1"
        kelvins = samples(simulation, lines, 2 * options.ps, step, lambda: simulation.thermo("temp"), 80)
    panel.plot(np.linspace(0, 2 * options.ps, len(kelvins)), kelvins)
    panel.set(xlabel="time, ps", ylabel="temperature, K")
    return f"melting point: {kelvins[len(kelvins) // 2 :].mean():.0f} K"


def diffusion(model, crystal, panel, options):
    """Of one element, from the slope of its mean square displacement, and then Arrhenius's law."""
    step, rates = options.step, []
    kind = 1 + model.species.index(options.element or crystal.symbols[0])
    with Simulation(model, supercell(crystal, options.atoms)) as simulation:
        first = options.melt_at or options.kelvins[0]
        simulation.command(
            f"group own type {kind}\n{start(2 * first, step)}{npt(first, options.ps / 8, step)}"
        )
        for kelvin in options.kelvins:
            simulation.command(npt(kelvin, options.ps / 4, step))
            lines = f"compute gone own msd com yes\nfix move all nvt temp {kelvin} {kelvin} 1\n"
            lines += "fix square all ave/time 1 1 1 c_gone[4]"
            squares = samples(
                simulation, lines, options.ps / 2, step, lambda: simulation.lammps.extract_fix("square", 0, 0)
            )
            simulation.command("unfix square\nuncompute gone")
            times = np.linspace(0, options.ps / 2, len(squares) + 1)[1:]
            rates.append(np.polyfit(times, squares, 1)[0] / 6 * 1e-8)  # from Å²/ps
    coldness = 1 / np.array(options.kelvins)
    panel.plot(1000 * coldness, 1e9 * np.array(rates), "o-")
    panel.set(xlabel="1000 K / temperature", ylabel="diffusivity, 10⁻⁹ m²/s", yscale="log")
    energy = -units.kB * np.polyfit(coldness, np.log(rates), 1)[0]
    return f"diffusivity: {rates[0]:.2e} m²/s at {options.kelvins[0]:g} K; activation energy: {energy:.2f} eV"


if __name__ == "__main__":
    recipes = {each.__name__: each for each in (barrier, expansion, melting, diffusion)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recipe", choices=recipes)
    parser.add_argument("model")
    parser.add_argument("structure")
    parser.add_argument("kelvins", type=float, nargs="*", help="temperatures; for melting, a guess")
    parser.add_argument(
        "--melt-at", type=float, metavar="K", help="melt the crystal at this temperature first"
    )
    parser.add_argument("--element", help="whose diffusion to follow; by default the first")
    parser.add_argument("--atoms", type=int, default=500, help="at least; four times fewer for a barrier")
    parser.add_argument("--ps", type=float, default=20, help="scales the length of every run")
    parser.add_argument(
        "--step", type=float, default=0.005, help="in ps; take 0.001 for Li, and half that for H"
    )
    arguments = parser.parse_args()
    if len(arguments.kelvins) < {"barrier": 0, "melting": 1}.get(arguments.recipe, 2):
        parser.error("give more temperatures")
    potential = tnmlip.load(arguments.model)
    (structure, *_) = tnmlip.data.read_structures(arguments.structure, potential.species)
    figure, axes = plt.subplots(figsize=(4.6, 3), layout="constrained")
    print(recipes[arguments.recipe](potential, structure, axes, arguments))
    figure.savefig(f"{arguments.recipe}.png", dpi=110)
