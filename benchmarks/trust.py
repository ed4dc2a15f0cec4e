"""What properties and grades show of default fits. `docs/properties.md` and `docs/explanations/grades.md` have it.

python benchmarks/trust.py molybdenum grades --folder runs
"""

import argparse
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
from ase.build import bulk
from matplotlib.figure import Figure
from public_data import alloy, data_path, split
from study import Study, print_table, spread

import tnmlip

DENSE, SEEDS = {"level": 14}, range(30, 33)  # none of these seeds was used to choose the defaults
SHRINKINGS = {"Half size": (tnmlip.compress, {"keep": 0.5}), "Pruned": (tnmlip.prune, {"speedup": 1.5})}


def molybdenum(folder):
    """Means over three seeds. The smaller models are made from the dense ones, which have seen no stresses."""
    work = Study(folder, *split("zuo/Mo"), stress_weight=0)
    stressed = Study(
        folder, tnmlip.read(data_path("zuo/Mo_training.json.gz"), shear_order="xy,xz,yz"), work.valid
    )

    def measured(model):
        found = tnmlip.properties(model, bulk("Mo"), threads=1)
        elastic = found.elastic[[0, 0, 3], [0, 1, 3]]
        force = 1000 * model.evaluate(work.valid).force_rmse
        return [
            found.cell[0],
            *elastic,
            found.vacancies["Mo"],
            found.surfaces["110"],
            force,
            len(found.problems),
        ]

    def of_seed(name, seed):
        model = (stressed if name == "With stresses" else work).model(**DENSE, seed=seed)
        if name in SHRINKINGS:
            shrink, options = SHRINKINGS[name]
            model = shrink(model, work.train, stress_weight=0, max_iter=10, threads=1, **options).model
        return measured(model)

    def cells(values):
        digits = 3, 0, 0, 0, 2, 2, 0, 1
        return [spread(each, count) for each, count in zip(np.transpose(values), digits, strict=True)]

    def rows():
        yield "The published MTP", *cells([measured(tnmlip.load(data_path("zuo/Mo.mtp"), "Mo"))])
        for name in ("Dense", *SHRINKINGS, "With stresses"):
            yield (
                name,
                *cells([work.kept({name: seed}, lambda n=name, s=seed: of_seed(n, s)) for seed in SEEDS]),
            )

    headings = [
        "a, Å",
        "C11, GPa",
        "C12",
        "C44",
        "Vacancy, eV",
        "(110), J/m²",
        "Force error, meV/Å",
        "Problems",
    ]
    print_table(["Model", *headings], rows())


def grades(folder):
    """Each atom's error against DFT, for a fit to 100 alloy frames."""
    work = Study(folder, *split(100), stress_weight=0)
    model, frames = work.model(**DENSE, seed=SEEDS[0]), work.valid + alloy("quaternary")
    found = np.concatenate(tnmlip.ActiveSet(model, work.train).site_grades(frames))
    pairs = zip(frames, model.predict(frames), strict=True)
    errors = 1000 * np.concatenate(
        [np.linalg.norm(ours.forces - true.forces, axis=1) for true, ours in pairs]
    )
    found, errors = np.clip(found, 0.1, 1e4)[errors > 1], errors[errors > 1]  # the rest are zero by symmetry
    edges = np.geomspace(0.1, 1e4, 16)
    bins = [(np.sqrt(low * high), errors[(low <= found) & (found < high)]) for low, high in pairwise(edges)]
    middles, quantiles = zip(
        *((at, np.quantile(each, [0.5, 0.95])) for at, each in bins if len(each) > 20), strict=True
    )
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    panel = figure.subplots()
    panel.loglog(found, errors, ".", color="0.7", markersize=2, markeredgewidth=0)
    panel.loglog(middles, quantiles, "o-", label=["median", "95th percentile"])
    panel.set(xlabel="an atom's grade", ylabel="its force error, meV/Å")
    panel.legend(frameon=False, loc="lower right")
    figure.savefig(Path(__file__).parents[1] / "docs" / "pictures" / "grades.png", dpi=110)


PARTS = {part.__name__: part for part in (molybdenum, grades)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument(
        "--folder", type=Path, default=Path("runs"), help="keeps what is done, to resume from"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    for part in arguments.parts:
        PARTS[part](arguments.folder)
