import numpy as np
import pytest

import tnmlip
from tnmlip.data.emt import emt_alloys


@pytest.fixture(scope="module")
def pool():
    return emt_alloys(40, ["Ni", "Cu", "Au"], seed=7)


def test_without_a_budget_nothing_in_the_pool_extrapolates_afterwards(model, alloys, pool):
    before = tnmlip.ActiveSet(model, alloys[:10]).grade(pool)
    chosen = tnmlip.select(model, pool, train=alloys[:10])
    assert 0 < len(chosen) < len(pool)
    assert before.max() > 5
    assert tnmlip.ActiveSet(model, alloys[:10] + pool[chosen]).grade(pool).max() < 2
    assert len(tnmlip.select(model, alloys, train=alloys)) == 0


def test_a_budget_is_kept_and_no_label_is_looked_at(model, pool):
    chosen = tnmlip.select(model, pool, count=5)
    assert len(set(chosen.tolist())) == 5
    assert np.array_equal(chosen, tnmlip.select(model, pool.unlabelled(), count=5, threads=1))
    assert pool[tnmlip.select(model, pool, atoms=40)].atom_count == 36
    assert len(tnmlip.select(model, pool[:3], count=9)) == 3


def test_what_the_training_set_lacks_comes_first_and_a_copy_does_not_follow(model):
    known = emt_alloys(20, ["Ni", "Cu"])
    pool = (
        emt_alloys(8, ["Ni", "Cu"], seed=1)
        + emt_alloys(1, ["Ni", "Au"])[[0, 0]]
        + emt_alloys(1, ["Cu", "Au"])
    )
    chosen = set(tnmlip.select(model, pool, train=known, count=2).tolist())
    assert chosen in ({8, 10}, {9, 10})


@pytest.mark.parametrize(("budget", "message"), [({"count": 0}, "--count is 0"), ({"atoms": 5}, "has 12")])
def test_a_bad_budget_is_refused(model, pool, budget, message):
    with pytest.raises(tnmlip.InputError, match=message):
        tnmlip.select(model, pool, **budget)
