"""Accuracy against cost: ETNs of each size, beside published models and other programs' fits (docs/accuracy.md).

    python benchmarks/frontier.py sizes molecule steps rivals --folder runs --seeds 1

`steps` needs `lmp` in the folder that TNMLIP_PROGRAMS names, and `rivals` needs `mlp` there, and torchnep.
"""

from dataclasses import asdict
from functools import partial

from lammps_speed import step_times, typical_cell
from public_data import data_path, split
from rivals import by_mlip, by_torchnep
from study import FIT_HEADINGS, Study, fit_cells, print_table, run_parts

import tnmlip

MODELS = {"MTP": {"level": 14}} | {f"ETN {size}": {"size": size} for size in ("small", "medium", "large")}
PUBLISHED = {f"zuo/{each}": f"zuo/{each}.mtp" for each in ("Si", "Mo", "Cu")} | {"mosi2n4": "mosi2n4/nep.txt"}


def published(study, name):
    return {"Published": tnmlip.load(data_path(PUBLISHED[name]), study.train.species)}


def sizes(folder, seeds):
    def rows(name):
        study = Study(folder, *split(name))
        for title, model in published(study, name).items():
            fit = {"valid": asdict(model.evaluate(study.valid)), "cpu_seconds": 0}
            yield name, title, *fit_cells([fit])[:2], "", ""
        for title, options in MODELS.items():
            fits = [study.fit(**options, seed=seed) for seed in seeds]
            yield name, title, *fit_cells(fits), sum(not fit["stability"]["safe"] for fit in fits)

    print_table(["Data", "Model", *FIT_HEADINGS, "Unsafe"], (row for name in PUBLISHED for row in rows(name)))


def molecule(folder, seeds):
    fits = [Study(folder, *split("3bpa")).fit(size="large", seed=seed) for seed in seeds]
    print_table(FIT_HEADINGS, [fit_cells(fits)])


def steps(folder, seeds):
    """A set's models are timed in turns."""

    def row(name):
        study = Study(folder, *split(name))
        models = [
            *(study.model(**each, seed=seeds[0]) for each in MODELS.values()),
            *published(study, name).values(),
        ]
        return name, *(f"{each:.2f}" for each in step_times(models, typical_cell(study.train)))

    print_table(["Data", *(f"{each}, µs" for each in (*MODELS, "Published"))], map(row, PUBLISHED))


def rivals(folder, seeds):
    """On Si, with the published MTP's cutoff. MLIP's start is not random."""
    study = Study(folder, *split("zuo/Si"), stress_weight=0, cutoff=4.7)
    fits = {
        "torchnep": partial(by_torchnep, study, {"cutoff": "4.7 4.0"}, 120, seeds[0]),
        "mlp train": partial(by_mlip, study, 4.7, 50),
    }
    rows = ((title, *fit_cells([study.kept({"rival": title}, fit)])) for title, fit in fits.items())
    print_table(["Program", *FIT_HEADINGS], rows)


if __name__ == "__main__":
    run_parts(__doc__, sizes, molecule, steps, rivals)
