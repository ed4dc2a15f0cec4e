"""The errors of default fits, at half size, on little data, and from a model to start from (docs/accuracy.md).

    python benchmarks/accuracy.py default half curve nep starting --folder runs

`starting` needs nep89.txt in the folder: NEP89, after `tnmlip export --species Mo,Nb,Ta,W`.
"""

from functools import partial

import numpy as np
from public_data import SMALL_SETS, alloy, published_alloy_model, small_set, split
from study import FIT_HEADINGS, Study, fit_cells, mean_and_worst, milli, print_table, run_parts

import tnmlip

MTP = {"level": 14}


def fits_of(folder, name, seeds, **options):
    train, valid, own = small_set(name)
    return [Study(folder, train, valid, **own).fit(**options, seed=seed) for seed in seeds]


def force_cell(fits):
    return mean_and_worst(milli(fits, "force_rmse"), 1)


def default(folder, seeds):
    def cells(fits):
        return force_cell(fits), f"{fits[0]['cpu_seconds']:.0f}"

    def row(name):
        etn, mtp = (fits_of(folder, name, seeds, **options) for options in ({}, MTP))
        unsafe = sum(not fit["stability"]["safe"] for fit in etn + mtp)
        return name, len(small_set(name)[0]), *cells(etn), *cells(mtp), unsafe

    print_table(
        ["Data", "Frames", "ETN, meV/Å", "CPU s", "MTP, meV/Å", "CPU s", "Unsafe"], map(row, SMALL_SETS)
    )


def half(folder, seeds):
    def row(name):
        dense, halved = (fits_of(folder, name, seeds, **options) for options in ({}, {"keep": 0.5}))
        cost = np.mean(milli(halved, "force_rmse")) / np.mean(milli(dense, "force_rmse")) - 1
        return name, force_cell(halved), f"{100 * cost:+.0f} %", "; ".join(fit["size"] for fit in halved)

    print_table(["Data", "Force, meV/Å", "Against dense", "Format chosen"], map(row, SMALL_SETS))


def curve(folder, seeds):
    def row(frames):
        study, cases = Study(folder, *split(frames)), (MTP | {"prior": "off"}, MTP, {})
        return frames, *(force_cell([study.fit(**each, seed=seed) for seed in seeds]) for each in cases)

    print_table(["Frames", "MTP, `--prior off`", "MTP", "ETN"], map(row, (25, 50, 100, 200)))


def nep(folder, seeds):
    def row(name):
        fits = fits_of(folder, name, seeds, potential="nep")
        return name, *fit_cells(fits), sum(not fit["stability"]["safe"] for fit in fits)

    print_table(["Data", *FIT_HEADINGS, "Unsafe"], map(row, ("alloy100", "alloy500")))


def starting(folder, seeds):
    """Published models before and after, by default. `unseen` frames have only elements that `mo_w` lacks."""
    work, mtp, nep = Study(folder, *split(500)), published_alloy_model(), tnmlip.load(folder / "nep89.txt")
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
    run_parts(__doc__, default, half, curve, nep, starting)
