from itertools import combinations

import numpy as np
import pytest
from ase import Atoms

import tnmlip
from tnmlip.adapter import Costs, find_adapter
from tnmlip.training.reduce.saliency import Surgeon

QUICK = {"max_iter": 2, "stress_weight": 0}


@pytest.fixture(scope="module")
def large(alloys):
    return tnmlip.fit(
        alloys, level=12, min_dist=1.5, rank=3, prior=0.01, max_iter=6, stress_weight=0, untested=True
    ).model


@pytest.fixture(scope="module")
def pruned(large, alloys):
    return tnmlip.prune(large, alloys[:25], valid=alloys[25:], speedup=1.4, untested=True, **QUICK)


def surgeon_of(design, target, costs):
    inverse = np.linalg.inv(design.T @ design)
    return Surgeon(np.arange(design.shape[1]), inverse @ design.T @ target, inverse, costs)


def test_the_weights_left_are_the_least_squares_fit_and_the_best_choice():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 7)) + rng.normal(size=(60, 1))
    target = design @ [3, 0.01, -2, 0.3, 0.02, 1, -0.05] + 0.01 * rng.normal(size=60)
    surgeon = surgeon_of(design, target, Costs(0.0, {frozenset([k]): 1.0 for k in range(7)}))
    surgeon.cut_to(4, 4)
    best = min(combinations(range(7), 4), key=lambda kept: np.linalg.lstsq(design[:, kept], target)[1][0])
    assert np.flatnonzero(surgeon.live).tolist() == list(best)
    assert surgeon.values[surgeon.live] == pytest.approx(np.linalg.lstsq(design[:, best], target)[0])


def test_weights_that_share_a_costly_part_go_together_before_smaller_ones():
    parts = {frozenset([k]): 1.0 for k in range(4)} | {frozenset([0, 1]): 100.0}
    surgeon = surgeon_of(np.eye(4), np.array([2.0, 2.0, 1.0, 1.0]), Costs(5.0, parts))
    surgeon.cut_to(50, 50)
    assert surgeon.live.tolist() == [False, False, True, True]
    assert surgeon.cost == 7


def test_the_front_falls_to_the_target_and_the_rank_stays(large, pruned):
    costs = [row["cost"] for row in pruned.front]
    assert costs[0] == 1
    assert np.all(np.diff(costs) < 0)
    assert costs[-1] <= 1 / 1.4
    assert pruned.model.ranks == large.ranks
    assert pruned.front[-1]["valid"] == pruned.summary()["valid"]
    assert len(pruned.model.potential.table.times) < len(large.potential.table.times) / 2


def test_it_beats_a_plain_lower_level(pruned, alloys):
    plain = tnmlip.fit(
        alloys[:25], level=8, min_dist=1.5, rank=3, prior=0.01, max_iter=20, stress_weight=0, untested=True
    )
    assert pruned.train.loss < plain.train.loss


def test_motep_reads_a_pruned_export(pruned, alloys, tmp_path):
    pytest.importorskip("motep")
    from motep.calculator import MTP
    from motep.io.mlip.mtp import read_mtp

    pruned.model.export(tmp_path / "pruned.mtp")
    theirs = read_mtp(tmp_path / "pruned.mtp")
    theirs.species = Atoms(alloys.species).numbers
    for atoms, ours in zip(alloys[:3].to_atoms(), pruned.model.predict(alloys[:3]), strict=True):
        atoms.calc = MTP(theirs, engine="cext")
        assert atoms.get_potential_energy() == pytest.approx(ours.energy, abs=1e-8)
        assert atoms.get_forces() == pytest.approx(ours.forces, abs=1e-8)


@pytest.mark.parametrize(("name", "suffix"), [("mtp", ".mtp"), ("ace", ".yace"), ("etn", ".tnmlip")])
@pytest.mark.parametrize("method", ["dense", "tucker"])
def test_whole_radial_functions_can_go_and_the_file_agrees(name, suffix, method, alloys, tmp_path):
    options = {"level": 12} if name == "mtp" else find_adapter(name).check_options
    size = {"keep": 0.9} if method != "dense" else {}
    model = tnmlip.fit(
        alloys[:12], potential=name, method=method, prior=0.01, untested=True, **size, **options, **QUICK
    ).model
    small = tnmlip.prune(model, alloys[:12], tolerance=1e6, max_iter=0, stress_weight=0).model
    assert len(small.potential.description.form.radials) < len(model.potential.description.form.radials)
    assert small.counts.total < model.counts.total
    (small.save if suffix == ".tnmlip" else small.export)(path := tmp_path / f"small{suffix}")
    again = tnmlip.load(path).evaluate(alloys[:12])
    assert again.loss == pytest.approx(small.evaluate(alloys[:12]).loss, rel=1e-9)


def test_a_tolerance_bounds_the_rise_and_a_size_applies_at_the_end(large, alloys):
    result = tnmlip.prune(large, alloys, tolerance=0.5, untested=True, **QUICK)
    assert result.front[-1]["cost"] < 0.85
    assert result.train.force_rmse <= 1.5 * result.before["train"].force_rmse
    smaller = tnmlip.prune(
        large, alloys.unlabelled(), speedup=1.1, method="tf", keep=0.3, untested=True, **QUICK
    ).model
    assert smaller.method == "tf"
    assert smaller.counts.radial_stored <= 0.3 * smaller.counts.radial_dense


@pytest.mark.parametrize("name", ["mtp", "ace", "etn", "nep"])
def test_an_adapter_refuses_to_lose_every_weight(alloys, name):
    model = tnmlip.fit(
        alloys[:4], potential=name, prior="off", max_iter=0, **find_adapter(name).check_options
    ).model
    potential = model.potential
    weights = potential.mask(
        [key for key, block in potential.blocks.items() if block.by_element or not block.radial]
    )
    with pytest.raises(tnmlip.InputError, match=r"at least one|every weight"):
        potential.without(model.arrays, np.flatnonzero(weights))


def test_an_interrupted_run_resumes_to_the_same_model(large, pruned, alloys, tmp_path):
    options, steps = {"speedup": 1.4, "checkpoint": tmp_path / "state", **QUICK}, iter(range(100))
    stopped = tnmlip.prune(large, alloys[:25], callback=lambda _: next(steps) == 4, untested=True, **options)
    assert stopped.stop.name == "INTERRUPTED"
    seen = []
    resumed = tnmlip.prune(large, alloys[:25], resume=True, callback=seen.append, untested=True, **options)
    assert np.array_equal(resumed.model.parameters, pruned.model.parameters)
    assert seen[0].iteration == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speedup": 1}, "above 1"),
        ({"speedup": float("nan")}, "above 1"),
        ({"speedup": 50}, r"allows at most \d"),
        ({"tolerance": -1}, "--tolerance is -1"),
        ({"rank": 99}, "rank"),
    ],
)
def test_what_cannot_be_done_is_refused_first(large, alloys, options, message):
    with pytest.raises(tnmlip.InputError, match=message):
        tnmlip.prune(large, alloys, callback=pytest.fail, **options)


def test_a_published_ace_with_an_embedding_is_pruned(public_data, tmp_path):
    model = tnmlip.load(public_data / "potentials/BaCuOY.yace")
    frames = tnmlip.read(public_data / "potentials/BaCuOY.extxyz", model.species)
    potential = model.potential
    parts = sorted(map(sorted, potential.costs(frames).parts), key=len)
    dropped = np.unique(np.concatenate(parts[: len(parts) * 2 // 3]))
    smaller, arrays = potential.without(model.arrays, dropped)
    (path := tmp_path / "small.yace").write_text(smaller.export(arrays))
    zeroed = model.parameters
    zeroed[dropped] = 0
    for ours, theirs in zip(
        tnmlip.load(path).predict(frames), model.with_parameters(zeroed).predict(frames), strict=True
    ):
        assert ours.forces == pytest.approx(theirs.forces, rel=1e-8, abs=1e-8)
    assert len(smaller.expansion.functions) < len(potential.expansion.functions) / 2


@pytest.mark.parametrize("command", [tnmlip.prune, tnmlip.compress])
def test_a_size_distils_any_model_into_an_etn_without_labels(model, alloys, command, monkeypatch):
    monkeypatch.setattr("tnmlip.training.distil._LEAST_ATOMS", 600)
    bare = alloys.unlabelled()
    options = {"channels": (2, 2, 1), "neurons": 0, "max_iter": 5, "untested": True}
    result = command(model, bare[:20], valid=bare[20:], size="small", **options)
    forces = np.concatenate([frame.forces for frame in alloys[20:]])
    assert (result.model.potential.name, result.model.species) == ("etn", model.species)
    assert result.before["valid"].force_rmse < 1e-9 < result.valid.force_rmse < 0.05 * forces.std()
    assert result.model.record["frames"] > 20
    with pytest.raises(tnmlip.InputError, match="takes no --tolerance"):
        command(model, bare, size="small", tolerance=0.1)
