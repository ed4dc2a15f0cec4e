"""The figures of docs/nep.md.

    python benchmarks/nep.py speed lead_telluride alloy compress --folder runs

`speed` needs calorine, and `lmp` in the folder TNMLIP_PROGRAMS. `alloy` needs torchnep.
"""

import time
from functools import partial

import numpy as np
from ase.build import bulk
from ase.data import atomic_numbers, reference_states
from ase.spacegroup import crystal
from lammps_speed import step_times
from public_data import data_path, split
from rivals import by_torchnep
from study import FIT_HEADINGS, Study, fit_cells, print_table, run_parts

import tnmlip

CRYSTALS = {
    "PbTe": bulk("PbTe", "rocksalt", a=6.57, cubic=True).repeat(6),
    "BaTiO3": crystal(
        "BaTiO", [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0)], spacegroup=221, cellpar=4.0
    ).repeat(7),
    "Si-5body": bulk("Si", cubic=True).repeat(6),
    "C-nep3": bulk("C", cubic=True).repeat(6),
    "UNEP-v1": bulk("W", cubic=True).repeat(10),
}


def speed(folder, seeds):
    """calorine's time is that of its compiled part alone, which includes its own search for neighbours."""
    from calorine.calculators import CPUNEP

    def rows():
        for name, atoms in CRYSTALS.items():
            (model := tnmlip.load(data_path(f"nep/{name}.txt"))).export(folder / "nep.txt")
            calculator, times = CPUNEP(str(folder / "nep.txt")), []
            calculator.get_forces(atoms)
            for _ in range(3):
                began = time.perf_counter()
                calculator.nepy.get_potential_forces_and_virials()
                times.append(1e6 * (time.perf_counter() - began) / len(atoms))
            (ours,), theirs = step_times([model], atoms), min(times)
            yield f"`{name}.txt`", f"{theirs:.1f}", f"{ours:.2f}", f"{theirs / ours:.1f}"

    print_table(["Model", "calorine, µs", "`pair_style tnmlip`, µs", "Ratio"], rows())


def lead_telluride(folder, seeds):
    """Training errors, with the form of `PbTe.txt`."""
    train = tnmlip.read(data_path("nep/PbTe_train.xyz.gz"))
    study = Study(folder, train, train[:1], potential="nep", cutoff=8.0, neuron=30, zbl=0)
    print_table(FIT_HEADINGS, [fit_cells([study.fit(seed=seed) for seed in seeds], "train")])


def alloy(folder, seeds):
    """torchnep gets as much time as our fit took, for the same form."""
    study = Study(folder, *split(500), stress_weight=0)
    ours = [study.fit(potential="nep", seed=seed) for seed in seeds]
    theirs = [
        study.kept(
            {"torchnep": seed},
            partial(by_torchnep, study, {"cutoff": "5 4", "neuron": 5}, fit["cpu_seconds"], seed),
        )
        for seed, fit in zip(seeds, ours, strict=True)
    ]
    print_table(["", *FIT_HEADINGS], [("tnmlip", *fit_cells(ours)), ("torchnep", *fit_cells(theirs))])


def alloy_cells(species, count, rng):
    """Rattled and strained cells of 16 atoms, with one to eight elements, near the mean of their volumes."""
    volumes = {each: (atoms := bulk(each)).get_volume() / len(atoms) for each in species}
    for _ in range(count):
        kind, repeats = [("bcc", 2), ("fcc", (2, 2, 1))][rng.integers(2)]
        atoms = bulk("W", kind, a=1.0, cubic=True).repeat(repeats)
        atoms.symbols = rng.choice(rng.choice(species, rng.integers(1, 9), replace=False), len(atoms))
        scale = np.cbrt(sum(map(volumes.get, atoms.symbols)) * rng.uniform(0.9, 1.1) / atoms.get_volume())
        atoms.set_cell(scale * atoms.cell @ (np.eye(3) + rng.normal(0, 0.02, (3, 3))), scale_atoms=True)
        atoms.rattle(rng.uniform(0.02, 0.2), rng=rng)
        yield atoms


def compress(folder, seeds):
    """`UNEP-v1.txt` to a quarter, on bare cells. Errors are against the original."""
    original, rng = tnmlip.load(data_path("nep/UNEP-v1.txt")), np.random.default_rng(0)
    bare, others = (list(alloy_cells(original.species, count, rng)) for count in (600, 200))
    study = Study(folder, tnmlip.read(bare, original.species), original.predict(others))

    def work(seed):
        began = time.process_time()
        result = tnmlip.compress(original, study.train, keep=0.25, valid=study.valid, seed=seed, threads=1)
        result.model.save(study.path({"seed": seed}, ".tnmlip"))
        return result.summary() | {"cpu_seconds": time.process_time() - began}

    fits = [study.kept({"seed": seed}, partial(work, seed)) for seed in seeds]
    print(f"Forces are {1000 * np.vstack([frame.forces for frame in study.valid]).std():.0f} meV/Å.")
    print_table(["Format", *FIT_HEADINGS], [(fits[0]["method"], *fit_cells(fits))])
    smaller = tnmlip.load(study.path({"seed": seeds[0]}, ".tnmlip"))

    def rows():
        for symbol in original.species:
            if reference_states[atomic_numbers[symbol]]["symmetry"] != "hcp":
                (a, c), (a0, c0) = (cubic_constants(each, symbol) for each in (smaller, original))
                yield (
                    symbol,
                    f"{a0:.3f}",
                    f"{a:.3f}",
                    *(", ".join(f"{x:.0f}" for x in each) for each in (c0, c)),
                )

    print_table(["Metal", "a, Å", "Compressed", "C11, C12, C44, GPa", "Compressed"], rows())


def cubic_constants(model, symbol):
    found = tnmlip.properties(model, cell := bulk(symbol, cubic=True), threads=1)
    return np.cbrt(found.volume * len(cell)), found.elastic[[0, 0, 3], [0, 1, 3]]


if __name__ == "__main__":
    run_parts(__doc__, speed, lead_telluride, alloy, compress)
