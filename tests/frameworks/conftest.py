from operator import attrgetter

import pytest

from tnmlip import lowrank

FLAT = [
    lowrank.Dense(),
    lowrank.Skeleton(2),
    lowrank.TensorTrain((2, 3, 2)),
    lowrank.Tucker((2, 2, 2, 3)),
    lowrank.CP(2),
    lowrank.Network("ia,jb,abmn->ijmn", a=2, b=2),
    lowrank.Sparse(20),
    lowrank.Sum(lowrank.Skeleton(1), lowrank.Sparse(5)),
]
OTHERS = [lowrank.AugmentedSkeleton(4, start_rank=2), lowrank.FixedRank(2), lowrank.FixedTTRank((2, 3, 2))]


@pytest.fixture(params=FLAT + OTHERS, ids=attrgetter("method"))
def kind(request):
    """Every format, at ranks for the shape (4, 4, 3, 5)."""
    return request.param


@pytest.fixture(params=FLAT, ids=attrgetter("method"))
def flat_kind(request):
    return request.param
