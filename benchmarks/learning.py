"""What `tnmlip learn` makes of a crystal structure (docs/learning.md).

    python benchmarks/learning.py emt --folder runs

TNMLIP_PROGRAMS must name a folder with `lmp`.
"""

import os
import subprocess
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.velocitydistribution import thermalize_momenta
from study import columns, kept, print_table, run_parts

import tnmlip
from tnmlip.data import frame_from_atoms
from tnmlip.lammps import build_plugin


def learned(folder, name, seed, structure, labeller, temperature, **options):
    """The model, and the run's summary with its CPU time."""
    path = folder / f"{name}-{seed}.tnmlip"

    def work():
        began = time.process_time()
        given = {"labeller": labeller, "temperature": temperature, **options}
        result = tnmlip.learn(structure, output=path, seed=seed, threads=1, resume=True, **given)
        return result.summary() | {"seconds": time.process_time() - began}

    summary = kept(path.with_suffix(".json"), work)
    return tnmlip.load(path), summary


def labelled(atoms, calculator):
    (atoms := atoms.copy()).calc = calculator
    virial = -atoms.get_volume() * atoms.get_stress(voigt=False)
    forces = atoms.get_forces().astype(float)
    energy = float(calculator.results.get("free_energy", atoms.get_potential_energy()))
    return replace(frame_from_atoms(atoms), energy=energy, forces=forces, virial=virial)


def own_runs(path, atoms, make, stages, steps):
    """Every fourth frame of the labeller's own dynamics at 1 bar, under Berendsen's baths.

    A stage is a temperature, and whether its frames are kept. ASE's integrator would ask the labeller twice a step.
    """
    if not path.exists():
        atoms, frames, calculator, femtoseconds = atoms.copy(), [], make(), 5
        for number, (kelvin, is_kept) in enumerate(stages):
            thermalize_momenta(atoms, kelvin, rng=np.random.default_rng(number))
            for step in range(steps):
                frame = labelled(atoms, calculator)
                frames += [frame] * (is_kept and step >= steps // 4 and step % 4 == 0)
                heating = np.sqrt(1 + femtoseconds / 50 * (kelvin / atoms.get_temperature() - 1))
                atoms.set_momenta(heating * atoms.get_momenta() + femtoseconds * units.fs * frame.forces)
                atoms.positions += femtoseconds * units.fs * atoms.get_velocities()
                work = np.trace(frame.virial) / 3 + len(atoms) * units.kB * kelvin
                growth = femtoseconds / 200 * work / frame.volume / (100 * units.GPa)
                atoms.set_cell(atoms.cell * (1 + growth / 3), scale_atoms=True)
        tnmlip.write(path, frames)
    return tnmlip.read(path)


def in_lammps(folder, model, start, commands, steps, samples):
    """Structures along a run with the pair style. They are fewer if it breaks down."""
    if not (folder / "tnmlipplugin.so").exists():
        build_plugin(folder)
    model.export(folder / "model.so")
    ase.io.write(folder / "cell", start, "lammps-data", specorder=model.species, masses=True)
    (folder / "input").write_text(f"""units metal
        read_data cell
        plugin load ./tnmlipplugin.so
        pair_style tnmlip
        pair_coeff * * model.so {" ".join(model.species)}
        {commands}
        dump all all custom {steps // samples} frames id type x y z
        dump_modify all format float %.8f
        run {steps}
    """)
    command = [Path(os.environ["TNMLIP_PROGRAMS"]) / "lmp", "-in", "input"]
    subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=False)
    return ase.io.read(folder / "frames", "1:", "lammps-dump-text", specorder=model.species)


def hot_run(folder, model, start, kelvin):
    """Structures along 100 ps at 1 bar, or None if the run breaks down."""
    commands = f"""timestep 0.002
        velocity all create {kelvin} 1 mom yes
        fix dynamics all npt temp {kelvin} {kelvin} 0.1 iso 1 1 1.0"""
    found = in_lammps(folder, model, start, commands, 50_000, 200)
    return found if len(found) == 200 and 0.7 < found[-1].get_volume() / start.get_volume() < 1.5 else None


def density_miss(model, structures, kelvin):
    """Of the model against EMT, whose mean is that of the same structures, reweighted."""
    gaps = [EMT().get_potential_energy(each) for each in structures] - np.array(
        [frame.energy for frame in model.predict(structures)]
    )
    volumes = np.array([each.get_volume() for each in structures])
    return np.average(volumes, weights=np.exp((gaps.min() - gaps) / (units.kB * kelvin))) / volumes.mean() - 1


def emt(folder, seeds):
    alloy = bulk("Cu", a=3.75, cubic=True).repeat(3)
    alloy.symbols = np.random.default_rng(0).permutation(["Cu", "Au", "Ni"] * 36)
    ordered = bulk("Cu", a=3.75, cubic=True).repeat((1, 1, 3))
    ordered.symbols = "Cu4Au4Ni4"

    def measure(name, given, large, seed):
        model, summary = learned(folder, name, seed, given, "emt", (300, 2000), labels=150)
        runs = own_runs(
            folder / f"{name}.extxyz", large, EMT, [(300, 1), (900, 1), (3000, 0), (2000, 1)], 240
        )
        errors = [model.evaluate(part) for part in (runs[: 2 * len(runs) // 3], runs[2 * len(runs) // 3 :])]
        bare, asked = tnmlip.Model(model.potential, model.factors), "elastic,surfaces"
        ours = tnmlip.properties(bare, given, reference="emt", reference_for=asked, threads=1)
        theirs, melt = ours.reference, hot_run(folder, model, runs[-1:].unlabelled().to_atoms()[0], 2000)
        large_entries = np.abs(theirs.elastic) > 0.1 * theirs.elastic.max()
        return [
            summary["labels"],
            summary["seconds"],
            1000 * max(each.energy_rmse for each in errors),
            1000 * max(each.force_rmse for each in errors),
            100 * (np.cbrt(ours.volume / theirs.volume) - 1),
            100 * np.abs(ours.elastic[large_entries] / theirs.elastic[large_entries] - 1).max(),
            100 * max(abs(ours.surfaces[face] / value - 1) for face, value in theirs.surfaces.items()),
            100 * density_miss(model, melt[20:], 2000) if melt else np.nan,
        ]

    def rows():
        for name, given, large in (
            ("Cu", bulk("Cu"), bulk("Cu", cubic=True).repeat(3)),
            ("Cu-Au-Ni", ordered, alloy),
        ):
            found = [
                kept(folder / f"{name}-{seed}-row.json", partial(measure, name, given, large, seed))
                for seed in seeds
            ]
            yield name, *columns(found, (0, 0, 2, 1, 3, 1, 1, 2))

    headings = [
        "Labels",
        "CPU s",
        "Energy, meV/atom",
        "Force, meV/Å",
        "Lattice, %",
        "Elastic, %",
        "Surfaces, %",
    ]
    print_table(["", *headings, "Melt's density, %"], rows())


if __name__ == "__main__":
    run_parts(__doc__, emt)
