"""Recovering a large low-rank tensor from a few of its entries, beside other libraries (docs/lowrank.md).

    python benchmarks/completion.py [matrix] [train] [growth]

It needs pymanopt and teneva. Every method has the same entries and the same start, and runs on one thread until its
relative error on other entries is below 1e-6. Times are CPU seconds, less those that measure the error.
"""

import argparse
import time
import tracemalloc
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pymanopt
import scipy.sparse
import teneva
import tensorly.decomposition
from scipy.sparse.linalg import svds
from study import print_table
from threadpoolctl import threadpool_limits

import tnmlip
from tnmlip.lowrank import Entries, FixedRank, FixedTTRank, Point, Skeleton, TensorTrain
from tnmlip.optimize import least_squares

GOAL, MOST_SECONDS, HELD_OUT = 1e-6, 15, 2000


class Task(NamedTuple):
    kind: object
    start: Point
    indices: np.ndarray
    values: np.ndarray
    held_out: Entries
    expected: np.ndarray


class Finished(Exception):
    pass


class Judge:
    """Is shown each iterate's factors, and ends the run at the goal. Its own time does not count."""

    def __init__(self, task, most_calls=None):
        self.task, self.most_calls, self.calls, self.began = task, most_calls, 0, time.process_time()

    def __call__(self, factors):
        task, self.seconds = self.task, time.process_time() - self.began
        found = task.kind.to_entries(Point(task.start.shape, factors), task.held_out)
        self.error = np.linalg.norm(found - task.expected) / np.linalg.norm(task.expected)
        self.began, self.calls = time.process_time() - self.seconds, self.calls + 1
        if self.error < GOAL or self.seconds > MOST_SECONDS or self.calls == self.most_calls:
            raise Finished


def planted(kind, truth, start, count, random):
    """`start` takes the known indices and values."""
    indices, others = (random.integers(truth.shape, size=(n, len(truth.shape))) for n in (count, HELD_OUT))
    values, held_out = kind.to_entries(truth, Entries(indices, truth.shape)), Entries(others, truth.shape)
    return Task(kind, start(indices, values), indices, values, held_out, kind.to_entries(truth, held_out))


def matrix_task(size, count, seed):
    """Rank 10, from the truncated SVD of the known entries."""
    random, shape = np.random.default_rng(seed), (size, size)

    def spectral(indices, values):
        u, sizes, vt = svds(
            scipy.sparse.csr_array((values * size**2 / count, indices.T), shape), 10, rng=seed
        )
        return Point(shape, (u * sizes, vt.T))

    return planted(Skeleton(10), Point(shape, random.normal(size=(2, size, 10))), spectral, count, random)


def train_task(shape, count, is_positive, seed):
    """Rank 3. Cores from 0 to 1 are found from a random start. Normal ones need one nearby, for every method here."""
    random, kind = np.random.default_rng(seed), TensorTrain(3)
    draw = random.uniform if is_positive else random.normal
    cores, noise = ([draw(size=each) for each in kind.factor_shapes(shape)] for _ in range(2))
    start = noise if is_positive else [core + 0.3 * each for core, each in zip(cores, noise, strict=True)]
    return planted(kind, Point(shape, cores), lambda *_: Point(shape, start), count, random)


def by_minimize(kind, task, judge):
    def misfit(arrays):
        errors = arrays["X"] - task.values
        return errors @ errors / 2, {"X": errors}

    options = {"entries": {"X": task.indices}, "callback": lambda state: judge(state.points["X"].factors)}
    tnmlip.minimize(misfit, {"X": task.start}, {"X": kind}, **options)


def by_least_squares(kind, task, judge):
    jacobians = {"X": scipy.sparse.eye_array(len(task.values), format="csr")}
    options = {"entries": {"X": task.indices}, "callback": lambda state: judge(state.points["X"].factors)}
    least_squares(
        lambda arrays: (arrays["X"] - task.values, jacobians), {"X": task.start}, {"X": kind}, **options
    )


def by_pymanopt(optimizer, task, judge):
    """With a cost and a Riemannian gradient written by hand, which touch only the known entries."""
    manifold = pymanopt.manifolds.FixedRankEmbedded(*task.start.shape, 10)
    order = np.argsort(task.indices[:, 0])
    (rows, columns), values = np.ascontiguousarray(task.indices[order].T), task.values[order]
    ends = np.searchsorted(rows, np.arange(task.start.shape[0] + 1))

    def errors(u, s, vt):
        return np.einsum("nr,nr->n", (u * s).take(rows, 0), vt.T.copy().take(columns, 0)) - values

    @pymanopt.function.numpy(manifold)
    def cost(u, s, vt):
        return np.sum(errors(u, s, vt) ** 2) / 2

    @pymanopt.function.numpy(manifold)
    def gradient(u, s, vt):
        judge((u * s, vt.T))
        return manifold.projection(
            (u, s, vt), scipy.sparse.csr_array((errors(u, s, vt), columns, ends), task.start.shape)
        )

    left, right = task.start.factors
    sizes = np.linalg.norm(left, axis=0)
    problem = pymanopt.Problem(manifold, cost, riemannian_gradient=gradient)
    optimizer(verbosity=0, min_gradient_norm=0).run(problem, initial_point=(left / sizes, sizes, right.T))


def by_teneva(task, judge):
    """Its default ridge would keep it from the goal."""
    teneva.als(
        task.indices,
        task.values,
        list(task.start.factors),
        10**4,
        lamb=1e-12,
        cb=lambda cores, *_: judge(cores),
    )


def by_tensorly(task, judge):
    """It takes the whole matrix and a mask. For a train it has no such method."""
    known, mask = np.zeros((2, *task.start.shape))
    known[*task.indices.T], mask[*task.indices.T] = task.values, 1
    start = tensorly.cp_tensor.CPTensor((None, list(task.start.factors)))
    options = {"mask": mask, "init": start, "tol": 0, "return_errors": True}
    tensorly.decomposition.parafac(known, 10, 10**4, callback=lambda cp, _: judge(cp.factors), **options)


def judged(method, task, most_calls=None):
    judge = Judge(task, most_calls)
    with suppress(Finished):
        method(task, judge)
    return judge


def compare(title, task, methods):
    """Memory is traced in a run of its own, over the first 8 iterations."""
    rows = []
    for name, method in methods.items():
        judge = judged(method, task)
        tracemalloc.start()
        judged(method, task, 8)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([name, f"{judge.seconds:.2f}", judge.calls, f"{judge.error:.0e}", f"{peak / 1e6:.0f}"])
    print(f"\n{title}\n")
    print_table(["Method", "CPU seconds", "Iterations", "Error", "Peak MB"], rows)


def ours(*kinds, solve=by_minimize):
    return {f"{solve.__name__[3:]}, {kind.method}": partial(solve, kind) for kind in kinds}


def matrix(seed):
    optimizers = pymanopt.optimizers.ConjugateGradient, pymanopt.optimizers.SteepestDescent
    theirs = {f"pymanopt, {each.__name__}": partial(by_pymanopt, each) for each in optimizers}
    methods = ours(Skeleton(10), FixedRank(10)) | theirs | {"tensorly, parafac": by_tensorly}
    compare("4000 × 4000, 400,000 entries", matrix_task(4000, 400_000, seed), methods)


def train(seed):
    kinds = TensorTrain(3), FixedTTRank(3)
    methods = ours(*kinds) | ours(*kinds, solve=by_least_squares) | {"teneva, als": by_teneva}
    for title, is_positive in {"normal cores": False, "positive cores": True}.items():
        compare(f"30⁷, 50,000 entries, {title}", train_task((30,) * 7, 50_000, is_positive, seed), methods)


def growth(seed):
    """The time of an iteration, as the entries and then the tensor grow."""
    rows = []
    for size, count in [(30, 50_000), (30, 200_000), (30, 800_000), (100, 200_000), (1000, 200_000)]:
        task = train_task((size,) * 7, count, False, seed)
        judges = [judged(method, task, 20) for method in ours(TensorTrain(3), FixedTTRank(3)).values()]
        rows.append([f"{size}⁷", count, *(f"{1000 * each.seconds / each.calls:.0f}" for each in judges)])
    print_table(["Tensor", "Entries", "tf, ms", "r-tf, ms"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (matrix, train, growth)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts:
            parts[name](arguments.seed)
