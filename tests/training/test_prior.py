from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

import tnmlip
from tnmlip.adapter import prior as weights
from tnmlip.data.sampling import can_be_held_out
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums
from tnmlip.training.search import strength
from tnmlip.training.search.strength import folds_of, strongest_near_best


@pytest.fixture(scope="module")
def prior(model, alloys):
    return model.potential.prior(model.arrays, alloys)


def test_the_radial_penalty_is_its_formula(model, prior):
    potential = model.potential
    arrays = {**model.arrays, "moments": np.zeros(9)}
    distances = np.linspace(potential.min_distance, potential.cutoff, 202)[1:-1]
    functions = potential.radial_functions(arrays, distances)
    functions /= np.sqrt((functions**2).mean(axis=(0, 1, 3), keepdims=True))
    mean = functions.mean(axis=(0, 1), keepdims=True)
    centre, neighbour = (functions.mean(axis=axis, keepdims=True) - mean for axis in (1, 0))

    def square(part, derivative=0):
        values = np.diff(part, derivative) / (distances[1] - distances[0]) ** derivative
        return (values**2).mean(axis=(0, 1, 3)).sum()

    expected = (
        weights.SPECIES_EFFECT * (square(centre) + square(neighbour))
        + weights.PAIR_EFFECT * square(functions - mean - centre - neighbour)
        + weights.DEVIATION_CURVATURE * square(functions - mean, 2)
        + weights.MEAN_CURVATURE * square(mean, 2)
    )
    assert prior.penalty(potential.flatten(arrays))[0] == pytest.approx(expected, rel=1e-9)


def test_shrinking_the_functions_and_growing_the_weights_gains_nothing(model, alloys, prior):
    potential, (frame,) = model.potential, model.predict(alloys[0])
    batch = potential.prepare([frame])
    halved = {**model.arrays, "radial": model.arrays["radial"] / 2, "species": model.arrays["species"] + 5}
    before, after = (potential.site_gradients(each, batch)[1][0, -9:] for each in (model.arrays, halved))
    halved["moments"] = model.arrays["moments"] * before / after
    np.testing.assert_allclose(potential.predict(halved, batch).forces, frame.forces, atol=1e-10)
    rise = prior.penalty(potential.flatten(halved))[0] - prior.penalty(potential.flatten(model.arrays))[0]
    assert rise == pytest.approx(2 * weights.SCALE_DRIFT * np.log(2) ** 2, rel=1e-6)


def test_of_strengths_that_do_equally_well_the_strongest_is_taken():
    even = np.ones(20)
    assert strongest_near_best({-1: even, 0: 1.005 * even, 1: 1.02 * even}) == 0
    assert strongest_near_best({0: even, 1: np.r_[2.0, 0.7, even[2:]]}) == 1
    assert strongest_near_best({-1: 1.5 * even, 0: even, 1: np.inf * even}) == 0


def test_copies_of_a_frame_lie_in_one_fold(alloys):
    assert (np.ptp(folds_of(alloys + alloys + alloys).reshape(3, -1), axis=0) == 0).all()


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_linearised_losses_are_exact_for_a_change_of_the_linear_weights(model, alloys, share):
    potential, sums = model.potential, LocalSums(model.potential, alloys, Weights(), 1)
    vector = potential.flatten(model.arrays)
    change = share * vector * potential.mask(["moments"])
    expected = 3 * alloys.atom_count + 7 * len(alloys), sums.loss(potential.unflatten(vector + change))
    assert sums.frame_losses(model.arrays, change).sum(axis=0) == pytest.approx(expected)


def test_a_huge_change_that_only_rescales_the_functions_leaves_the_linearised_losses_alone(model, alloys):
    """Cross-validation makes such changes, and a one-sided difference took their curvature for an error."""
    potential, sums = model.potential, LocalSums(model.potential, alloys, Weights(), 1)
    batch, doubled = potential.prepare(alloys[:1]), {**model.arrays, "radial": 2 * model.arrays["radial"]}
    before, after = (potential.site_gradients(each, batch)[1][0, -9:] for each in (model.arrays, doubled))
    moments = -np.log2(after / before) * model.arrays["moments"]
    change = potential.flatten({**model.arrays, "species": np.zeros(3), "moments": moments})
    assert sums.frame_losses(model.arrays, 10 * change)[:, 1].sum() == pytest.approx(
        sums.loss(model.arrays), rel=1e-3
    )


def test_noisier_labels_get_a_stronger_prior(alloys):
    rng = np.random.default_rng(0)
    noisy = [
        replace(frame, forces=frame.forces + 0.2 * rng.normal(size=frame.forces.shape)) for frame in alloys
    ]
    clean, rough = (tnmlip.fit(each, level=8, guard="off", untested=True).prior for each in (alloys, noisy))
    assert rough >= 10 * clean


def test_a_pair_seen_only_from_afar_is_drawn_to_the_mean_of_its_elements(model):
    def dimers(unlike):
        return tnmlip.Dataset(
            tnmlip.read(
                [
                    Atoms(pair, [[0, 0, 0], [r, 0, 0]])
                    for pair, r in (("Ni2", 2), ("Cu2", 2), ("NiCu", unlike))
                ]
            ),
            model.species,
        )

    potential, arrays = model.potential, {**model.arrays, "moments": np.zeros(9)}
    near, far = (potential.prior(arrays, dimers(r)).penalty(potential.flatten(arrays))[0] for r in (2, 3))
    distances = np.linspace(potential.min_distance, potential.cutoff, 202)[1:-1]
    f = potential.radial_functions(arrays, distances)
    f /= np.sqrt((f**2).mean(axis=(0, 1, 3), keepdims=True))
    squares = (np.array([f[0, 1], f[1, 0]]) - (f[0, 0] + f[1, 1]) / 2) ** 2 * (distances < 3)
    assert far - near == pytest.approx(weights.UNSEEN_RANGE * squares.mean(axis=-1).sum() / 9, rel=1e-6)


def test_isolated_atoms_never_judge_a_fit(alloys):
    lone = [Atoms(symbol, cell=[10] * 3, pbc=True, info={"energy": -30.0}) for symbol in alloys.species]
    data = alloys + tnmlip.read(lone)
    assert (folds_of(data) < 0).tolist() == [len(frame) == 1 for frame in data]
    assert can_be_held_out(tnmlip.read([*lone, bulk("Cu")])).tolist() == [False, False, False, True]


def test_a_strength_from_a_stand_in_is_tuned_on_the_model_before_its_main_fit(alloys, monkeypatch):
    events, tuned = [], strength._tuned

    def noted(*arguments):
        events.append("dense" if arguments[-1].factors.is_dense else "stand-in")
        return tuned(*arguments)

    monkeypatch.setattr(strength, "_tuned", noted)
    monkeypatch.setattr("tnmlip.training.search.budget.LARGEST_SEARCH", 100)
    monkeypatch.setattr("tnmlip.training.search.formats.LARGEST_SEARCH", 100)
    tnmlip.fit(
        alloys,
        level=8,
        max_iter=2,
        guard="off",
        callback=lambda step: events.append(step.stage),
        untested=True,
    )
    before = events[: events.index("fit")]
    assert "stand-in" in before
    assert before[-1] == "dense"
