"""Decompositions, their balance, and conversion to and from tensorly."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings

from tnmlip import InputError
from tnmlip.lowrank import CP, AugmentedSkeleton, FixedRank, FixedTTRank, Skeleton, TensorTrain, Tucker
from tnmlip.optimize import minimize
from tnmlip.testing import strategies

SHAPE = (3, 4, 3, 4)
TENSOR = np.random.default_rng(0).normal(size=SHAPE)
FORMATS = [Skeleton(3), AugmentedSkeleton(3), FixedRank(3), TensorTrain(3), FixedTTRank(3), Tucker(3)]


@pytest.mark.parametrize("kind", [Skeleton, FixedRank, TensorTrain, FixedTTRank, Tucker])
@given(tensor=strategies.tensors(SHAPE))
@settings(max_examples=5)
def test_a_folded_matrix_is_truncated_as_by_its_svd(kind, tensor):
    block = kind(2, folding=(6, 24))
    u, values, vt = np.linalg.svd(tensor.reshape(6, 24), full_matrices=False)
    expected = (u[:, :2] * values[:2] @ vt[:2]).reshape(SHAPE)
    np.testing.assert_allclose(block.to_dense(block.decompose(tensor)), expected, atol=1e-12)
    np.testing.assert_allclose(block.singular_values(tensor)[0], values)


@pytest.mark.parametrize("kind", [Skeleton, FixedRank, TensorTrain, Tucker, CP])
@pytest.mark.parametrize(
    "values", [(5, 4, 3, 0.1), (1e-30, 1e-30, 1e-31, 0), (2, 0, 0, 0), (0, 0, 0, 0)], ids=str
)
def test_a_large_matrix_gets_no_full_svd(kind, values, monkeypatch):
    u, v = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 310, 4))).Q
    svd = np.linalg.svd

    def small_only(matrix, *arguments, **options):
        assert min(matrix.shape) < 10
        return svd(matrix, *arguments, **options)

    monkeypatch.setattr(np.linalg, "svd", small_only)
    found = kind(3).to_dense(kind(3).decompose(u * values @ v.T))
    np.testing.assert_allclose(found, (u * values)[:, :3] @ v.T[:3], rtol=0, atol=1e-12 * values[0])


def test_matrix_formats_set_the_first_half_of_the_axes_against_the_rest():
    assert Skeleton(2).factor_shapes((2, 3, 4, 5)) == ((6, 2), (20, 2))
    assert Skeleton(2).factor_shapes((3, 4, 5)) == ((3, 2), (20, 2))


@pytest.mark.parametrize("block", [Skeleton(3), TensorTrain((2, 4, 3)), Tucker(3)], ids=str)
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_flat_factors_are_balanced(block, scale):
    norms = [np.linalg.norm(factor) for factor in block.decompose(scale * TENSOR).factors]
    assert max(norms) < 1.01 * min(norms)


@pytest.mark.parametrize("block", FORMATS, ids=str)
@pytest.mark.parametrize("start", [np.zeros(SHAPE), np.ones(SHAPE)], ids=["zero", "rank one"])
def test_a_start_of_too_low_a_rank_is_exact_and_stays_trainable(block, start):
    np.testing.assert_allclose(block.to_dense(block.decompose(start)), start, atol=1e-12)
    target = block.storage.to_dense(block.storage.decompose(TENSOR))

    def distance(arrays):
        return np.sum((arrays["c"] - target) ** 2), {"c": 2 * (arrays["c"] - target)}

    result = minimize(distance, {"c": start}, {"c": block}, callback=lambda state: state.loss < 1e-8)
    assert result.loss < 1e-8


@pytest.mark.parametrize("block", FORMATS, ids=str)
def test_non_finite_entries_are_refused(block):
    with pytest.raises(InputError, match="non-finite"):
        block.decompose(np.full(SHAPE, np.nan))


def test_a_vector_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match="as 48 numbers"):
        Skeleton(2).unflatten(SHAPE, np.zeros(49))


def test_augmentation_subtracts_the_leading_part_of_the_gradient():
    block, gradient = AugmentedSkeleton(5), TENSOR[::-1]
    start = block.decompose(TENSOR)
    wider = block.augment(start, gradient, 0.3)
    widest = block.augment(wider, gradient, 0.0)
    assert [point.factors[0].shape[1] for point in (start, wider, widest)] == [2, 4, 5]
    leading = Skeleton(2).to_dense(Skeleton(2).decompose(gradient))
    np.testing.assert_allclose(block.to_dense(widest), block.to_dense(start) - 0.3 * leading, atol=1e-12)
    assert widest.factors[0][:, -1].any()
    assert block.augmentation_interval(2000) == 80
    assert not AugmentedSkeleton(1).can_augment(AugmentedSkeleton(1).decompose(TENSOR))


@given(strategies.cases([type(block) for block in FORMATS]))
def test_tensorly_multiplies_our_factors_out_as_we_do(case):
    block, (point, _) = case.parametrization, case.draw()
    theirs = block.to_tensorly(point)
    np.testing.assert_allclose(theirs.to_tensor().reshape(case.shape), block.to_dense(point), atol=1e-12)
    np.testing.assert_array_equal(
        block.to_dense(block.from_tensorly(theirs, case.shape)), block.to_dense(point)
    )


@given(strategies.points(Skeleton(2), SHAPE))
def test_from_tensorly_keeps_weights_and_refuses_other_tensors(point):
    theirs = Skeleton(2).to_tensorly(point)
    theirs.weights = np.array([2.0, -3.0])
    np.testing.assert_allclose(Skeleton(2).to_dense(Skeleton(2).from_tensorly(theirs)), theirs.to_tensor())
    with pytest.raises(InputError, match="own ranks"):
        Skeleton(3).from_tensorly(theirs)
    with pytest.raises(InputError, match="takes a TTTensor, not a CPTensor"):
        TensorTrain(2).from_tensorly(theirs)


def test_multiplying_stored_factors_out_needs_numpy_alone():
    script = """
import sys, numpy, tnmlip.optimize
from tnmlip.lowrank.methods import make
for method in ("mf", "tf", "tucker"):
    block = make(method, 2)
    block.to_dense(block.unflatten((3, 3, 3), numpy.ones(block.stored((3, 3, 3)))))
print(sorted({"scipy", "tensorly", "opt_einsum"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
