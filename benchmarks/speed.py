"""The timings behind docs/speed.md. Run it on an otherwise idle machine.

    python benchmarks/speed.py [PART ...]

Everything is on one thread unless it says otherwise, and a time is the least of several runs.
"""

import argparse
import time
import warnings
from functools import partial

from ase import Atoms
from public_data import ALLOY_SPECIES, alloy, data_path, published_alloy_model
from threadpoolctl import threadpool_limits

import tnmlip
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums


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
    """The level-14 loss and gradient beside motep's."""
    data, model = alloy("train100"), published_alloy_model()
    objective, parameters = model.objective(data, threads=1), model.parameters
    ours, theirs = (
        seconds(lambda: objective.loss_and_gradient(parameters), 200) / data.atom_count,
        motep_seconds_per_atom(),
    )
    print(
        f"loss and gradient: {1e6 * ours:.2f} µs an atom; motep {1e6 * theirs:.0f}; ratio {theirs / ours:.0f}"
    )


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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradient, potentials)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    import scipy.linalg  # noqa: F401, so that its BLAS is limited too

    with threadpool_limits(1):
        for name in parser.parse_args().parts or parts:
            print(f"\n{name}: {parts[name].__doc__}")
            parts[name]()
