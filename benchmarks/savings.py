"""What large models cost, and what pruning saves in time (docs/speed.md).

    python benchmarks/savings.py FOLDER [PART ...]

Fits are kept in FOLDER. TNMLIP_PROGRAMS must name a folder with `lmp`, which times pruned models.
"""

import argparse
import resource
import time
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from ase.build import bulk
from lammps_speed import step_times, typical_cell
from public_data import alloy, data_path, split
from study import ERROR_HEADINGS, Study, error_cells, print_table, spread

import tnmlip


def study_of(frames):
    return Study(FOLDER, frames, VALID, stress_weight=0)


def timed(study, key, reduce):
    """The summary of `reduce()`, with its CPU time and the peak memory so far. Its model is kept."""

    def work():
        began, result = time.process_time(), reduce(valid=study.valid, stress_weight=0, threads=1)
        result.model.save(study.path(key, ".tnmlip"))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return result.summary() | {"cpu_seconds": time.process_time() - began, "gigabytes": peak}

    return study.kept(key, work) | {"path": study.path(key, ".tnmlip")}


def speedup(slow, path, atoms):
    """Of the model at that path, in the pair style."""
    return np.divide(*step_times([slow, tnmlip.load(path)], atoms))


def row(name, fits, *more):
    return [name, *error_cells(fits)[1:], spread([fit["cpu_seconds"] for fit in fits], 0), *more]


def large():
    """Level 20 on 500 frames, and its compression to half."""
    study = study_of(POOL[:500])

    def halved(seed):
        reduce = partial(tnmlip.compress, study.model(level=20, seed=seed), study.train, seed=seed)
        return timed(study, {"halved": seed}, reduce)

    fits = {"Level 20": lambda seed: study.fit(level=20, seed=seed), "Compressed": halved}
    print_table(
        ["", *ERROR_HEADINGS[1:], "CPU s"], (row(name, [*map(fit, SEEDS)]) for name, fit in fits.items())
    )


def pruning():
    """That model and the published one of Si, pruned to several speeds. Only the first is at every seed."""
    metal, silicon = study_of(POOL[:500]), Study(FOLDER, *split("zuo/Si"))
    published = tnmlip.load(data_path("zuo/Si.mtp"), "Si")
    cases = {"Level 20": (metal, lambda seed: metal.model(level=20, seed=seed), SEEDS)}
    cases["`Si.mtp`"] = silicon, lambda seed: published, SEEDS[:1]

    def rows():
        for asked, (name, (study, original, seeds)) in product((3, 2, 5), cases.items()):
            fits, found = [], []
            for seed in seeds if asked == 3 else seeds[:1]:
                reduce = partial(tnmlip.prune, original(seed), study.train, speedup=asked, seed=seed)
                fits.append(timed(study, key := {"speedup": asked, "seed": seed}, reduce))
                measure = partial(speedup, original(seed), fits[-1]["path"], typical_cell(study.train))
                found.append(study.kept(key | {"timed": 1}, measure))
            before = spread([1000 * fit["before"]["valid"]["force_rmse"] for fit in fits], 1)
            yield row(f"{name}, {asked}", fits, before, spread(found, 2))

    print_table(["Model, speed-up asked", *ERROR_HEADINGS[1:], "CPU s", "Force before", "Speed-up"], rows())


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


def distilling():
    """Published models, as small ETNs. Errors are against the original, on other such cells."""
    titanium = [
        replace(frame, numbers=np.where(frame.numbers == 74, 22, frame.numbers)) for frame in POOL[:600]
    ]
    cases = {"TaTiNbMo-level20.mtp": ("Ta,Ti,Nb,Mo", titanium), "AlLi.yace": (None, lithium_cells())}

    def rows():
        for name, (species, cells) in cases.items():
            model, cells = (
                tnmlip.load(data_path(f"potentials/{name}"), species),
                tnmlip.read(cells).unlabelled(),
            )
            study = Study(FOLDER, cells[: 5 * len(cells) // 6], model.predict(cells[5 * len(cells) // 6 :]))
            fit = timed(
                study, key := {"distilled": 1}, partial(tnmlip.prune, model, study.train, size="small")
            )
            found = study.kept(
                key | {"timed": 1}, partial(speedup, model, fit["path"], typical_cell(study.train))
            )
            typical = np.vstack([frame.forces for frame in study.valid]).std()
            yield row(f"`{name}`", [fit], f"{1000 * typical:.0f}", f"{found:.2f}")

    print_table(["", *ERROR_HEADINGS[1:], "CPU s", "Size of the forces", "Speed-up"], rows())


def ace():
    """`AlLi.yace` on 10,000 bare atoms. Errors are against the original, on other such cells."""
    model, cells = tnmlip.load(data_path("potentials/AlLi.yace")), lithium_cells()
    study = Study(FOLDER, tnmlip.read(cells[:240]), model.predict(cells[240:]))
    typical = np.vstack([frame.forces for frame in study.valid]).std()
    print(f"{study.train.atom_count} atoms, with forces of {1000 * typical:.0f} meV/Å")

    def rows():
        for reduce in (tnmlip.compress, tnmlip.prune):
            fit = timed(study, key := {"ace": reduce.__name__}, partial(reduce, model, study.train))
            found = study.kept(
                key | {"timed": 1}, partial(speedup, model, fit["path"], typical_cell(study.train))
            )
            yield row(reduce.__name__, [fit], f"{fit['gigabytes']:.1f}", f"{found:.2f}")

    print_table(["", *ERROR_HEADINGS[1:], "CPU s", "GB", "Speed-up"], rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (large, pruning, distilling, ace)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    FOLDER, SEEDS, POOL, VALID = arguments.folder, arguments.seeds, alloy("train"), alloy("valid")
    for name in arguments.parts or parts:
        print(f"\n## {name}: {parts[name].__doc__}")
        parts[name]()
