"""Times each potential's passes over the data, for docs/speed.md. Run it on an otherwise idle machine.

    python benchmarks/speed.py

Everything is on one thread, and a time is the least of several runs.
"""

import time
import warnings
from functools import partial

from public_data import alloy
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
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    import scipy.linalg  # noqa: F401, so that its BLAS is limited too

    with threadpool_limits(1):
        potentials()
