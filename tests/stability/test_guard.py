import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tnmlip
from tnmlip.cli import main
from tnmlip.model.factors import space_of
from tnmlip.model.shard import Weights
from tnmlip.model.sums import Folds, LocalSums
from tnmlip.stability import probes
from tnmlip.stability.reference import reference_for
from tnmlip.stability.squeezing import ground_states, squeezed_cells
from tnmlip.training.objective.anchors import Anchors, anchor_sums
from tnmlip.training.objective.loss import LeastSquaresProblem


@pytest.fixture(scope="module")
def problem(model, alloys):
    potential, reference, rng = model.potential, reference_for(model, alloys), np.random.default_rng(0)
    grounds = ground_states(model, alloys, reference)[:1]
    squeezed = probes.squeezed(squeezed_cells(grounds, np.array([0.6])), grounds, np.zeros(1), reference, rng)
    anchors = [*probes.first_of(probes.pushed(alloys, reference, rng), 200), *squeezed]
    assert anchors[-1].rise > 0
    rows = anchor_sums(
        potential, [Anchors.of(potential, anchors, reference.error, 1.0, False)], 100.0, 0.05, 1
    )
    sums, prior = LocalSums(potential, alloys[:8], Weights(), 1), potential.prior(model.arrays, alloys)
    return LeastSquaresProblem(potential, Folds([sums, rows]), 8, prior, 0.01)


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_both_gradients_of_the_guarded_loss_agree_with_finite_differences(model, problem, seed):
    potential, rng = model.potential, np.random.default_rng(seed)
    vector = potential.flatten(model.arrays) * (1 + 0.05 * rng.normal(size=potential.parameter_count))
    direction, arrays = 1e-6 * vector * rng.normal(size=len(vector)), potential.unflatten(vector)
    assert problem.sums.parts[1].loss(arrays) > 1e-3 * problem.sums.loss(arrays)
    ahead, behind = (problem.loss(potential.unflatten(vector + sign * direction)) for sign in (1, -1))
    loss, gradient = problem.loss_and_gradient(arrays)
    assert potential.flatten(gradient) @ direction == pytest.approx((ahead - behind) / 2, rel=1e-4)
    space = space_of(potential, {})
    quadratic = problem.gauss_newton(space, space.decompose(arrays))
    assert quadratic.loss == pytest.approx(loss)
    assert quadratic.gradient == pytest.approx(
        potential.flatten(gradient), rel=1e-6, abs=1e-9 * np.abs(quadratic.gradient).max()
    )


def test_reported_errors_leave_the_probes_out(model, alloys):
    assert model.record["guard"] == "auto"
    assert model.record["frames"] == len(alloys)
    assert model.record["errors"]["train"] == pytest.approx(vars(model.evaluate(alloys)))


@pytest.mark.may_be_unsafe
def test_the_plain_loss_has_no_guard_unless_one_is_asked_for(alloys):
    plain, guarded = (
        tnmlip.fit(alloys[:10], level=6, prior="off", max_iter=3, guard=each) for each in (None, "auto")
    )
    assert (plain.model.record["guard"], plain.stability) == ("off", None)
    assert plain.history[-1] == pytest.approx(plain.train.loss)
    assert guarded.model.record["guard"] == "auto"
    assert guarded.history[-1] > guarded.train.loss


def test_a_model_keeps_the_distances_of_all_that_it_was_fitted_to(model, alloys):
    assert model.distances == pytest.approx(
        tnmlip.data.pair_statistics(alloys, alloys.species, 5.0)[1], abs=1e-4
    )
    tuned = tnmlip.fit(alloys[:6], start=model, prior="off", max_iter=0).model
    assert np.array_equal(tuned.distances, model.distances)
    assert tnmlip.Model(model.potential, model.factors, {"distances": "far"}).distances is None


@pytest.mark.parametrize("optimizer", ["lm", "bfgs"])
def test_the_guard_leaves_fixed_energies_of_lone_atoms_alone(alloys, optimizer):
    """Squeezed cells have energies, so they could pull at those. What is returned would then not be what was fitted."""
    options = {"isolated_energy": "Ni=4.4,Cu=3.5,Au=3.8", "level": 8, "prior": 0.01, "optimizer": optimizer}
    steps = []
    result = tnmlip.fit(
        alloys[:12], max_iter=3 if optimizer == "lm" else 20, callback=steps.append, untested=True, **options
    )
    assert result.train.loss == pytest.approx([step for step in steps if step.train][-1].train.loss, rel=1e-9)


def test_energies_alone_are_enough_for_a_guard(alloys):
    energies = [replace(frame, forces=None, virial=None) for frame in alloys]
    result = tnmlip.fit(energies, level=6, prior=0.01, max_iter=4, untested=True)
    assert result.model.record["guard"] == "auto"
    assert result.train.energy_rmse < 0.01


@pytest.mark.parametrize(
    ("flag", "message"), [({"guard": "on"}, "auto or off"), ({"core": "morse"}, "zbl or off")]
)
def test_unknown_choices_are_refused(alloys, flag, message):
    with pytest.raises(tnmlip.InputError, match=message):
        tnmlip.fit(alloys, **flag)


@pytest.fixture(scope="module")
def melt(public_data):
    """Few frames of a molten salt, and the export of a fit to them that has holes."""
    train = tnmlip.read(public_data / "kcl-thcl4/train.xyz.gz")[:448:5]
    with pytest.warns(tnmlip.TnmlipWarning, match="not safe for molecular dynamics.*--guard auto"):
        return train, tnmlip.fit(train, level=12, prior=1e-3, guard="off", max_iter=12, stress_weight=0)


@pytest.mark.may_be_unsafe
def test_someone_elses_potential_is_found_unsafe_and_repaired(melt, tmp_path, capsys):
    train, theirs = melt
    theirs.model.export(path := tmp_path / "theirs.mtp", unsafe=True)
    tnmlip.write(tmp_path / "bare.extxyz", train.unlabelled())
    assert main(["stability", str(path), str(tmp_path / "bare.extxyz"), "--json"]) == 0
    output, errors = capsys.readouterr()
    found = json.loads(output)
    assert found["breakdown_temperature"] < 6000
    assert "not safe" in errors
    assert len(found["barriers"]) == 6
    assert any(found["barrier_distances"].values())

    assert None not in found["runs"]

    runs = []
    for seed in range(3):  # so few frames leave some rare holes, and which ones is chance
        repaired = tnmlip.fit(train, start=path, prior=1e-3, stress_weight=0, seed=seed)
        assert repaired.train.force_rmse < 1.03 * theirs.train.force_rmse
        repaired.model.export(tmp_path / "repaired.mtp")
        after = tnmlip.check_stability(tmp_path / "repaired.mtp", train, max_temperature=6000, seed=1)
        assert (after.breakdown_temperature or np.inf) > found["breakdown_temperature"]
        runs += after.runs
    assert runs.count(None) > len(runs) / 2


def test_the_command_gives_a_verdict_and_a_row_for_each_pair(model, alloys, tmp_path, capsys):
    model.save(tmp_path / "a.tnmlip")
    tnmlip.write(tmp_path / "a.extxyz", alloys)
    assert (
        main(["stability", str(tmp_path / "a.tnmlip"), str(tmp_path / "a.extxyz"), "--max-temperature=900"])
        == 0
    )
    output = capsys.readouterr().out
    assert "survived 6 heating runs to 900 K" in output
    assert all(pair in output for pair in ("Ni-Ni", "Ni-Cu", "Cu-Au"))
