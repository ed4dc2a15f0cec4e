"""What pruning saves in time, and selection in labels, on Mo-Nb-Ta-W. It prints the tables of docs/savings.md.

    python benchmarks/savings.py FOLDER [PART ...]

Fits are kept in FOLDER. Run the part `timing` on an otherwise idle machine.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from public_data import alloy
from scipy.stats import spearmanr
from speed import calculator_seconds, rattled
from study import ERROR_HEADINGS, Study, error_cells, print_table, spread

import tnmlip
from tnmlip.training.prune import measure_speedup

SIZES = {"dense": {}, "mf 5": {"rank": 5}}
BUDGETS = (2000, 4000, 8000)
FIRST_FRAMES = 30


def study_of(frames):
    return Study(FOLDER, frames, VALID, stress_weight=0)


def pruned_models():
    """Levels 20 and 14 on 1000 frames, and the first pruned to several speeds."""
    study = study_of(POOL[:1000])
    found = {f"level {level}": (study.model(level=level), study.fit(level=level)) for level in (20, 14)}

    def prune(name, model, speedup):
        def work():
            began = time.process_time()
            result = tnmlip.prune(
                model, study.train, valid=VALID, speedup=speedup, stress_weight=0, threads=1
            )
            result.model.save(study.path({"prune": name}, ".tnmlip"))
            return result.summary() | {"cpu_seconds": time.process_time() - began}

        summary = study.kept({"prune": name}, work)
        found[name] = tnmlip.load(study.path({"prune": name}, ".tnmlip")), summary
        return found[name][0]

    *_, threefold = [
        prune(f"level 20, --speedup {each}", found["level 20"][0], each) for each in (2.2, 2.4, 3)
    ]
    costs = [model.potential.costs(study.train).total for model in (threefold, found["level 14"][0])]
    prune("and on to the cost of level 14", threefold, costs[0] / costs[1])
    return found


def pruning():
    """The front of error against cost."""
    first, second = (summary["front"] for _, summary in list(pruned_models().values())[-2:])
    rows = [(row["cost"], row) for row in first] + [
        (row["cost"] * first[-1]["cost"], row) for row in second[1:]
    ]
    print_table(
        ["Operations", "Parameters", *ERROR_HEADINGS],
        ([f"{cost:.0%}", row["parameters"]["total"], *error_cells([row])] for cost, row in rows),
    )


def timing():
    """Speed-ups over level 20: on the validation frames in one batch, and through the calculator on 2000 atoms."""
    models = pruned_models()
    largest = models["level 20"][0]
    atoms = rattled(largest, 10)

    def row(name, model, summary):
        times = np.min(
            [[calculator_seconds(each, atoms) for each in (largest, model)] for _ in range(5)], axis=0
        )
        speedups = f"{measure_speedup(largest, model, VALID):.1f}", f"{times[0] / times[1]:.1f}"
        sizes = [len(part) for part in (model.potential.table.mapping, *model.potential.table[:2])]
        return [name, *sizes, *error_cells([summary]), *speedups, f"{summary['cpu_seconds']:.0f}"]

    headings = [
        "Model",
        "Basis functions",
        "Moments",
        "Products",
        *ERROR_HEADINGS,
        "Batch",
        "Calculator",
        "CPU s",
    ]
    print_table(headings, (row(name, *each) for name, each in models.items()))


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
    """Validation force errors of mf 5 in meV/Å, by the atoms labelled. Five seeds, each with 30 random frames first."""

    def error(frames, atoms):
        within = frames[: np.searchsorted(np.cumsum([len(frame) for frame in frames]), atoms, side="right")]
        return 1000 * study_of(within).fit(rank=5)["valid"]["force_rmse"]

    orders = {"Random": [], "Selected": []}
    for seed in range(5):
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
    parts = {part.__name__: part for part in (pruning, timing, grades, selection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    FOLDER, POOL, VALID = arguments.folder, alloy("train"), alloy("valid")
    for name in arguments.parts or parts:
        print(f"\n## {name}: {parts[name].__doc__}")
        parts[name]()
