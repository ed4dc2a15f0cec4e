import numpy as np
import pytest
from scipy.linalg import sqrtm

import tnmlip
from tnmlip.lowrank import FixedRank, Skeleton, Sparse, TensorTrain, truncate
from tnmlip.lowrank.methods import METHODS, make

SHAPE = (4, 3, 3, 5)


@pytest.fixture(scope="module")
def problem():
    random = np.random.default_rng(0)
    jacobian = random.normal(size=(250, 180)) * np.exp(random.normal(size=180))
    return random.normal(size=SHAPE), jacobian.T @ jacobian


def distance(kind, point, tensor, matrix):
    change = (kind.to_dense(point) - tensor).ravel()
    return change @ matrix @ change


@pytest.mark.parametrize("method", [*list(METHODS)[1:], "ima,jna->ijmn", "mf+sparse"])
@pytest.mark.parametrize("as_products", [False, True])
def test_every_format_comes_much_nearer_than_its_plain_decomposition(problem, method, as_products):
    (tensor, matrix), kind = problem, make(method, {"sparse": 60, "mf+sparse": (1, 40)}.get(method, 3))
    point = truncate(tensor, kind, metric=(lambda vector: matrix @ vector) if as_products else matrix)
    assert [factor.shape for factor in point.factors] == list(kind.factor_shapes(SHAPE))
    assert (
        distance(kind, point, tensor, matrix)
        < distance(kind, kind.storage.decompose(tensor), tensor, matrix) / 2
    )


@pytest.mark.parametrize("kind", [Skeleton(2), FixedRank(2)])
@pytest.mark.parametrize("as_products", [False, True])
def test_a_kronecker_metric_gives_the_known_optimum(kind, as_products):
    random = np.random.default_rng(1)
    tensor = random.normal(size=(6, 7))
    (rows, columns) = (np.cov(random.normal(size=(n, 12))) for n in (6, 7))
    matrix = np.kron(rows, columns)
    least = np.sum(np.linalg.svdvals(sqrtm(rows) @ tensor @ sqrtm(columns))[2:] ** 2)
    point = truncate(tensor, kind, (lambda vector: matrix @ vector) if as_products else matrix)
    assert distance(kind, point, tensor, matrix) == pytest.approx(least, rel=1e-2 if as_products else 1e-9)


def test_a_diagonal_metric_keeps_the_entries_that_weigh_most():
    point = truncate([5.0, 1.0, 3.0, 2.0], Sparse(2), np.diag([0.01, 100.0, 1.0, 0.0]))
    np.testing.assert_allclose(Sparse(2).to_dense(point), [0, 1, 3, 0], atol=1e-6)


def test_without_a_metric_it_improves_on_the_train_of_svds(problem):
    kind, tensor, plain = TensorTrain(2), problem[0], np.eye(180)
    assert distance(kind, truncate(tensor, kind), tensor, plain) < distance(
        kind, kind.decompose(tensor), tensor, plain
    )


@pytest.mark.parametrize("metric", [np.zeros((180, 180)), lambda vector: 0 * vector])
def test_a_metric_that_sees_nothing_does_no_harm(problem, metric):
    assert np.isfinite(TensorTrain(2).to_dense(truncate(problem[0], TensorTrain(2), metric))).all()


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (np.eye(5), r"shape \(180, 180\)"),
        (-np.eye(180), "semidefinite"),
        (lambda vector: vector[1:], "180 finite"),
    ],
)
def test_a_bad_metric_is_refused(problem, metric, message):
    with pytest.raises(tnmlip.InputError, match=message):
        truncate(problem[0], Skeleton(2), metric)
