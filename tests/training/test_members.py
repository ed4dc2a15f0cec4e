from dataclasses import replace

import numpy as np
import pytest

import tnmlip
from tnmlip.optimize import Stop
from tnmlip.training.guarding import Examiner
from tnmlip.training.running import runner

SMALL = {"level": 8, "min_dist": 1.5}


@pytest.mark.may_be_unsafe
def test_each_member_is_the_fit_that_its_seed_gives_alone(alloys):
    """So it has its own dense start and its own probes."""
    options = {"method": "sparse", "rank": 70, "prior": 0.01, "max_iter": 3, **SMALL}
    second = tnmlip.fit(alloys, ensemble=2, seed=4, **options).members[1]
    assert np.array_equal(second.model.parameters, tnmlip.fit(alloys, seed=5, **options).model.parameters)


@pytest.mark.may_be_unsafe
def test_repairs_count_towards_max_iter_and_are_in_the_history(alloys, monkeypatch):
    examine, steps = Examiner.examine, []

    def failing(*arguments, **keywords):
        found = examine(*arguments, **keywords)
        return found._replace(stability=replace(found.stability, runs=(1.0,)))

    monkeypatch.setattr(Examiner, "examine", failing)
    result = tnmlip.fit(alloys[:12], prior=0.01, max_iter=20, callback=steps.append, **SMALL)
    main = [step for step in steps if step.stage.startswith(("fit", "repair"))]
    assert "repair 1" in {step.stage for step in main}
    assert [step.iteration for step in main] == list(range(result.iterations + 1))
    assert result.iterations <= 20
    assert main[-1].loss == result.history[-1]


def test_an_interrupted_search_returns_the_best_point_that_it_reached(alloys):
    losses = []

    def stop_in_a_trial(step):
        losses.append(step.train.loss)
        return step.stage.startswith("trying")

    result = tnmlip.fit(alloys, keep=0.2, callback=stop_in_a_trial, guard="off", **SMALL)
    assert result.stop is Stop.INTERRUPTED
    assert losses[-1] > 1.5 * min(losses)
    assert result.train.loss == pytest.approx(min(losses), rel=0.1)


@pytest.mark.may_be_unsafe
def test_fine_tuning_without_an_element_says_so_and_bare_frames_keep_it(model, alloys):
    has_gold = np.array([79 in frame.numbers for frame in alloys])
    new = tnmlip.Dataset([replace(frame, forces=1.05 * frame.forces) for frame in alloys[~has_gold]])
    options = {"start": model, "prior": 0.01, "max_iter": 4, "guard": "off"}
    with pytest.warns(tnmlip.TnmlipWarning, match="no longer valid for Au.*need no labels"):
        lost = tnmlip.fit(new, **options).model
    kept, old = (
        tnmlip.fit(new + alloys[has_gold].unlabelled(), **options).model,
        model.predict(alloys[has_gold]),
    )
    assert kept.evaluate(old).energy_rmse < min(0.003, lost.evaluate(old).energy_rmse / 3)


def test_a_start_cannot_gain_an_element(model, alloys, tmp_path):
    silver = [replace(alloys[0], numbers=np.full(len(alloys[0]), 47))]
    for species in (None, "Ni,Cu,Au,Ag"):
        with pytest.raises(tnmlip.InputError, match="Ag is new to the model, and --start cannot add"):
            tnmlip.fit(silver, start=model, species=species)
    model.export(tmp_path / "a.mtp")
    with (
        pytest.warns(tnmlip.TnmlipWarning),
        pytest.raises(tnmlip.InputError, match="cannot gain a new element"),
    ):
        tnmlip.fit(silver, start=tmp_path / "a.mtp", species="Ni,Cu,Au,Ag")


@pytest.mark.may_be_unsafe
def test_a_leg_goes_on_with_the_damping_that_the_last_one_left(alloys, monkeypatch):
    """A leg that began anew took such small steps that it seemed to have converged."""
    legs, real = [], runner.run

    def run(optimizer, *arguments, **keywords):
        legs.append((optimizer.initial_damping, outcome := real(optimizer, *arguments, **keywords)))
        return outcome

    monkeypatch.setattr(runner, "run", run)
    tnmlip.fit(alloys[:12], max_iter=8, **SMALL)
    assert len(legs) > 2
    assert [first for first, _ in legs[1:]] == [each.memory["relative_damping"] for _, each in legs[:-1]]
