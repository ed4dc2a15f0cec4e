"""`minimize` and `least_squares` on some entries, and their starts."""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse
import tensorly.random
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tnmlip import InputError, minimize
from tnmlip.lowrank import (
    CP,
    Dense,
    Entries,
    FixedRank,
    FixedTTRank,
    Flat,
    Network,
    Point,
    Skeleton,
    Sum,
    TensorTrain,
    Tucker,
)
from tnmlip.lowrank.methods import METHODS, make
from tnmlip.optimize import Stop, least_squares
from tnmlip.testing.strategies import Case, cases


def misfit(values):
    return lambda arrays: (np.sum((arrays["X"] - values) ** 2), {"X": 2 * (arrays["X"] - values)})


def residuals(values):
    return lambda arrays: (arrays["X"] - values, {"X": scipy.sparse.eye_array(len(values))})


def random_point(kind, shape, random):
    return Point(shape, [random.uniform(size=each) for each in kind.factor_shapes(shape)])


def assert_entries_take_the_dense_steps(case, optimizer):
    kind, (point, random) = case.parametrization, case.draw()
    size = int(np.prod(case.shape))
    indices = random.integers(case.shape, size=(size, len(case.shape)))
    picked = np.eye(size)[Entries(indices, case.shape).flat]
    values = random.normal(size=size)

    def of_dense(arrays):
        return picked @ arrays["X"].ravel() - values, {"X": picked.reshape(size, *case.shape)}

    start = kind.to_dense(point) if kind.method == "mfra" else point  # so that its rank grows
    options = {"arrays": {"X": start}, "parametrizations": {"X": kind}, "optimizer": optimizer, "max_iter": 2}
    found = least_squares(residuals(values), entries={"X": indices}, **options)
    expected = least_squares(of_dense, **options)
    assert_allclose(found.loss, expected.loss, rtol=1e-6, atol=1e-9)
    assert_allclose(found.at("X", indices), picked @ expected.arrays["X"].ravel(), atol=1e-5)


@pytest.mark.parametrize("kind", [*METHODS.values(), Network, Sum])
@given(data=st.data(), optimizer=st.sampled_from(["lm", "lbfgs", "bfgs"]))
@settings(max_examples=12)
def test_entries_take_the_steps_that_the_dense_tensor_takes(kind, data, optimizer):
    assert_entries_take_the_dense_steps(data.draw(cases([kind])), optimizer)


@dataclass(frozen=True)
class Cubed(Flat):
    """A stranger's format, which knows nothing of entries."""

    method = "cubed"

    def factor_shapes(self, shape):
        return (shape,)

    def decompose(self, dense):
        return Point(dense.shape, (np.cbrt(dense),))

    def to_dense(self, point):
        return point.factors[0] ** 3

    def pull_back(self, point, gradient):
        return (3 * point.factors[0] ** 2 * gradient).reshape(*gradient.shape[:-2], -1)

    def differential(self, point, tangent):
        return 3 * point.factors[0] ** 2 * tangent.reshape(*tangent.shape[:-1], *point.shape)


class Shifted(Skeleton):
    """It inherits a diagram that no longer describes it."""

    def to_dense(self, point):
        return super().to_dense(point) + 1


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
@pytest.mark.parametrize("kind", [Cubed(), Shifted(2)], ids=str)
def test_so_do_those_of_a_strangers_format(kind, optimizer):
    assert_entries_take_the_dense_steps(Case(kind, (17, 18), 0), optimizer)


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        *((method, (20_000, 20_000)) for method in ("mf", "mfra", "r-mf", "sparse", "mf+sparse")),
        *((method, (30,) * 14) for method in ("tf", "r-tf", "cp")),
        *((method, (3000,) * 3) for method in ("tucker", "U:ia,U:ja,na->ijn")),
    ],
)
def test_no_step_forms_the_tensor(method, shape):
    kind, random = make(method, 3), np.random.default_rng(0)
    start = random_point(Skeleton(2) if method == "mfra" else kind, shape, random)
    indices = np.vstack([random.integers(shape, size=(300, len(shape))), np.zeros(len(shape), int)])
    start = Point(shape, start.factors, np.arange(3) if "sparse" in method else None)
    tracemalloc.start()
    result = minimize(
        misfit(random.normal(size=301)), {"X": start}, {"X": kind}, entries={"X": indices}, max_iter=3
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    assert result.loss < result.history[0]
    assert tuple(each.shape for each in result.points["X"].factors) == kind.factor_shapes(shape)


@pytest.mark.parametrize("kind", [TensorTrain(2), FixedTTRank(2)], ids=str)
@pytest.mark.parametrize(("solve", "function"), [(minimize, misfit), (least_squares, residuals)])
def test_a_train_of_a_trillion_entries_is_recovered_from_a_random_start(kind, solve, function):
    shape, random = (16,) * 10, np.random.default_rng(0)
    truth, (known, others) = random_point(kind, shape, random), random.integers(16, size=(2, 4000, 10))
    values, expected = (kind.to_entries(truth, Entries(each, shape)) for each in (known, others))
    start = {"X": tensorly.random.random_tt(shape, 2, random_state=0)}
    options = {"entries": {"X": known}, "max_iter": 150, "callback": lambda state: state.loss < 1e-12}
    result = solve(function(values), start, {"X": kind}, **options)
    assert_allclose(result.at("X", others), expected, atol=1e-5)
    assert list(result.arrays) == ["X"]
    with pytest.raises(InputError, match=r"1\.1e\+12 entries, too many for the memory; read some with"):
        result.arrays["X"]
    with pytest.raises(InputError, match="name those that f needs with entries="):
        solve(function(values), start, {"X": kind})


@pytest.mark.parametrize("method", ["mf", "mfra", "r-mf", "tucker"])
def test_a_matrix_is_completed_from_a_sparse_start(method):
    random = np.random.default_rng(0)
    truth, known = random.normal(size=(60, 3)) @ random.normal(size=(3, 50)), random.random((60, 50)) < 0.4
    start = {"X": scipy.sparse.coo_matrix(known * truth / 0.4)}
    result = minimize(misfit(truth[known]), start, {"X": make(method, 3)}, entries={"X": np.argwhere(known)})
    assert_allclose(result.arrays["X"], truth, atol=1e-8)


@pytest.mark.parametrize("as_matrix", [np.asarray, scipy.sparse.csc_matrix])
def test_least_squares_solves_a_curved_model_of_two_arrays_in_a_few_steps(as_matrix):
    random = np.random.default_rng(0)
    inputs, truth = random.normal(size=(80, 30)) / 5, np.outer(random.normal(size=5), random.normal(size=6))

    def model(arrays):
        curve = np.tanh(inputs @ arrays["c"].ravel())
        slopes = arrays["gain"] * (1 - curve**2)[:, None] * inputs
        return arrays["gain"] * curve - 2 * np.tanh(inputs @ truth.ravel()), {
            "c": as_matrix(slopes),
            "gain": curve,
        }

    result = least_squares(
        model, {"c": truth + random.normal(size=(5, 6)) / 2, "gain": 1}, {"c": FixedRank(1)}, max_iter=12
    )
    assert_allclose(result.arrays["c"], truth, atol=1e-8)
    assert result.arrays["gain"] == pytest.approx(2)


@pytest.mark.parametrize(("sign", "stop"), [(1, Stop.CONVERGED), (-1, Stop.STALLED)])
def test_an_exact_fit_has_converged_but_a_wrong_jacobian_stalls(sign, stop):
    target = np.outer(*np.random.default_rng(0).normal(size=(2, 6))).ravel()

    def f(arrays):
        return arrays["X"].ravel() - target, {"X": sign * np.eye(36)}

    assert least_squares(f, {"X": np.ones((6, 6))}, {"X": Skeleton(1)}).stop is stop


@pytest.mark.parametrize(
    ("kind", "start"),
    [
        (CP(2), tensorly.random.random_cp((3, 4, 5), 2, random_state=0, normalise_factors=True)),
        (FixedRank(2), tensorly.random.random_cp((3, 4), 2, random_state=0)),
        (Tucker(2), tensorly.random.random_tucker((3, 4, 5), (2, 2, 2), random_state=0)),
        (Dense(), tensorly.random.random_tt((3, 4, 5), 2, random_state=0)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_tensorly_tensor_and_its_point_start_where_they_are(kind, start):
    first = minimize(misfit(0), {"X": start}, {"X": kind}, max_iter=0)
    second = minimize(misfit(0), first.points, {"X": kind}, max_iter=0)
    assert_allclose([first.arrays["X"], second.arrays["X"]], [start.to_tensor()] * 2, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entries": {"X": [[0, 0], [3, 4]]}}, r"'X': entry 1 is \[3, 4\], outside the shape \(4, 4\)"),
        ({"entries": {"X": [[0, -1]]}}, "outside the shape"),
        ({"entries": {"X": np.eye(4, dtype=bool)}}, r"shape \(count, 2\).*argwhere"),
        ({"entries": {"X": np.zeros((2, 3), int)}}, r"shape \(count, 2\)"),
        ({"entries": {"X": np.zeros((0, 2), int)}}, "at least one row"),
        ({"entries": {"Y": [[0, 0]]}}, r"given for 'Y', but the arrays are \['X'\]"),
        ({"arrays": {"X": Point((4, 4), np.ones((2, 4, 3)))}}, "the start has factors of shapes"),
        ({"arrays": {"X": Point((4, 4), np.full((2, 4, 2), np.nan))}}, "non-finite"),
        ({"arrays": {"X": np.nan * scipy.sparse.eye_array(4)}}, "non-finite"),
        ({"f": lambda arrays: (0.0, {"X": np.eye(4)})}, r"the shape of its entries, \(1,\)"),
    ],
)
def test_bad_entries_and_starts_are_explained(change, message):
    good = {"f": misfit(0), "arrays": {"X": np.eye(4)}, "entries": {"X": [[0, 0]]}}
    with pytest.raises(InputError, match=message):
        minimize(parametrizations={"X": Skeleton(2)}, **good | change)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ((1.0, {"x": np.ones(2)}), "one real vector"),
        ((np.ones(3), {"x": np.ones((2, 3))}), r"residuals and then.*\(3, 2\)"),
    ],
)
def test_malformed_residuals_are_explained(returned, message):
    with pytest.raises(InputError, match=message):
        least_squares(lambda arrays: returned, {"x": np.ones(2)}, {})
