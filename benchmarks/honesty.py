"""How well error bars hold, and what a fit makes of wrong labels. `docs/error-bars.md` has the results.

python benchmarks/honesty.py bars planted --folder runs
"""

from dataclasses import replace
from functools import partial

import numpy as np
from public_data import SMALL_SETS, default_model, small_set
from scipy.stats import spearmanr
from study import columns, kept, print_table, run_parts

import tnmlip


def held(model, frames):
    """The shares of forces and of energies below their bars in %, and the rank correlation of the forces'."""
    pairs, bars = list(zip(frames, model.predict(frames), strict=True)), model.error_bars(frames)
    errors = np.concatenate([np.linalg.norm(true.forces - ours.forces, axis=1) for true, ours in pairs])
    forces, counts = (
        np.concatenate([each.forces for each in bars]),
        errors > 1e-4,
    )  # the rest vanish by symmetry
    energies = [
        abs(true.energy - ours.energy) < each.energy for (true, ours), each in zip(pairs, bars, strict=True)
    ]
    return (
        100 * np.mean((errors < forces)[counts]),
        100 * np.mean(energies),
        spearmanr(errors[counts], forces[counts])[0],
    )


def bars(folder, seeds):
    def row(name):
        models, frames = [default_model(folder, name, seed) for seed in seeds], small_set(name)[1]
        forces, energies, ranks = np.mean([held(model, frames) for model in models], axis=0)
        doubted = np.mean([len(model.record.get("doubted", ())) for model in models])
        return name, f"{forces:.0f} %", f"{energies:.0f} %", f"{ranks:.2f}", f"{doubted:.1f}"

    print_table(
        ["Set", "Forces covered", "Energies covered", "Rank correlation", "Doubted"], map(row, SMALL_SETS)
    )


def planted(folder, seeds):
    """1 % of the energies are 3 eV off, and as many frames have their forces in another order."""

    def measure(name, seed):
        (train, valid, options), rng = small_set(name), np.random.default_rng(seed)
        moving = [index for index, frame in enumerate(train) if frame.forces.std() > 0.1]
        frames, wrong = list(train), rng.choice(moving, 2 * max(1, round(len(train) / 100)), replace=False)
        for index in wrong[::2]:
            frames[index] = replace(frames[index], energy=frames[index].energy + rng.choice([-3, 3]))
        for index in wrong[1::2]:
            frames[index] = replace(frames[index], forces=np.roll(frames[index].forces, 1, axis=0))
        model = tnmlip.fit(frames, seed=seed, threads=1, **options).model
        named = {each["origin"] for each in model.record.get("doubted", ())}
        ours, clean = (each.evaluate(valid) for each in (model, default_model(folder, name, seed)))
        origins = {frames[index].origin for index in wrong}
        ratios = ours.energy_rmse / clean.energy_rmse, ours.force_rmse / clean.force_rmse
        return [len(wrong), len(named & origins), len(named - origins), *ratios]

    def row(name):
        found = [kept(folder / f"planted-{name}-{seed}.json", partial(measure, name, seed)) for seed in seeds]
        return name, *np.sum(found, axis=0)[:3].astype(int), *columns(np.array(found)[:, 3:], (2, 2))

    headings = ["Set", "Planted", "Named", "Others named", "Energy error over the clean fit's", "Force error"]
    print_table(headings, map(row, ("Mo", "Si", "vconi", "melt")))


if __name__ == "__main__":
    run_parts(__doc__, bars, planted)
