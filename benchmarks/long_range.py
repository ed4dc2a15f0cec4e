"""What charges and dispersion gain in a fit, and what they cost in LAMMPS.

    python benchmarks/long_range.py gains steps --folder runs

TNMLIP_PROGRAMS must name a folder with `lmp`.
"""

import os
import re
import subprocess
import time
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from public_data import data_path
from study import columns, kept, print_table, run_parts

import tnmlip
from tnmlip.cli.export import lammps_lines
from tnmlip.lammps import build_plugin
from tnmlip.terms import Dispersion, beside

SALT = "kcl-thcl4/train.xyz.gz", slice(0, -3, 6), "kcl-thcl4/test.xyz.gz", slice(None), {"stress_weight": 0}
CASES = {
    "Molten KCl-ThCl₄, MTP": (*SALT[:4], SALT[4] | {"level": 14}, {"charges": "auto"}),
    "Molten KCl-ThCl₄": (*SALT, {"charges": "auto"}),
    "Li₇La₃Zr₂O₁₂": (
        "llzo/train.extxyz.gz",
        slice(0, None, 9),
        "llzo/valid.extxyz.gz",
        slice(None),
        {},
        {"charges": "auto"},
    ),
    "Liquid Na-K, MTP": (
        "nak/train.extxyz.gz",
        slice(0, None, 5),
        "nak/valid.extxyz.gz",
        slice(None),
        {"level": 14, "cutoff": 7},
        {"dispersion": "pbe"},
    ),
}


def fitted(folder, name, seed, has_term):
    """The model's file, and its force error in meV/Å and CPU seconds."""
    train, part, valid, valid_part, options, term = CASES[name]
    path = folder / f"terms-{list(CASES).index(name)}-{has_term}-{seed}.tnmlip"

    def work():
        frames, others = tnmlip.read(data_path(train))[part], tnmlip.read(data_path(valid))[valid_part]
        began = time.process_time()
        result = tnmlip.fit(
            frames, valid=others, seed=seed, threads=1, **options, **(term if has_term else {})
        )
        result.model.save(path)
        return [1000 * result.valid.force_rmse, time.process_time() - began]

    return path, kept(path.with_suffix(".json"), work)


def gains(folder, seeds):
    def row(name):
        found = [[*fitted(folder, name, k, False)[1], *fitted(folder, name, k, True)[1]] for k in seeds]
        return name, f"`--{' '.join(*CASES[name][-1].items())}`", *columns(found, (1, 0, 1, 0))

    print_table(["Data", "Option", "Without, meV/Å", "CPU s", "With, meV/Å", "CPU s"], map(row, CASES))


def run(folder, atoms, species, lines, steps):
    """µs for an atom and a step, the drift in meV an atom, and the first forces."""
    ase.io.write(folder / "cell", atoms, "lammps-data", specorder=species, masses=True, atom_style="charge")
    script = [
        *("units metal", "atom_style charge", "read_data cell", *lines, "neighbor 1.0 bin", "timestep 0.002"),
        *(
            "velocity all create 1200 1 mom yes",
            "fix move all nve",
            "run 0",
            "variable first equal $(etotal)",
        ),
        "write_dump all custom forces fx fy fz modify sort id format float %.10g",
        *(f"run {steps}", 'print "drift $((etotal-v_first)/atoms)"'),
    ]
    (folder / "input").write_text("\n".join(script) + "\n")
    command = [Path(os.environ["TNMLIP_PROGRAMS"]) / "lmp", "-in", "input"]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    seconds, drift = (float(re.findall(each, log)[-1]) for each in (r"Loop time of (\S+)", r"drift (\S+)"))
    return 1e6 * seconds / steps / len(atoms), 1000 * drift, np.loadtxt(folder / "forces", skiprows=9)


def steps(folder, seeds):
    """Of the default model of the melt."""
    model = tnmlip.load(fitted(folder, "Molten KCl-ThCl₄", seeds[0], True)[0])
    frame = next(each for each in tnmlip.read(data_path(SALT[2])) if len(set(each.numbers)) == 3)
    (small,), local = tnmlip.read(frame).unlabelled().to_atoms(), model.local
    large = small.repeat(round((10_000 / len(small)) ** (1 / 3)))
    dispersive = tnmlip.Model(beside(local.potential, [Dispersion(local.species, "pbe")]), local.factors)
    if not (folder / "tnmlipplugin.so").exists():
        build_plugin(folder)

    def lines_of(each):
        each.export(folder / "model.so", unsafe=True)
        return lammps_lines(each, Path("model.so"))

    def born():
        own = [line for line in lines_of(model)[3:] if "gewald" not in line]
        return ["pair_style born/coul/long 7.0 12.0", "pair_coeff * * 0.3 0.33 3.2 0 0", *own]

    makers = {
        "Without": partial(lines_of, local),
        "With charges": partial(lines_of, model),
        "`born/coul/long`": born,
    }
    times = {name: run(folder, large, model.species, make(), 50) for name, make in makers.items()}
    times["With dispersion"] = run(folder, large, model.species, lines_of(dispersive), 5)
    print_table(list(times), [[f"{each[0]:.2f}" for each in times.values()]])
    miss = np.abs(times["With charges"][2] - model.predict(large, threads=1)[0].forces).max()
    drift = run(folder, small.repeat((2, 1, 1)), model.species, lines_of(model), 50_000)[1]
    print(f"{len(large)} atoms. Forces differ from the calculator's by {1000 * miss:.2f} meV/Å at most.")
    print(f"In 100 ps the energy drifts by {drift:.3f} meV an atom.")


if __name__ == "__main__":
    run_parts(__doc__, gains, steps)
