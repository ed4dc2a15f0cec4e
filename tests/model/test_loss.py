from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tnmlip
from tnmlip.data import Dataset, FrameWeights
from tnmlip.lowrank import Skeleton, TensorTrain
from tnmlip.model import sums
from tnmlip.model.factors import space_of
from tnmlip.model.shard import Weights
from tnmlip.testing.strategies import seeds
from tnmlip.testing.structures import structures


@pytest.fixture(scope="module")
def patchy(alloys):
    """Frames that lack one label or another, one with weights of its own, and one with no label."""
    changes = [{"energy": None}, {"forces": None}, {"virial": None}, {"weights": FrameWeights(2, 3, 0.5)}, {}]
    return Dataset(
        [*(replace(f, **change) for f, change in zip(alloys, changes, strict=False)), alloys[6].unlabelled()]
    )


def test_the_loss_and_errors_are_mlips(model, patchy):
    loss, squares = 0.0, {"energy": [], "forces": [], "virial": []}
    for frame, ours in zip(patchy, model.predict(patchy), strict=True):
        factors = {"energy": 2.0 / len(frame), "forces": 0.3, "virial": 0.05 / len(frame)}
        for (label, factor), own, unit in zip(
            factors.items(), frame.weights, (len(frame), 1, frame.volume), strict=True
        ):
            if getattr(frame, label) is not None:
                error = np.ravel(getattr(ours, label) - getattr(frame, label))
                loss += own * factor * error @ error / len(patchy)
                squares[label] += list((error / unit) ** 2)
    errors = model.evaluate(patchy, energy_weight=2, force_weight=0.3, stress_weight=0.05)
    expected = [loss, *(np.sqrt(np.mean(each)) for each in squares.values())]
    assert [errors.loss, errors.energy_rmse, errors.force_rmse, errors.stress_rmse] == pytest.approx(
        expected, rel=1e-9
    )


def test_what_has_no_label_has_no_error(model, patchy):
    assert model.evaluate(patchy[2]).stress_rmse is None
    assert model.evaluate(patchy[5]) == tnmlip.Errors(None, None, None, None)


@pytest.fixture(
    scope="module",
    params=[("dense", None), ("mf", 2), ("r-mf", 2), ("tf", (2, 3, 2)), ("tucker", 2)],
    ids=str,
)
def unfitted(request, alloys):
    method, rank = request.param
    return tnmlip.fit(
        alloys[:8], level=8, method=method, rank=rank, prior="off", max_iter=0, min_dist=1.5
    ).model


@settings(max_examples=8)
@given(frames=st.lists(structures(["Ni", "Cu", "Au"], 5.0), min_size=1, max_size=3), seed=seeds())
def test_the_objectives_gradient_holds_on_any_structures_with_any_labels(unfitted, frames, seed):
    rng = np.random.default_rng(seed)
    labelled = [
        replace(
            frame,
            energy=rng.normal(),
            forces=rng.normal(size=frame.positions.shape) if rng.integers(2) else None,
            virial=np.diag(rng.normal(size=3)) if rng.integers(2) and all(frame.pbc) else None,
        )
        for frame in frames
    ]
    objective, x = unfitted.objective(labelled), unfitted.parameters
    step, (loss, gradient) = rng.normal(size=x.shape) * 1e-6 * np.abs(x), objective.loss_and_gradient(x)
    difference = (objective.loss(x + step) - objective.loss(x - step)) / 2
    assert gradient @ step == pytest.approx(difference, rel=1e-5, abs=1e-13 * loss)


def test_the_objectives_gradient_is_that_of_its_parameters(unfitted, patchy):
    model = unfitted
    objective, x = model.objective(patchy), model.parameters
    assert x.shape == (model.counts.total,)
    np.testing.assert_array_equal(x[-9:], model.arrays["moments"])
    loss, gradient = objective.loss_and_gradient(x)
    step = np.random.default_rng(0).normal(size=x.shape) * 1e-7 * np.abs(x)
    assert loss == pytest.approx(model.evaluate(patchy).loss, rel=1e-12)
    assert gradient @ step == pytest.approx(
        (objective.loss(x + step) - objective.loss(x - step)) / 2, rel=1e-5
    )
    assert model.with_parameters(x + step).evaluate(patchy).loss == pytest.approx(
        objective.loss(x + step), rel=1e-12
    )


def test_rough_normal_equations_have_the_exact_loss_and_gradient(model, alloys):
    exact, rough = (
        sums.LocalSums(model.potential, 3 * list(alloys), Weights(), 1, each).normal_equations(
            model.arrays, model.arrays
        )
        for each in (False, True)
    )
    assert rough.loss == exact.loss
    np.testing.assert_array_equal(rough.gradient, exact.gradient)
    scales = np.sqrt(exact.matrix.diagonal())
    assert 1e-9 < np.abs((rough.matrix - exact.matrix) / np.outer(scales, scales)).max() < 1e-5


def test_the_normal_equations_of_linear_blocks_are_never_rough(model, alloys):
    exact, rough = (
        sums.LocalSums(model.potential, 3 * list(alloys), Weights(), 1, each).normal_equations(
            model.arrays, [name for name, block in model.potential.blocks.items() if block.linear]
        )
        for each in (False, True)
    )
    np.testing.assert_array_equal(rough.matrix, exact.matrix)


@pytest.mark.parametrize("kind", [Skeleton(2), TensorTrain((2, 3, 2))])
def test_projecting_rows_first_gives_the_same_normal_equations(model, alloys, monkeypatch, kind):
    space = space_of(model.potential, {"radial": kind})
    local = sums.LocalSums(model.potential, alloys, Weights(), 1)
    points = space.decompose(model.arrays)
    expected = local.gauss_newton(space, points)
    gradient = local.loss_and_gradient(space.to_dense(points))[1]
    np.testing.assert_allclose(
        expected.gradient, space.pull_back(points, model.potential.unflatten(gradient)), rtol=1e-7
    )

    monkeypatch.setattr(sums, "_LARGEST_DENSE_MATRIX", 0)
    monkeypatch.setattr(sums, "project", lambda *_: pytest.fail("a matrix over all pairs was formed"))
    for found, wanted in zip(local.gauss_newton(space, points), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12 * np.abs(wanted).max())


def test_one_set_in_four_formats_gives_one_loss(model, alloys, tmp_path):
    import ase.io

    for name in ("set.cfg", "set.extxyz", "set.json"):
        tnmlip.write(tmp_path / name, alloys)
    structures = alloys.to_atoms()
    ase.io.write(tmp_path / "stress.xyz", structures)
    for atoms, frame in zip(structures, alloys, strict=True):
        del atoms.calc.results["stress"]
        atoms.info["virial"] = frame.virial
    ase.io.write(tmp_path / "virial.xyz", structures)
    expected = model.evaluate(alloys, stress_weight=1).loss
    assert [model.evaluate(path, stress_weight=1).loss for path in tmp_path.iterdir()] == pytest.approx(
        [expected] * 5, rel=1e-5
    )


def test_a_distance_below_the_minimum_is_warned_of(model, alloys):
    positions = alloys[0].positions.copy()
    positions[1] = positions[0] + [0, 0, 1.2]
    with pytest.warns(tnmlip.TnmlipWarning, match=r"1\.200 Å, below the model's minimum of 1\.500"):
        model.evaluate(replace(alloys[0], positions=positions))
