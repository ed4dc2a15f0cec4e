"""The fits behind docs/accuracy.md, each on one thread and in a process of its own.

    python benchmarks/accuracy.py FOLDER [GROUP ...]

Each result is kept in FOLDER, so a run that was stopped goes on where it was.
"""

import argparse
import json
import re
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from multiprocessing import get_context
from pathlib import Path

from public_data import alloy, published_alloy_model, split

import tnmlip
from tnmlip.files import write_atomic
from tnmlip.model.model import spell_ranks

SETS = (500, "kcl-thcl4", "3bpa", "oxalic-acid")
SIZES = ({"prior": "off"}, {}, {"keep": 0.5})
METHODS = {"mf": "8", "mfra": "4", "tf": "4,8,4", "tucker": "3,3,4,6", "r-mf": "6", "r-tf": "4,8,4"}
GROUPS = {
    "alloy": [
        *[(500, each) for each in ({}, {"rank": "5"}, {"rank": "4,6,4"}, {"keep": 0.3})],
        (100, {"keep": 0.5}),
        (4754, {"rank": "5"}),
    ],
    "methods": [
        (100, {"method": method, "rank": rank, "optimizer": optimizer, "max_iter": steps, "prior": "off"})
        for optimizer, steps in (("lm", 30), ("bfgs", 600))
        for method, rank in METHODS.items()
    ],
    "compress": [(500, {"compress": labels, "keep": 0.5}) for labels in ("labelled", "bare")],
    "sets": [(name, options) for name in SETS for options in SIZES],
    "etn": [(500, {"potential": "etn", "max_iter": 30, **size}) for size in ({}, {"rank": "3"})],
    "ace": [("kcl-thcl4", {"potential": "ace", "max_iter": 10, **size}) for size in ({}, {"rank": "3"})],
    "species": [("hea25", {"keep": 0.1})],
    "scan": [(name, {"scan": "mf,tf"}) for name in SETS],
    "curve": [
        (frames, options | ({"max_iter": 25} if frames > 500 else {}))
        for frames in (50, 100, 200, 500, 1500, 4754)
        for options in (*SIZES, {"keep": 0.25})
    ],
}


def measure(name, options):
    """The summary of one fit or scan, with its CPU time and peak memory."""
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    began, (train, valid) = time.process_time(), split(name)
    options = {"valid": valid, "stress_weight": 0, "threads": 1, **options}
    if methods := options.pop("scan", None):
        return tnmlip.scan_ranks(train, methods=methods, **options).summary()
    if labels := options.pop("compress", None):
        result = tnmlip.compress(
            published_alloy_model(), train.unlabelled() if labels == "bare" else train, **options
        )
    else:
        result = tnmlip.fit(train, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    summary = result.summary() | {"cpu_seconds": time.process_time() - began, "peak_bytes": peak}
    if isinstance(name, int):
        summary["quaternary"] = asdict(result.model.evaluate(alloy("quaternary"), stress_weight=0))
    return summary


def describe(summary):
    if "trials" in summary:
        dense, *trials = summary["trials"]
        return "".join(
            f"\n    {row['method']} {row['rank']}: keep "
            f"{row['parameters']['radial_stored'] / dense['parameters']['radial_stored']:.2f}, "
            f"force {1e3 * row['held_out']['force_rmse']:.1f} meV/Å, "
            f"{row['held_out']['force_rmse'] / dense['held_out']['force_rmse'] - 1:+.1%}"
            for row in (dense, *trials)
        )
    counts = summary["parameters"]
    parts = [
        f"{summary['method']} {spell_ranks(summary['ranks'])} ({counts['radial_stored']} of {counts['total']})"
    ]
    parts.append(f"prior {summary['prior']:g}, {summary['iterations']} steps")
    for name in ("train", "valid", "quaternary"):
        if errors := summary.get(name):
            parts.append(
                f"{name} {1e3 * errors['loss']:.2f}e-3, {1e3 * errors['energy_rmse']:.1f} meV/atom, "
                f"{1e3 * errors['force_rmse']:.1f} meV/Å"
            )
    return "; ".join([*parts, f"{summary['cpu_seconds']:.0f} CPU s, {summary['peak_bytes'] / 1e6:.0f} MB"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name, options in (case for group in arguments.groups or GROUPS for case in GROUPS[group]):
        title = " ".join([str(name), *(f"{key}={value}" for key, value in options.items())])
        path = arguments.folder / (re.sub(r"[^\w.]+", "-", title) + ".json")
        if not path.exists():
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                write_atomic(path, json.dumps(pool.submit(measure, name, options).result()))
        print(f"{title}: {describe(json.loads(path.read_text()))}", flush=True)


if __name__ == "__main__":
    main()
