"""The timings behind docs/speed.md. Run it on an otherwise idle machine.

    python benchmarks/speed.py [PART ...]

Everything is on one thread unless it says otherwise, and a time is the least of several runs.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np
from ase import Atoms
from ase.build import bulk
from public_data import ALLOY_SPECIES, alloy, data_path, published_alloy_model
from threadpoolctl import threadpool_limits

import tnmlip
from tnmlip.data import neighbour_list
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums
from tnmlip.training.running.checkpoint import Checkpoint


def seconds(work, repeats=5):
    """The least time of some calls, after one to compile and to warm up."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def motep_seconds_per_atom():
    """One loss and gradient of motep's C engine on train100."""
    from motep.io.mlip.mtp import read_mtp
    from motep.loss import LossFunction, LossSetting

    data, potential = alloy("train100"), read_mtp(data_path("potentials/NbMoTaW-level14.mtp"))
    potential.species = Atoms(ALLOY_SPECIES.split(",")).numbers
    loss, parameters = (
        LossFunction(data.to_atoms(), potential, LossSetting(), engine="cext"),
        potential.parameters,
    )
    return seconds(lambda: (loss(parameters), loss.jac(parameters)), 1) / data.atom_count


def gradient():
    """The level-14 loss and gradient beside motep's, and beside the CPU's peak."""
    data, model = alloy("train100"), published_alloy_model()
    objective, parameters = model.objective(data, threads=1), model.parameters
    ours, theirs = (
        seconds(lambda: objective.loss_and_gradient(parameters), 200) / data.atom_count,
        motep_seconds_per_atom(),
    )
    print(
        f"loss and gradient: {1e6 * ours:.2f} µs an atom; motep {1e6 * theirs:.0f}; ratio {theirs / ours:.0f}"
    )

    # Only the multiply-adds that no implementation of this method can avoid, against a large matrix product.
    description, square = model.potential.description, np.ones((1000, 1000))
    neighbours = sum(len(neighbour_list(frame, model.cutoff).centre) for frame in data) / data.atom_count
    per_pair = 4 * description.coefficients[0, 0].size + 7 * len(description.densities)
    work = neighbours * per_pair + 9 * len(model.potential.table.times)
    peak = len(square) ** 3 / seconds(lambda: square @ square.copy())
    print(
        f"  {work:.0f} multiply-adds an atom, at {work / ours / peak:.0%} of dgemm's {2e-9 * peak:.1f} GFLOP/s"
    )


def rattled(model, repeats, spacing=3.2):
    """Two atoms times repeats³, bcc, of random elements."""
    atoms, rng = bulk("W", a=spacing, cubic=True).repeat(repeats), np.random.default_rng(0)
    atoms.symbols = rng.choice(model.species, len(atoms))
    atoms.rattle(0.05, rng=rng)
    return atoms


def calculator_seconds(model, atoms, *, new_list=False, skin=0.4):
    """Energy and forces after a small move, as in molecular dynamics."""
    atoms.calc = model.calculator(threads=1, skin=skin)

    def step():
        if new_list:
            atoms.calc = model.calculator(threads=1, skin=skin)
        atoms.positions += 1e-4
        atoms.get_forces()

    return seconds(step)


def potentials():
    """Microseconds an atom for each potential, on train500's first 200 frames."""
    data = alloy("train500")[:200]
    for name, options in (("mtp", {"level": 14}), ("mtp", {"level": 20}), ("ace", {}), ("etn", {})):
        model = tnmlip.fit(
            data[:20], potential=name, prior="off", max_iter=0, stress_weight=0, **options
        ).model
        sums, arrays = LocalSums(model.potential, data, Weights(), 1), model.arrays
        passes = {
            "energy and forces": (sums.loss, [arrays], 5),
            "gradient": (sums.loss_and_gradient, [arrays], 5),
            "normal equations": (sums.normal_equations, [arrays, model.potential.blocks], 1),
        }
        costs = {key: seconds(partial(work, *given), count) for key, (work, given, count) in passes.items()}
        print(
            f"{name} {options}:",
            ", ".join(f"{key} {1e6 * cost / data.atom_count:.1f}" for key, cost in costs.items()),
        )
    model = tnmlip.load(data_path("potentials/AlLi.yace"))
    atoms = rattled(model, 10)
    sums = LocalSums(model.potential, tnmlip.read(atoms), Weights(), 1)
    kernel, whole = seconds(lambda: sums.loss(model.arrays)), calculator_seconds(model, atoms)
    print(
        f"AlLi.yace, 2000 atoms: energy and forces {500 * kernel:.1f}, through the calculator {500 * whole:.1f}"
    )


def threads():
    """Two threads against one."""
    data, model = alloy("train500"), published_alloy_model()
    one, two = (LocalSums(model.potential, data, Weights(), count) for count in (1, 2))
    for name, given, count in (
        ("loss_and_gradient", [], 30),
        ("normal_equations", [model.potential.blocks], 3),
    ):
        alone, shared = (
            seconds(partial(getattr(sums, name), model.arrays, *given), count) for sums in (one, two)
        )
        print(f"{name}: {alone / shared:.2f} times as fast")
    fits = [tnmlip.fit(data, rank=5, prior=1, max_iter=20, threads=count) for count in (1, 2)]
    same = np.array_equal(*(each.model.parameters for each in fits))
    print(f"a whole fit: {fits[0].seconds / fits[1].seconds:.2f} times as fast; the same model: {same}")


def one_iteration(copies):
    """Time and peak memory of a fit of one iteration, on that many shaken copies of train500."""
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    rng, data = np.random.default_rng(0), alloy("train500")
    frames = [
        replace(
            frame,
            positions=frame.positions + rng.normal(scale=1e-4, size=(len(frame), 3)),
            forces=frame.forces.copy(),
        )
        for frame in list(data) * copies
    ]
    result = tnmlip.fit(frames, rank=5, prior=1, max_iter=1, stress_weight=0, threads=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return copies * data.atom_count, result.seconds, peak


def report_iterations(*sizes):
    for copies in sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            atoms, duration, peak = pool.submit(one_iteration, copies).result()
        print(f"a fit of one iteration on {atoms} atoms: {duration:.1f} s, {peak / 1e6:.0f} MB")


def scaling():
    """Ten times the frames, and ten times the atoms in a cell."""
    report_iterations(1, 10)
    model = published_alloy_model()
    for new_list in (False, True):
        small, large = (
            calculator_seconds(model, rattled(model, (10, 10, n)), new_list=new_list) for n in (10, 100)
        )
        print(
            f"calculator, {'new' if new_list else 'kept'} list: {500 * small:.1f} µs an atom for 2000; "
            f"20000 cost {large / small:.1f} times as much"
        )


def million():
    """A million atoms."""
    report_iterations(93)


def start():
    """The command line, once its kernels are compiled."""

    def run(*words):
        return seconds(
            lambda: subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True), 3
        )

    with tempfile.TemporaryDirectory() as folder:
        published_alloy_model().save(model := Path(folder) / "alloy.tnmlip")
        evaluate = run("-m", "tnmlip", "evaluate", model, data_path("monbtaw/train100.extxyz.gz"))
    print(
        f"python {run('-c', ''):.2f} s; tnmlip --help {run('-m', 'tnmlip', '--help'):.2f} s; evaluate {evaluate:.2f} s"
    )


def convergence():
    """CPU time until an mf 5 fit of all of train is within 2 % of its last validation loss."""
    train, valid, steps = alloy("train"), alloy("valid"), []

    def record(_, number, state, *, urgent):
        steps.append((time.process_time() - began, state.points))

    began = time.process_time()
    with patch.object(Checkpoint, "record", record), tempfile.TemporaryDirectory() as folder:
        model = tnmlip.fit(
            train, rank=5, prior=1, stress_weight=0, threads=1, checkpoint=Path(folder) / "unused"
        ).model
    objective = model.objective(valid, stress_weight=0)
    losses = [
        objective.loss(
            np.concatenate([factor.ravel() for point in points.values() for factor in point.factors])
        )
        for _, points in steps
    ]
    settled = 1 + max(step for step, loss in enumerate(losses) if loss > 1.02 * losses[-1])
    print(f"validation loss {losses[-1]:.3e} after {len(steps) - 1} steps and {steps[-1][0]:.0f} CPU s")
    print(f"within 2 % from step {settled} on, after {steps[settled][0]:.0f} CPU s")
    print(f"two motep gradients on these frames: {2 * motep_seconds_per_atom() * train.atom_count:.0f} s")


if __name__ == "__main__":
    # Memory comes first, since a child process inherits its parent's peak.
    parts = {
        part.__name__: part for part in (million, scaling, gradient, potentials, threads, start, convergence)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    import scipy.linalg  # noqa: F401, so that its BLAS is limited too

    with threadpool_limits(1):
        for name in parser.parse_args().parts or parts:
            print(f"\n{name}: {parts[name].__doc__}")
            parts[name]()
