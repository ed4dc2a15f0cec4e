"""Counts, and which ranks are refused."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given

from tnmlip import InputError
from tnmlip.lowrank import (
    AugmentedSkeleton,
    Dense,
    FixedRank,
    FixedTTRank,
    Point,
    Skeleton,
    TensorTrain,
    Tucker,
)
from tnmlip.lowrank.base import footprint
from tnmlip.lowrank.methods import METHODS, attainable_ranks, make
from tnmlip.testing import strategies

LEVEL_14 = (4, 4, 4, 8)


@pytest.mark.parametrize(
    ("method", "rank", "stored", "free"),
    [
        ("dense", None, 512, 512),
        ("mf", 8, 384, 320),
        ("mfra", 4, 192, 176),
        ("r-mf", 6, 288, 252),
        ("tf", (4, 8, 4), 304, 208),
        ("r-tf", (4, 8, 4), 304, 208),
        ("tucker", (3, 3, 4, 6), 304, 234),
    ],
)
def test_counts_of_a_level_14_mtp_with_four_species(method, rank, stored, free):
    block = make(method, rank)
    assert (block.method, block.stored(LEVEL_14), block.free(LEVEL_14)) == (method, stored, free)


@given(strategies.cases())
def test_free_is_the_rank_of_the_differential(case):
    block, (point, _) = case.parametrization, case.draw()
    size = block.dimension(case.shape)
    jacobian = block.differential(point, np.eye(size)).reshape(size, -1)
    assert np.linalg.matrix_rank(jacobian) == block.free(case.shape)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (Skeleton(17), "rank 17 on a 16×32 tensor cannot be attained; the largest attainable is 16$"),
        (FixedRank(9, folding=(64, 8)), "largest attainable is 8$"),
        (AugmentedSkeleton(17), "largest attainable is 16$"),
        (TensorTrain(5), "largest attainable is 4,5,5 below it, and 4,16,8 overall"),
        (FixedTTRank((1, 8, 4)), "largest attainable is 1,4,4 below it"),
        (TensorTrain((4, 8)), "2 ranks were given, but it takes 3; the largest attainable is 4,16,8"),
        (Tucker((1, 1, 2, 8)), "largest attainable is 1,1,2,2 below it"),
        (Skeleton(2, folding=(16, 30)), "holds 480 numbers"),
        (Skeleton(2, folding=(16, 4, 8)), "is no matrix"),
        (Tucker(1, folding=(512,)), "at least two axes"),
    ],
    ids=str,
)
def test_what_cannot_be_attained_is_refused(block, message):
    with pytest.raises(InputError, match=message):
        block.check(LEVEL_14)
    with pytest.raises(InputError, match=message):
        block.decompose(np.ones(LEVEL_14))


@pytest.mark.parametrize("rank", [0, -1, 2.0, 0.5, True, "2", (), (2, 0), None])
def test_a_rank_is_a_positive_whole_number(rank):
    with pytest.raises(InputError, match="whole numbers"):
        TensorTrain(rank)


def test_equal_ranks_make_equal_formats():
    assert Skeleton((3,)) == Skeleton(np.int64(3)) != FixedRank(3)
    assert len({Tucker([2, 3, 3], [4, 4, 4]), Tucker(np.array([2, 3, 3]), (4, 4, 4))}) == 1
    assert FixedRank(3, (4, 5)).storage == AugmentedSkeleton(3, (4, 5)).storage == Skeleton(3, (4, 5))


@pytest.mark.parametrize("method", ["mf", "tf", "tucker"])
def test_attainable_ranks_are_those_that_random_factors_have(method):
    shape, random = (2, 5, 3), np.random.default_rng(0)
    probe = make(method, 1)
    found = set()
    for ranks in product(range(1, 7), repeat=len(probe.ranks(shape))):
        factors = [
            random.normal(size=size) for size in probe._factor_shapes(probe.folded_shape(shape), ranks)
        ]
        point = Point(shape, factors)
        found.add(tuple(np.sum(values > 1e-10) for values in probe.singular_values(probe.to_dense(point))))
    assert attainable_ranks(method, shape) == sorted(found)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [0, 48, 256, 512])
def test_a_budget_keeps_exactly_the_ranks_within_it(method, budget):
    within = [r for r in attainable_ranks(method, LEVEL_14) if footprint(make(method, r), LEVEL_14) <= budget]
    assert attainable_ranks(method, LEVEL_14, max_stored=budget) == within


def test_make_passes_options_on():
    assert make("mfra", 6, start_rank=3, interval=None) == AugmentedSkeleton(6, start_rank=3)
    assert make("dense", None, (4, 4), interval=None) == Dense()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ring", {"rank": 2}, "choose from dense, mf, mfra, r-mf, tf, r-tf, tucker"),
        ("mf", {}, "needs a rank"),
        ("dense", {"rank": 2}, "takes no rank"),
        ("mf", {"rank": 2, "interval": 3}, "no option interval"),
        ("mfra", {"rank": 2, "start_rank": 3}, "above the final rank 2"),
        ("mfra", {"rank": (2, 3)}, "single number"),
        ("mfra", {"rank": 4, "increment": 0}, "increment is 0"),
    ],
)
def test_make_refuses_what_it_cannot_make(method, options, message):
    with pytest.raises(InputError, match=message):
        make(method, **options)
