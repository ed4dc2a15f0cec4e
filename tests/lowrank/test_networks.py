import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tnmlip
from tnmlip.lowrank import CP, FixedTTRank, Network, Skeleton, Sparse, Sum, TensorTrain, Tucker, truncate
from tnmlip.lowrank.methods import attainable_ranks, make
from tnmlip.lowrank.slicing import Entries, Slicer, as_network
from tnmlip.lowrank.zero import zero_like
from tnmlip.testing import check_parametrization
from tnmlip.testing.strategies import cases

FLAT = [Skeleton, TensorTrain, Tucker, CP, Network, Sparse, Sum]


@pytest.mark.parametrize("kind", [Network, Sum])
def test_drawn_networks_and_sums_keep_the_contract(kind):
    verdict = check_parametrization(kind, max_examples=30)
    assert verdict, verdict


@given(cases([Network]))
def test_a_network_is_its_einsum(case):
    point, _ = case.draw()
    einsum = case.parametrization.method  # a drawn network's shared factor is its last
    expected = np.einsum(einsum.replace("U:", ""), *point.factors, *point.factors[-1:] * ("U:" in einsum))
    np.testing.assert_allclose(case.parametrization.to_dense(point), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "stored", "free"),
    [
        (Network("ia,jb,abmn->ijmn", a=2, b=3), 212, 199),
        (Network.matrix((0, 2), (1, 3), 2), 96, 92),
        (Network.matrix((0, 1, 2), (2, 3), 2), 192, 176),
        (CP(rank=3), 60, 51),
        (Sparse(count=144), 144, 144),
    ],
)
def test_the_free_count_is_the_rank_of_the_differential(kind, stored, free):
    point = kind.decompose(np.random.default_rng(0).normal(size=(4, 4, 4, 8)))
    assert (kind.stored(point.shape), kind.free(point.shape)) == (stored, free)
    assert np.linalg.matrix_rank(kind.differential(point, np.eye(stored)).reshape(stored, -1), 1e-9) == free


SHARED = ["U:ia,U:ja,an->ijn", "U:ia,U:jb,abn->ijn", "U:ina,U:jna->ijn"]


@pytest.mark.parametrize("einsum", SHARED)
def test_a_shared_factor_is_stored_once_and_a_planted_one_is_recovered(einsum):
    kind, shape, random = make(einsum, 2), (6, 6, 4), np.random.default_rng(0)
    factors = [random.normal(size=each) for each in kind.factor_shapes(shape)]
    tensor = np.einsum(einsum.replace("U:", ""), factors[0], *factors)
    np.testing.assert_allclose(kind.to_dense(kind.decompose(tensor)), tensor, atol=1e-5)
    verdict = check_parametrization(kind, shape, max_examples=2)
    assert verdict, verdict


def test_a_pair_term_stays_symmetric_whatever_it_is_fitted_to():
    kind, target = Network(SHARED[0], a=3), np.random.default_rng(0).normal(size=(5, 5, 4))

    def distance(arrays):
        return np.sum((arrays["c"] - target) ** 2), {"c": 2 * (arrays["c"] - target)}

    result = tnmlip.minimize(distance, {"c": 0 * target}, {"c": kind}, max_iter=30)
    assert result.loss < 0.8 * result.history[0]
    for found in (result.arrays["c"], kind.to_dense(truncate(target, kind, np.diag(np.arange(1.0, 101))))):
        np.testing.assert_allclose(found, found.swapaxes(0, 1), atol=1e-12)


def test_a_start_at_zero_leaves_a_shared_factor_alone():
    kind, tensor = Network(SHARED[0], a=2), np.random.default_rng(0).normal(size=(5, 5, 4))
    point = zero_like(kind, tensor)
    assert not kind.to_dense(point).any()
    assert kind.pull_back(point, tensor).any()
    with pytest.raises(tnmlip.InputError, match="cannot start at zero"):
        zero_like(Network(SHARED[2], a=2), tensor)


def test_a_planted_cp_tensor_is_recovered():
    factors = [np.random.default_rng(size).normal(size=(size, 3)) for size in (4, 5, 6)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors)
    np.testing.assert_allclose(CP(3).to_dense(CP(3).decompose(tensor)), tensor, atol=1e-6)


@pytest.mark.parametrize(
    ("make_it", "message"),
    [
        (lambda: Network("ia,ja", a=2), "no einsum"),
        (lambda: Network("ia,jb->ij", a=2, b=2), "bond a in one factor only"),
        (lambda: Network("ia,ja->ijk", a=2), "no factor with the axis k"),
        (lambda: Network("ia,jb,ab->ij", a=2), "a=2, b=2"),
        (lambda: Network("ia,ja->ij", a=5).check((4, 4)), "largest attainable is 4"),
        (lambda: Network("ia,ja->ij", a=2).check((4, 4, 4)), "gives 2 axes"),
        (lambda: Network("U:ia,U:aj->ij", a=2), "uses the factor U in two ways"),
        (lambda: Network("U:ia,U:ja->ij", a=2).check((4, 5)), "between the axes i and j"),
        (lambda: Network("U:ia,U:jb,ab->ij", a=2, b=3).check((4, 4)), "largest attainable is 2,2"),
        (lambda: Sum(Sparse(2), Sparse(3)), "two sparse"),
        (lambda: make("r-mf+sparse", 2), "cannot have the part"),
        (lambda: Tucker(2, keep=0.5), "one of rank, max_rank and keep"),
        (lambda: Skeleton(keep=0.01).check((4, 4)), "even rank 1 stores 0.5"),
    ],
)
def test_bad_formats_are_refused_with_the_cause(make_it, message):
    with pytest.raises(tnmlip.InputError, match=message):
        make_it()


def test_ranks_may_be_a_limit_or_a_share():
    shape = (4, 4, 4, 8)
    assert TensorTrain(max_rank=9).ranks(shape) == (4, 9, 8)
    assert FixedTTRank(keep=0.5).ranks(shape) == (4, 5, 5)
    assert Tucker(keep=0.02).ranks((53, 53, 3, 8)) == (6, 6, 3, 6)
    assert (Sparse(keep=0.5).stored(shape), Sparse(keep=0.5).pattern_bytes(shape)) == (248, 64)


@pytest.mark.parametrize("shape", [(89, 89, 8, 16), (8,) * 6])
def test_large_tensors_are_listed_within_a_budget_and_checked(shape):
    for method in ("tf", "tucker", "cp"):
        ranks = attainable_ranks(method, shape, max_stored=1000)
        assert max(make(method, each).stored(shape) for each in ranks) <= 1000
    assert check_parametrization(FixedTTRank, shape, max_examples=2)


def test_millions_of_ranks_are_refused_and_not_listed():
    with pytest.raises(tnmlip.InputError, match="too many to list"):
        attainable_ranks("tf", (8,) * 6)


@given(cases(FLAT), st.floats(0.1, 1))
def test_a_slicer_pulls_back_as_the_whole_format_does(case, share):
    kind, (point, random) = case.parametrization, case.draw()
    size = int(np.prod(case.shape))
    flat = random.permutation(size)[: max(1, round(share * size))]
    whole, found = np.zeros((3, size)), np.zeros((5 + kind.stored(case.shape), 3))
    whole[:, flat] = random.normal(size=(3, len(flat)))
    for coordinates, pulled in Slicer(kind, point, 5).pull_back(
        Entries.of(flat, case.shape), whole[:, flat].T
    ):
        found[coordinates] += pulled
    np.testing.assert_allclose(found[5:].T, kind.pull_back(point, whole.reshape(3, *case.shape)), atol=1e-12)


@given(cases([Skeleton, TensorTrain, Tucker, CP, Network]) | cases([Network], (3, 3, 2)))
def test_the_gram_matrix_needs_no_dense_tensor(case):
    kind, (point, random) = case.parametrization, case.draw()
    network = as_network(kind, point)
    assert network or kind.folding is not None
    if network:
        matrices = [(root := random.normal(size=(size, size))) @ root.T for size in case.shape]
        changes = kind.differential(point, np.eye(kind.stored(case.shape))).reshape(
            kind.stored(case.shape), -1
        )
        whole = np.ones((1, 1))
        for matrix in matrices:
            whole = np.kron(whole, matrix)
        np.testing.assert_allclose(
            network[0].gram(network[1], [matrices]), changes @ whole @ changes.T, atol=1e-9
        )


def test_minimize_refuses_a_dense_optimiser_that_cannot_fit():
    with pytest.raises(tnmlip.InputError, match=r"bfgs needs about 32\d{3}\.\d GB.*use lbfgs"):
        tnmlip.minimize(lambda arrays: (0.0, arrays), {"x": np.zeros((89, 89, 8, 16))}, {}, optimizer="bfgs")
