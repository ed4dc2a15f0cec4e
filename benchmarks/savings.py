"""What large fits cost, and what pruning and distilling save (docs/speed.md).

    python benchmarks/savings.py large pruning distilling --folder runs --seeds 1

TNMLIP_PROGRAMS must name a folder with `lmp`, which times the models.
"""

import time
from dataclasses import replace

import numpy as np
from ase.build import bulk
from lammps_speed import step_times, typical_cell
from public_data import alloy, data_path, split
from study import FIT_HEADINGS, Study, fit_cells, print_table, run_parts

import tnmlip


def reduced(study, key, reduce, original, **options):
    """The cells under `FIT_HEADINGS`, and the speed-up in the pair style."""
    path = study.path(key, ".tnmlip")

    def work():
        began = time.process_time()
        result = reduce(original, study.train, valid=study.valid, threads=1, **options)
        result.model.save(path)
        return result.summary() | {"cpu_seconds": time.process_time() - began}

    def speedup():
        return np.divide(*step_times([original, tnmlip.load(path)], typical_cell(study.train)))

    return *fit_cells([study.kept(key, work)]), f"{study.kept(key | {'timed': 1}, speedup):.2f}"


def large(folder, seeds):
    cases = {"The default, 4754 frames": (4754, {}), "Level 20, 500 frames": (500, {"level": 20})}
    rows = (
        (title, *fit_cells([Study(folder, *split(frames)).fit(**options, seed=seed) for seed in seeds]))
        for title, (frames, options) in cases.items()
    )
    print_table(["Fit", *FIT_HEADINGS], rows)


def pruning(folder, seeds):
    """That model of level 20, at the first seed."""
    model = (study := Study(folder, *split(500))).model(level=20, seed=seeds[0])
    rows = ((each, *reduced(study, {"speedup": each}, tnmlip.prune, model, speedup=each)) for each in (2, 3))
    print_table(["`--speedup`", *FIT_HEADINGS, "Speed-up"], rows)


def lithium_cells():
    """Bare, rattled alloys of Al and Li."""
    rng = np.random.default_rng(0)

    def cell():
        lithium, structure = rng.uniform(), rng.choice(["fcc", "bcc"])
        atoms = bulk("Al", structure, a=1.0, cubic=True).repeat(2 if structure == "fcc" else 3)
        atoms.symbols = np.where(rng.uniform(size=len(atoms)) < lithium, "Li", "Al")
        volume = len(atoms) * (16.5 + 3.5 * lithium**2) * rng.uniform(0.9, 1.15)
        atoms.set_cell(atoms.cell * np.cbrt(volume / atoms.get_volume()), scale_atoms=True)
        atoms.rattle(rng.uniform(0.03, 0.2), rng=rng)
        return atoms

    return [cell() for _ in range(290)]


def self_labelled(folder, name, species, cells):
    """A published model, and bare cells with others that it has labelled."""
    model, cells = tnmlip.load(data_path(f"potentials/{name}"), species), tnmlip.read(cells).unlabelled()
    study = Study(folder, cells[: 5 * len(cells) // 6], model.predict(cells[5 * len(cells) // 6 :]))
    print(f"{name} has forces of {1000 * np.vstack([frame.forces for frame in study.valid]).std():.0f} meV/Å")
    return model, study


def distilling(folder, seeds):
    """Published models, as small ETNs."""
    titanium = [
        replace(frame, numbers=np.where(frame.numbers == 74, 22, frame.numbers))
        for frame in alloy("train")[:600]
    ]
    cases = {"TaTiNbMo-level20.mtp": ("Ta,Ti,Nb,Mo", titanium), "AlLi.yace": (None, lithium_cells())}
    pairs = {name: self_labelled(folder, name, *each) for name, each in cases.items()}
    rows = (
        (f"`{name}`", *reduced(study, {"distilled": 1}, tnmlip.prune, model, size="small"))
        for name, (model, study) in pairs.items()
    )
    print_table(["Model", *FIT_HEADINGS, "Speed-up"], rows)


if __name__ == "__main__":
    run_parts(__doc__, large, pruning, distilling)
