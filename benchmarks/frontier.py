"""Accuracy against cost: ETNs of each size, beside published MTPs and other programs' fits (docs/accuracy.md).

    python benchmarks/frontier.py FOLDER [sizes] [rivals] [--sets zuo/Si ...] [--seeds 1 2 3]

Results are kept in FOLDER. TNMLIP_PROGRAMS must name a folder with `lmp` and `mlp`, and `rivals` needs torchnep.
"""

import argparse
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path

from lammps_speed import step_times, typical_cell
from public_data import data_path, split
from rivals import by_mlip, by_torchnep
from study import Study, mean_and_worst, print_table

import tnmlip

CUTOFFS = {"zuo/Si": 4.7, "zuo/Mo": 5.2, "zuo/Cu": 3.9}
"""Those of the published MTPs."""
MODELS = {"MTP": {"potential": "mtp"}} | {
    f"ETN {size}": {"potential": "etn", "size": size} for size in ("small", "medium", "large")
}
CASES = dict.fromkeys(CUTOFFS, ("MTP", "ETN small", "ETN medium")) | {
    "3bpa": ("ETN medium",),
    "oxalic-acid": ("ETN medium",),
    "500": ("ETN medium",),
    "100": tuple(MODELS),
    "alloys53": ("ETN small",),
}


def study_of(folder, name):
    options = {"cutoff": CUTOFFS[name]} if name in CUTOFFS else {"keep": 0.02} if name == "alloys53" else {}
    return Study(folder, *split(int(name) if name.isdigit() else name), stress_weight=0, **options)


def cells(fits):
    energies, forces = ([1000 * fit["valid"][key] for fit in fits] for key in ("energy_rmse", "force_rmse"))
    return mean_and_worst(energies, 2), mean_and_worst(forces, 1)


def sizes(arguments):
    """A set's models are timed in turns, where it has a published one to compare with."""

    def rows(name):
        study, titles = study_of(arguments.folder, name), arguments.models or CASES[name]
        fits = {each: [study.fit(**MODELS[each], seed=seed) for seed in arguments.seeds] for each in titles}
        times = {}
        if name in CUTOFFS:
            models = {each: study.model(**MODELS[each], seed=arguments.seeds[0]) for each in titles}
            models["Published MTP"] = theirs = tnmlip.load(data_path(f"{name}.mtp"), study.train.species)
            found = step_times(models.values(), typical_cell(study.train))
            times = {each: f"{time:.2f}" for each, time in zip(models, found, strict=True)}
            errors = cells([{"valid": asdict(theirs.evaluate(study.valid))}])
            yield name, "Published MTP", *errors, times["Published MTP"], "", ""
        for title, own in fits.items():
            seconds = mean_and_worst([fit["cpu_seconds"] for fit in own], 0)
            safe = sum(fit["stability"]["safe"] for fit in own)
            yield name, title, *cells(own), times.get(title, ""), seconds, f"{safe} of {len(own)}"

    print_table(
        ["Data", "Model", "Energy, meV/atom", "Force, meV/Å", "Step, µs", "Fit, CPU s", "Safe"],
        (row for name in arguments.sets or CASES for row in rows(name)),
    )


def rivals(arguments):
    """At the first seed only. MLIP's start is not random."""

    def rows():
        for name in arguments.sets or CUTOFFS:
            study, cutoff = study_of(arguments.folder, name), CUTOFFS[name]
            form = {"cutoff": f"{cutoff} {min(cutoff, 4.0)}"}
            for title, fit in {
                "torchnep": partial(by_torchnep, study, form, 120, arguments.seeds[0]),
                "mlp train": partial(by_mlip, study, cutoff, 50),
            }.items():
                found = study.kept({"rival": title}, fit)
                yield name, title, *cells([found]), f"{found['cpu_seconds']:.0f}"

    print_table(["Data", "Model", "Energy, meV/atom", "Force, meV/Å", "Fit, CPU s"], rows())


if __name__ == "__main__":
    parts = {"sizes": sizes, "rivals": rivals}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--sets", nargs="+", choices=CASES)
    parser.add_argument("--models", nargs="+", choices=MODELS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    for part in arguments.parts or parts:
        parts[part](arguments)
