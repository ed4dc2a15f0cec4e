from functools import partial
from pathlib import Path

import numpy as np
import pytest

import tnmlip
from tnmlip.data.emt import emt_alloys
from tnmlip.lowrank import Skeleton
from tnmlip.model.factors import Factors, space_of
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums
from tnmlip.training.reduce import holding
from tnmlip.training.reduce.truncation import Truncator
from tnmlip.training.search.strength import inner_split


@pytest.fixture(scope="module")
def dense():
    return tnmlip.load(Path(__file__).parents[1] / "fixtures" / "alloys-dense.tnmlip")


def test_half_size_keeps_the_accuracy_and_reports_before_and_after(dense, alloys):
    result = tnmlip.compress(dense, alloys[:24], valid=alloys[24:], max_iter=10, untested=True)
    assert result.model.counts.radial_stored <= dense.counts.radial_dense / 2
    assert result.before["valid"] == dense.evaluate(alloys[24:])
    assert result.train.force_rmse < 1.15 * result.before["train"].force_rmse


def test_bare_structures_are_labelled_by_the_original(model, alloys):
    padded = tnmlip.Model(model.potential, Factors.dense(model.potential, model.arrays))
    result = tnmlip.compress(
        padded, alloys.unlabelled(), method="mf", tolerance=1e-3, max_iter=5, untested=True
    )
    assert result.before["train"].loss == pytest.approx(0, abs=1e-20)
    assert result.model.ranks == {"radial": (3,)}
    assert result.model.evaluate(alloys).loss == pytest.approx(model.evaluate(alloys).loss, rel=0.01)


def test_a_looser_tolerance_gives_a_smaller_model(dense, alloys):
    tight, loose = (
        tnmlip.compress(dense, alloys, method="mf", tolerance=each, prior=0.001, max_iter=4, untested=True)
        for each in (0.5, 30)
    )
    assert loose.model.counts.radial_stored < tight.model.counts.radial_stored


def test_the_metric_of_the_data_beats_a_plain_svd(dense, alloys):
    sums, formats = LocalSums(dense.potential, alloys, Weights(), 1), {"radial": Skeleton(3)}
    space = space_of(dense.potential, formats)
    truncator = Truncator(
        dense.potential, dense.arrays, sums.normal_equations(dense.arrays, dense.potential.blocks).matrix
    )
    best = min(sums.loss(factors.arrays) for factors in truncator.truncate(formats)[:2])
    assert best < sums.loss(space.to_dense(space.decompose(dense.arrays))) / 5


def test_pairs_and_mixtures_that_the_structures_miss_are_kept(dense, alloys):
    has_gold = np.array([79 in frame.numbers for frame in alloys])
    kept = tnmlip.compress(dense, alloys[~has_gold], rank=4, untested=True).model
    missed = dense.predict(alloys[has_gold])
    with pytest.warns(tnmlip.TnmlipWarning, match="no Ni-Au, Cu-Au, Au-Au pair.*leave the prior on"):
        lost = tnmlip.compress(dense, alloys[~has_gold], rank=4, prior="off", max_iter=10).model
    assert kept.evaluate(missed).force_rmse < lost.evaluate(missed).force_rmse / 3


def test_the_inner_split_is_disjoint_and_never_holds_out_a_pairs_only_frame(alloys):
    data = emt_alloys(12, ["Ni", "Cu"]) + alloys[[len(set(frame.numbers)) == 3 for frame in alloys]][:1]
    for shift in range(len(data)):
        train, held_out = inner_split(data[np.roll(np.arange(len(data)), shift)])
        assert data[-1] in list(train)
        assert len(held_out) > 0
        assert sorted(map(id, [*train, *held_out])) == sorted(map(id, data))


def test_a_scan_spans_the_sizes_and_the_loss_falls_along_it(alloys, tmp_path):
    scan = tnmlip.scan_ranks(alloys, level=8, min_dist=1.5, methods=["mf"], prior=0.01, max_iter=8)
    assert [model.counts.radial_stored for model, _ in scan.trials] == [144, 25, 50, 75, 100, 125]
    assert scan.trials[1][1].loss > 2 * scan.trials[4][1].loss
    np.testing.assert_allclose(
        scan.singular_values["mf"]["radial"][0],
        np.linalg.svdvals(scan.trials[0][0].arrays["radial"].reshape(9, 16)),
    )
    scan.plot(tmp_path / "scan.png")
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("reduce", [partial(tnmlip.compress, rank=2), partial(tnmlip.prune, speedup=1.05)])
def test_thousands_of_non_linear_weights_are_held_while_the_radial_tensors_are_fitted(
    reduce, alloys, monkeypatch
):
    options = {"prior": 0.01, "max_iter": 6, "guard": "off"}
    model = tnmlip.fit(
        alloys, potential="etn", channels=(2, 2), radial_basis_size=4, untested=True, **options
    ).model
    monkeypatch.setattr(holding, "MOST_WEIGHTS", 5)
    result = reduce(model, alloys, core="zbl", untested=True, **options)
    assert result.history[-1] < result.history[0]
    assert type(result.model.potential) is type(model.potential)
    assert result.model.evaluate(alloys).loss == pytest.approx(result.train.loss)
    if result.model.ranks:
        assert all(
            np.array_equal(result.model.arrays[name], model.arrays[name]) for name in ("core1", "core3")
        )
