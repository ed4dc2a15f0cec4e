"""`tnmlip learn` against its labellers' own simulations. `docs/accuracy.md` has results.

    python benchmarks/learning.py emt teachers tuned molecule dft --folder runs

`teachers` and `tuned` need chgnet, and `molecule` tblite. `dft` needs GPAW, and `pw.x` with a pseudopotential for Al
that the variable ESPRESSO_AL names. TNMLIP_PROGRAMS must name a folder with `lmp`.
"""

import os
import subprocess
import time
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.data.s22 import create_s22_system
from ase.eos import EquationOfState
from ase.md.velocitydistribution import thermalize_momenta
from ase.neighborlist import natural_cutoffs, neighbor_list
from public_data import split
from study import kept, mean_and_worst, print_table, run_parts

import tnmlip
from tnmlip.data import frame_from_atoms
from tnmlip.lammps import build_plugin


def learned(folder, name, seed, structure, labeller, temperature, **options):
    """The model, and the run's summary with its CPU time."""
    path = folder / f"{name}-{seed}.tnmlip"

    def work():
        began, given = (
            time.process_time(),
            {"labeller": labeller, "temperature": temperature, **options},
        )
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


def cells(rows, digits):
    return [mean_and_worst(*each) for each in zip(np.transpose(rows), digits, strict=True)]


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
            yield name, *cells(found, (0, 0, 2, 1, 3, 1, 1, 2))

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


def chgnet():
    from chgnet.model.dynamics import CHGNetCalculator

    return CHGNetCalculator(use_device="cpu")


TAUGHT_LABELS = 92
TAUGHT = {
    "MgO": (bulk("MgO", "rocksalt", a=4.25, cubic=True), 3000, [(500, 1), (1700, 1), (3000, 1)]),
    "Si": (bulk("Si", a=5.46, cubic=True), 2200, [(500, 1), (1300, 1), (4000, 0), (2200, 1)]),
}


def teachers_runs(folder, name):
    """Those to draw frames from, with cells as small as `learn`'s, and those to judge by."""
    crystal, _, stages = TAUGHT[name]
    return [
        own_runs(folder / f"{name}-{steps}.extxyz", crystal.repeat(size), chgnet, stages, steps)
        for size, steps in (((2, 2, 1), 200), (2, 100))
    ]


def teachers(folder, seeds):
    """The direct fit has as many frames, from runs like those that judge both."""

    def measure(name, seed):
        crystal, hottest, _ = TAUGHT[name]
        model, summary = learned(folder, name, seed, crystal, chgnet, (300, hottest), labels=TAUGHT_LABELS)
        pool, test = teachers_runs(folder, name)
        drawn = pool[np.random.default_rng(seed).permutation(len(pool))[: summary["labels"]]]
        direct = tnmlip.fit(drawn, seed=seed, threads=1).model
        hot = test[-1:].unlabelled().to_atoms()[0]
        times = [least_time(calculator, hot) for calculator in (chgnet(), model.calculator(threads=1))]
        errors = [1000 * each.evaluate(test).force_rmse for each in (model, direct)]
        survives = hot_run(folder, model, hot.repeat((2, 1, 1)), hottest) is not None
        return [summary["labels"], summary["seconds"], *errors, times[0] / times[1], survives]

    def rows():
        for name in TAUGHT:
            found = np.array(
                [kept(folder / f"{name}-{k}-row.json", partial(measure, name, k)) for k in seeds]
            )
            yield (
                name,
                *cells(found[:, :4], (0,) * 4),
                f"{found[:, 4].mean():.0f}",
                f"{found[:, 5].sum():.0f}",
            )

    print_table(["", "Labels", "CPU s", "Force, meV/Å", "Direct fit", "Speed over CHGNet", "Survive"], rows())


def least_time(calculator, atoms):
    times = []
    for number in range(5):
        atoms.rattle(0.001, seed=number)
        began = time.perf_counter()
        calculator.get_forces(atoms)
        times.append(time.perf_counter() - began)
    return min(times)


def tuned(folder, seeds):
    """The model of Si against DFT: as taught, after a fine-tune on 20 frames, and from those frames alone."""
    (train, test), (crystal, hottest, _) = split("zuo/Si"), TAUGHT["Si"]

    def measure(seed):
        model = learned(folder, "Si", seed, crystal, chgnet, (300, hottest), labels=TAUGHT_LABELS)[0]
        few, options = (
            train[np.random.default_rng(seed).permutation(len(train))[:20]],
            {"threads": 1, "seed": seed},
        )
        others = [tnmlip.fit(few, start=start, stress_weight=0, **options).model for start in (model, None)]
        return [1000 * each.evaluate(test).force_rmse for each in (model, *others)]

    found = [kept(folder / f"tuned-{seed}.json", partial(measure, seed)) for seed in seeds]
    print_table(["As taught, meV/Å", "Fine-tuned", "From those frames alone"], [cells(found, (0,) * 3)])


def xtb():
    from tblite.ase import TBLite

    return TBLite(method="GFN2-xTB", verbosity=0)


def molecule(folder, seeds):
    """Thymine, for 1 ns at 600 K."""
    thymine = create_s22_system("Adenine-thymine_Watson-Crick_complex")[15:]
    bonds = neighbor_list("ij", thymine, natural_cutoffs(thymine, 1.1))
    commands = """timestep 0.0005
        velocity all create 600 1 mom yes rot yes
        fix dynamics all nve
        fix bath all langevin 600 600 1.0 1 zero yes"""

    def stretch(atoms):
        return np.abs(
            atoms.get_all_distances(mic=True)[*bonds] / thymine.get_all_distances()[*bonds] - 1
        ).max()

    def measure(seed):
        (model, summary), start = learned(folder, "thymine", seed, thymine, xtb, (300, 600)), thymine.copy()
        start.center(vacuum=10)
        run = in_lammps(folder, model, start, commands, 2_000_000, 1000)
        whole = [*takewhile(lambda each: len(each) == len(start) and stretch(each) < 0.4, run)]
        return [summary["labels"], summary["seconds"], 1000 * summary["test"]["force_rmse"], len(whole)]

    found = np.array([kept(folder / f"thymine-{seed}-row.json", partial(measure, seed)) for seed in seeds])
    row = *cells(found[:, :3], (0,) * 3), ", ".join(f"{each:.0f}" for each in found[:, 3])
    print_table(["Labels", "CPU s", "Test force error, meV/Å", "Whole for, ps"], [row])


SPACING, CUTOFF = 0.25, 250  # of k-points in 1/Å, and in eV


def mesh(atoms):
    counts = np.ceil(2 * np.pi * atoms.cell.reciprocal().lengths() / SPACING).astype(int)
    return np.where(atoms.cell.lengths() > 20, 1, counts).tolist()


def gpaw():
    from gpaw import GPAW, PW, FermiDirac

    points = {"density": 1 / SPACING}
    return GPAW(mode=PW(CUTOFF), xc="PBE", kpts=points, occupations=FermiDirac(0.3), symmetry="off", txt=None)


def run_espresso(folder, atoms):
    """As a user's queue would."""
    home, name = os.path.split(os.environ["ESPRESSO_AL"])
    settings = {
        "pseudo_dir": home,
        "tprnfor": True,
        "tstress": True,
        "disk_io": "none",
        "ecutwfc": CUTOFF / units.Ry,
    }
    settings |= {
        "ecutrho": 6 * CUTOFF / units.Ry,
        "occupations": "smearing",
        "smearing": "cold",
        "degauss": 0.05,
    }
    folder.mkdir(exist_ok=True)
    ase.io.write(
        folder / "pw.in",
        atoms,
        "espresso-in",
        input_data=settings,
        pseudopotentials={"Al": name},
        kpts=mesh(atoms),
        koffset=(1, 1, 1),
    )
    with (folder / "pw.out").open("w") as output:
        subprocess.run(["pw.x", "-in", "pw.in"], cwd=folder, stdout=output, check=False)


def dft(folder, seeds):
    """An MTP of Al up to 700 K, by a calculator and by files."""
    options = {
        "temperature": (300, 700),
        "labels": 36,
        "atoms": 4,
        "level": 14,
        "seed": seeds[0],
        "threads": 1,
        "resume": True,
    }

    def by_gpaw(atoms, _):
        return labelled(atoms, gpaw())

    def by_espresso(atoms, number):
        run_espresso(folder / f"Al-volume{number}", atoms)
        return tnmlip.read(folder / f"Al-volume{number}/pw.out")[0]

    def equilibrium(calculate):
        crystals = [bulk("Al", a=a, cubic=True) for a in np.linspace(3.96, 4.12, 5)]
        energies = [calculate(atoms, number).energy for number, atoms in enumerate(crystals)]
        volume, _, modulus = EquationOfState([each.get_volume() for each in crystals], energies).fit()
        return [np.cbrt(volume), modulus / units.GPa]

    def measure(name, labeller, own):
        path = folder / f"Al-{name}.tnmlip"
        while not (result := tnmlip.learn(bulk("Al"), labeller=labeller, output=path, **options)).model:
            for each in result.waiting:
                run_espresso(each, ase.io.read(each / "structure.extxyz"))
        return [
            len(result.labels),
            *equilibrium(lambda atoms, _: result.model.predict(atoms)[0]),
            *equilibrium(own),
        ]

    def rows():
        for name, *ways in (("pw.x", "files", by_espresso), ("GPAW", gpaw, by_gpaw)):
            count, *values = kept(folder / f"Al-{name}-row.json", partial(measure, name, *ways))
            yield name, count, *(f"{each:.4g}" for each in values)

    print_table(["Code", "Labels", "a, Å", "B, GPa", "The code's own a", "Its B"], rows())


if __name__ == "__main__":
    run_parts(__doc__, emt, teachers, tuned, molecule, dft)
