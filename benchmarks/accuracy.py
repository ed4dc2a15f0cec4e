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

SETS = (500, "vconi", "kcl-thcl4", "3bpa", "oxalic-acid")
SIZES = ({}, {"keep": 0.5})
GROUPS = {
    "sets": [(name, options) for name in SETS for options in SIZES],
    "curve": [(frames, options) for frames in (50, 100, 200) for options in ({"prior": "off"}, *SIZES)]
    + [(500, {"prior": "off"})],
    "compress": [(500, {"compress": labels, "keep": 0.5}) for labels in ("labelled", "bare")],
}


def measure(name, options):
    """The summary of one fit, with its CPU time and peak memory."""
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    began, (train, valid) = time.process_time(), split(name)
    options = {"valid": valid, "stress_weight": 0, "threads": 1, **options}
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


def describe(summaries):
    """The mean and the worst over the seeds."""
    parts = []
    for name, key in (("valid", "energy_rmse"), ("valid", "force_rmse"), ("quaternary", "force_rmse")):
        if values := [1e3 * each[name][key] for each in summaries if name in each]:
            parts.append(f"{name} {key} {sum(values) / len(values):.1f} (worst {max(values):.1f})")
    formats = ", ".join(f"{each['method']} {spell_ranks(each['ranks'])}".strip() for each in summaries)
    return "; ".join(
        [*parts, formats, f"{sum(each['cpu_seconds'] for each in summaries) / len(summaries):.0f} CPU s"]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name, options in (case for group in arguments.groups or GROUPS for case in GROUPS[group]):
        title = " ".join([str(name), *(f"{key}={value}" for key, value in options.items())])
        summaries = []
        for seed in arguments.seeds:
            path = arguments.folder / (re.sub(r"[^\w.]+", "-", f"{title} seed {seed}") + ".json")
            if not path.exists():
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                    write_atomic(
                        path, json.dumps(pool.submit(measure, name, options | {"seed": seed}).result())
                    )
            summaries.append(json.loads(path.read_text()))
        print(f"{title}: {describe(summaries)}", flush=True)


if __name__ == "__main__":
    main()
