"""What half size, little data and a model to start from do to accuracy. `docs/accuracy.md` has the results.

    python benchmarks/accuracy.py FOLDER [sets] [curve] [starting]

Fits are kept in FOLDER, so a run that was stopped goes on where it was. `stability.py` can share them.
`starting` needs FOLDER/nep89.txt: NEP89, after `tnmlip export --species Mo,Nb,Ta,W`.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from public_data import alloy, published_alloy_model
from stability import DENSE, HALF, SEEDS, forces, study
from study import mean_and_worst, print_table

import tnmlip

SETS = (500, "vconi", "kcl-thcl4", "3bpa", "oxalic-acid")


def quaternary_force(model):
    """The error in meV/Å on cells of all four elements, of which no training frame has more than two."""
    return 1000 * model.evaluate(alloy("quaternary"), stress_weight=0).force_rmse


def force_cell(work, seeds, options):
    return mean_and_worst(forces(work.fit(**options, seed=seed) for seed in seeds), 1)


def sets(folder, seeds):
    def rows(name):
        work = study(folder, name)
        dense, half = ([work.fit(**size, seed=seed) for seed in seeds] for size in (DENSE, HALF))
        cost = f"{100 * (np.mean(forces(half)) / np.mean(forces(dense)) - 1):.1f} %"
        for title, fits in (("dense", dense), ("half", half)):
            yield (
                name,
                title,
                mean_and_worst([1000 * fit["valid"]["energy_rmse"] for fit in fits], 1),
                mean_and_worst(forces(fits), 1),
                cost * (fits is half),
                "; ".join(fit["size"] for fit in fits),
                f"{np.mean([fit['cpu_seconds'] for fit in fits]):.0f}",
            )

    print_table(
        ["Data", "Size", "Energy, meV/atom", "Force, meV/Å", "Cost in force", "Formats chosen", "CPU s"],
        (row for name in SETS for row in rows(name)),
    )


def curve(folder, seeds):
    cases = DENSE | {"prior": "off"}, DENSE, HALF

    def rows():
        for frames in (50, 100, 200, 500):
            work = study(folder, frames)
            yield frames, *(force_cell(work, seeds, options) for options in cases)
        errors = ([quaternary_force(work.model(**each, seed=seed)) for seed in seeds] for each in cases)
        yield "500, on all four elements", *(mean_and_worst(each, 0) for each in errors)

    print_table(["Frames", "Dense, --prior off", "Dense", "--keep 0.5"], rows())


def starting(folder, seeds):
    """Published models before and after, by default. `unseen` frames have only elements that `mo_w` lacks."""
    work, mtp, nep = study(folder, 500), published_alloy_model(), tnmlip.load(folder / "nep89.txt")
    mo_w, unseen = (
        data[[set(frame.numbers) <= numbers for frame in data]]
        for data, numbers in ((work.train, {42, 74}), (work.valid, {41, 73}))
    )
    cases = [
        ("NEP89", nep, "fine-tuned on 100 frames", partial(tnmlip.fit, alloy("train100"), start=nep)),
        ("MTP", mtp, "compressed to half", partial(tnmlip.compress, mtp, work.train, keep=0.5)),
        ("MTP", mtp, "fine-tuned on Mo and W", partial(tnmlip.fit, mo_w, start=mtp)),
    ]

    def errors(model):
        found = [model.evaluate(frames) for frames in (work.valid, alloy("quaternary"), unseen)]
        return [1000 * each.force_rmse for each in found] + [1000 * found[-1].energy_rmse]

    def rows():
        for name, original, change, run in cases:
            yield name, *np.round(errors(original), 1)
            found = [
                work.kept({change: seed}, lambda run=run, seed=seed: errors(run(seed=seed, threads=1).model))
                for seed in seeds
            ]
            yield change, *(mean_and_worst(column, 1) for column in zip(*found, strict=True))

    print_table(["Model", "Validation", "All four elements", "Nb and Ta", "Their energy, meV/atom"], rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sets, curve, starting)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS[:3])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    for part in arguments.parts or parts:
        parts[part](arguments.folder, arguments.seeds)
