"""The manifolds against the paper's explicit formulas, against pymanopt, and at degenerate points."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from tnmlip.lowrank import FixedRank, FixedTTRank
from tnmlip.testing import strategies

ROWS, COLUMNS, RANK = 7, 5, 2


def two_points(block, random):
    point = block.decompose(random.normal(size=(ROWS, COLUMNS)))
    return point, block.retraction(point, 0.3 * random.normal(size=block.dimension(point.shape)))


@pytest.mark.parametrize("block", [FixedRank(RANK), FixedTTRank(RANK)], ids=str)
@given(seed=strategies.seeds())
def test_inverse_transport_is_that_of_the_papers_propositions(block, seed):
    random = np.random.default_rng(seed)
    x, y = two_points(block, random)
    mask = np.logical_or.outer(np.arange(ROWS) < RANK, np.arange(COLUMNS) < RANK).ravel()
    (ux, _, vxt), (uy, _, vyt) = (np.linalg.svd(block.to_dense(point)) for point in (x, y))
    basis_x, basis_y = np.kron(ux, vxt.T)[:, mask], np.kron(uy, vyt.T)[:, mask]
    beside_u, beside_v = uy[:, RANK:] @ uy[:, RANK:].T, vyt[RANK:].T @ vyt[RANK:]
    second = np.kron(uy.T @ ux, vyt @ vxt.T) - np.kron(uy.T @ beside_u @ ux, vyt @ beside_v @ vxt.T)
    first = basis_x @ np.linalg.inv(second[np.ix_(mask, mask)]) @ basis_y.T

    tangent = random.normal(size=mask.sum())
    found = block.differential(x, block.inverse_transport(x, y, tangent))
    assert_allclose(found.ravel(), first @ block.differential(y, tangent).ravel(), atol=1e-10)


@given(seed=strategies.seeds())
def test_projection_retraction_and_transport_agree_with_pymanopt(seed):
    theirs = pytest.importorskip("pymanopt.manifolds").FixedRankEmbedded(ROWS, COLUMNS, RANK)
    block, random = FixedRank(RANK), np.random.default_rng(seed)
    x, y = two_points(block, random)

    def convert(point):
        u, values, vt = np.linalg.svd(block.to_dense(point))
        return u[:, :RANK], values[:RANK], vt[:RANK]

    def embed(point, tangent):
        u, middle, v = theirs.embedding(convert(point), tangent)
        return u @ middle @ v.T

    matrix = random.normal(size=(ROWS, COLUMNS))
    tangent, their_tangent = block.pull_back(x, matrix), theirs.projection(convert(x), matrix)
    assert_allclose(block.projection(x, matrix), embed(x, their_tangent), rtol=0, atol=1e-10)
    u, values, vt = theirs.retraction(convert(x), their_tangent)
    assert_allclose(block.to_dense(block.retraction(x, tangent)), u * values @ vt, rtol=0, atol=1e-10)
    carried = theirs.transport(convert(x), convert(y), their_tangent)
    assert_allclose(
        block.differential(y, block.transport(x, y, tangent)), embed(y, carried), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("kind", [FixedRank, FixedTTRank])
@pytest.mark.parametrize("values", [(1, 1, 1), (1, 1e-300, 0), (0, 0, 0), (4, 3, 2, 1)], ids=str)
def test_equal_vanishing_and_full_singular_values(kind, values):
    block, random = kind(len(values)), np.random.default_rng(0)
    dense = np.eye(4, 6) * np.pad(values, (0, 6 - len(values)))
    point = block.decompose(dense)
    identity = np.eye(block.dimension(dense.shape))
    assert_allclose(block.pull_back(point, block.differential(point, identity)), identity, atol=1e-12)
    assert_allclose(block.projection(point, dense), dense, atol=1e-12)
    target = block.retraction(point, 1e-3 * random.normal(size=len(identity)))
    assert_allclose(block.to_dense(target), dense, atol=1e-2)
    carried = block.transport(point, target, identity)
    assert_allclose(block.inverse_transport(point, target, carried), identity, atol=1e-8)


@pytest.mark.parametrize("kind", [FixedRank, FixedTTRank])
def test_inverse_transport_between_orthogonal_tangent_spaces_is_finite(kind):
    block = kind(1)
    x, y = block.decompose(np.diag([1.0, 0, 0])), block.decompose(np.diag([0, 0, 1.0]))
    assert np.isfinite(block.inverse_transport(x, y, np.ones(5))).all()


@given(strategies.cases([FixedRank, FixedTTRank]))
def test_a_retraction_is_the_decomposition_of_the_dense_step(case):
    block, (point, random) = case.parametrization, case.draw()
    tangent = random.normal(size=block.dimension(case.shape))
    expected = block.decompose(block.to_dense(point) + block.differential(point, tangent))
    assert_allclose(block.to_dense(block.retraction(point, tangent)), block.to_dense(expected), atol=1e-10)


@given(strategies.cases([FixedRank, FixedTTRank]))
def test_any_point_of_the_flat_twin_is_a_point_of_the_manifold(case):
    block, twin = case.parametrization, case.parametrization.storage
    point, random = strategies.Case(twin, case.shape, case.seed).draw()
    change = twin.differential(point, random.normal(size=twin.dimension(case.shape)))
    assert_allclose(block.projection(point, change), change, atol=1e-10)
    unmoved = block.retraction(point, np.zeros(block.dimension(case.shape)))
    assert_allclose(block.to_dense(unmoved), twin.to_dense(point), atol=1e-12)
