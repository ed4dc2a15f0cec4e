"""Fifty-three elements (docs/accuracy.md and docs/speed.md).

python benchmarks/elements.py fit step --folder runs --seeds 1
"""

import resource
import time
from dataclasses import replace

import numpy as np
from ase.data import covalent_radii
from public_data import split
from study import FIT_HEADINGS, Study, fit_cells, print_table, run_parts

import tnmlip


def fit(folder, seeds):
    study = Study(folder, *split("alloys53"))
    fits = [study.fit(seed=seed) for seed in seeds]
    gigabytes = study.kept({"memory": 1}, lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    row = fits[0]["size"], fits[0]["parameters"]["radial_stored"], *fit_cells(fits), f"{gigabytes:.1f}"
    print_table(["Format", "Radial parameters", *FIT_HEADINGS, "Memory, GB"], [row])


def step_seconds(data, **options):
    """The median CPU time of an iteration of Levenberg-Marquardt."""
    times = []

    def note(step):
        if step.stage == "fit":
            times.append(time.process_time())

    tnmlip.fit(data, prior=1.0, guard="off", max_iter=3, callback=note, threads=1, cutoff=5.0, **options)
    return np.median(np.diff(times))


def step(folder, seeds):
    """Half of the frames, as they are and with their elements mapped onto four."""
    many = split("alloys53")[0][::2]
    numbers = np.unique(np.concatenate([frame.numbers for frame in many]))
    table = np.zeros(numbers.max() + 1, dtype=int)
    table[numbers[np.argsort(covalent_radii[numbers])]] = np.array([41, 42, 73, 74])[
        np.arange(len(numbers)) * 4 // len(numbers)
    ]
    four = [replace(frame, numbers=table[frame.numbers]) for frame in many]
    cases = {
        "53 elements, `tucker` at rank 4": (many, {"method": "tucker", "rank": 4}),
        "Four, `tucker` at rank 4": (four, {"method": "tucker", "rank": 4}),
        "Four, dense": (four, {}),
        "Four, `mf` at half size": (four, {"method": "mf", "keep": 0.5}),
    }
    rows = ((title, f"{step_seconds(data, **options):.2f}") for title, (data, options) in cases.items())
    print_table(["Model", "CPU s"], rows)


if __name__ == "__main__":
    run_parts(__doc__, fit, step)
