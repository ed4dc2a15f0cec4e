"""Many elements: the figures on `alloys53` in docs/accuracy.md and docs/speed.md.

python benchmarks/elements.py step|fit|unseen [--level 10] [--keep 0.02] [--seeds 1 2 3]
"""

import argparse
import resource
import time
import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
from ase.data import covalent_radii
from public_data import split

import tnmlip

OPTIONS = {"stress_weight": 0, "threads": 1}


def step_seconds(data, **options):
    """The median CPU time of an iteration of Levenberg-Marquardt."""
    times = []

    def note(step):
        if step.stage == "fit":
            times.append(time.process_time())

    tnmlip.fit(data, prior=1.0, guard="off", max_iter=4, callback=note, **OPTIONS, **options)
    return np.median(np.diff(times))


def step(arguments):
    train, _ = split("alloys53")
    numbers = np.unique(np.concatenate([frame.numbers for frame in train]))
    table = np.zeros(numbers.max() + 1, dtype=int)
    table[numbers[np.argsort(covalent_radii[numbers])]] = np.array([41, 42, 73, 74])[
        np.arange(len(numbers)) * 4 // len(numbers)
    ]
    four = [replace(frame, numbers=table[frame.numbers]) for frame in train]
    for method, many, few in [
        ("tucker", "6,6,3,6", "4,4,3,6"),
        ("tucker", "5,5,3,6", "4,4,3,6"),
        ("cp", 11, 11),
    ]:
        slow, fast = (
            step_seconds(data, level=arguments.level, method=method, rank=rank)
            for data, rank in ((train, many), (four, few))
        )
        print(f"{method} {many}: {slow:.2f} s with 53 elements, {fast:.2f} s with 4: {slow / fast:.2f} times")


def fit(arguments, train=None, **sets):
    if train is None:
        train, sets["valid"] = split("alloys53")
    for seed in arguments.seeds:
        began = time.process_time()
        result = tnmlip.fit(train, level=arguments.level, keep=arguments.keep, seed=seed, **OPTIONS)
        seconds, megabytes = (
            time.process_time() - began,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        )
        print(f"seed {seed}: {result.model}, {seconds:.0f} CPU s, {megabytes} MB; it {result.stability}")
        for name, frames in sets.items():
            errors = result.model.evaluate(frames, threads=1)
            print(
                f"  {name}, {len(frames)} frames: "
                f"{1e3 * errors.energy_rmse:.1f} meV/atom, {1e3 * errors.force_rmse:.1f} meV/Å",
                flush=True,
            )


def unseen(arguments):
    """Every frame that has one of a random twentieth of the pairs of unlike elements is withheld."""
    train, valid = split("alloys53")

    def pairs(frame):
        return set(combinations(np.unique(frame.numbers).tolist(), 2))

    kinds = sorted(set().union(*map(pairs, train)))
    withheld = {
        kinds[place] for place in np.random.default_rng(0).permutation(len(kinds))[: len(kinds) // 20]
    }
    print(f"{len(withheld)} of {len(kinds)} pairs are withheld")
    with_them = [frame for frame in [*train, *valid] if pairs(frame) & withheld]
    train, valid = (data[[not pairs(frame) & withheld for frame in data]] for data in (train, valid))
    fit(arguments, train, withheld=with_them, other=valid)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["step", "fit", "unseen"])
    parser.add_argument("--level", type=int, default=10)
    parser.add_argument("--keep", type=float, default=0.02)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    arguments = parser.parse_args()
    globals()[arguments.part](arguments)
