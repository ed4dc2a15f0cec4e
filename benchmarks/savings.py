"""What pruning saves in time (docs/speed.md), and selection in labels, on Mo-Nb-Ta-W.

    python benchmarks/savings.py FOLDER [PART ...]

Fits are kept in FOLDER. Run the part `pruning` on an otherwise idle machine.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from public_data import alloy
from scipy.stats import spearmanr
from speed import calculator_seconds, rattled
from study import ERROR_HEADINGS, Study, error_cells, print_table, spread

import tnmlip

SIZES = {"dense": {}, "mf 5": {"rank": 5}}
BUDGETS = (2000, 4000)
FIRST_FRAMES = 30


def study_of(frames):
    return Study(FOLDER, frames, VALID, stress_weight=0)


def pruning():
    """Level 20 on 500 frames and its pruned form, at three seeds. The speed-up is the calculator's, on 2000 atoms."""
    study = study_of(POOL[:500])

    def prune(seed):
        began, large = time.process_time(), study.model(level=20, seed=seed)
        result = tnmlip.prune(
            large, study.train, valid=VALID, speedup=3, seed=seed, stress_weight=0, threads=1
        )
        result.model.save(study.path({"pruned": seed}, ".tnmlip"))
        atoms = rattled(large, 10)
        times = np.min(
            [[calculator_seconds(each, atoms) for each in (large, result.model)] for _ in range(5)], 0
        )
        return result.summary() | {"cpu_seconds": time.process_time() - began, "speedup": times[0] / times[1]}

    rows = {
        "level 20": study.ensemble(3, level=20),
        "--speedup 3": [study.kept({"pruned": seed}, partial(prune, seed)) for seed in (1, 2, 3)],
    }
    print_table(
        ["Model", *ERROR_HEADINGS, "Speed-up", "CPU s"],
        (
            [
                name,
                *error_cells(fits),
                *(spread([fit.get(key, 1) for fit in fits], 1) for key in ("speedup", "cpu_seconds")),
            ]
            for name, fits in rows.items()
        ),
    )


def grades():
    """Level 14 fitted to 500 frames: its grades on the validation frames, and its active set in the whole pool."""
    study = study_of(POOL[:500])

    def measure(model):
        active, whole = (tnmlip.ActiveSet(model, frames, threads=1) for frames in (study.train, POOL))
        errors = [
            np.std(ours.forces - frame.forces)
            for ours, frame in zip(model.predict(VALID), VALID, strict=True)
        ]
        found, holders = active.grade(VALID), POOL[np.unique(whole.frames)]
        return [
            f"{active.grade(study.train).max():.4f}",
            f"{spearmanr(found, errors).statistic:.2f}",
            f"{np.mean(found > 2):.0%}",
            f"{active.grade(alloy('quaternary')).min():.3g}",
            f"{len(whole)} atoms, in {len(holders)} frames of {holders.atom_count} atoms",
        ]

    headings = ["Highest, training", "Spearman", "Above 2", "Lowest, quaternary", "Active set of the pool"]
    print_table(
        ["Model", *headings],
        (
            [name, *study.kept({"grades": name}, lambda size=size: measure(study.model(**size)))]
            for name, size in SIZES.items()
        ),
    )


def selection():
    """Force errors of mf 5 in meV/Å, by the atoms labelled. Three seeds, each with 30 random frames first."""

    def error(frames, atoms):
        within = frames[: np.searchsorted(np.cumsum([len(frame) for frame in frames]), atoms, side="right")]
        return 1000 * study_of(within).fit(rank=5)["valid"]["force_rmse"]

    orders = {"Random": [], "Selected": []}
    for seed in range(3):
        shuffled = POOL[np.random.default_rng(seed).permutation(len(POOL))]
        first, rest = study_of(shuffled[:FIRST_FRAMES]), shuffled[FIRST_FRAMES:]
        options = {"train": first.train, "atoms": max(BUDGETS), "stress_weight": 0, "threads": 1}

        def choose(first=first, rest=rest, options=options):
            return tnmlip.select(first.model(rank=5), rest.unlabelled(), **options).tolist()

        orders["Random"].append(shuffled)
        orders["Selected"].append(first.train + rest[first.kept({"select": max(BUDGETS)}, choose)])
    budgets = {"Random": (*BUDGETS, 2 * max(BUDGETS)), "Selected": BUDGETS}
    print_table(
        ["Frames", *(f"{atoms} atoms" for atoms in budgets["Random"])],
        (
            [name, *(spread([error(frames, atoms) for frames in each], 1) for atoms in budgets[name])]
            for name, each in orders.items()
        ),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pruning, grades, selection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    FOLDER, POOL, VALID = arguments.folder, alloy("train"), alloy("valid")
    for name in arguments.parts or parts:
        print(f"\n## {name}: {parts[name].__doc__}")
        parts[name]()
