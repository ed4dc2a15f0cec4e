"""The stages that each kind of fit goes through."""

from dataclasses import replace

import numpy as np
import pytest

import tnmlip
from tnmlip.model.shard import Weights
from tnmlip.training.diagnostics import pressure_note
from tnmlip.training.search import budget as budgets
from tnmlip.training.search.formats import Candidate, halve
from tnmlip.training.work import stream

SCOUTED = ["first steps", "another start", "settling", "fit"]


@pytest.fixture
def losses(alloys):
    """Of a short fit, the plain loss at each iteration of each stage."""

    def run(**options):
        found, form = {}, {} if "start" in options else {"level": 8}

        def note(step):
            found.setdefault(step.stage, []).extend([step.train.loss] if step.train else [])

        tnmlip.fit(alloys[:12], max_iter=3, callback=note, untested=True, **form | options)
        return found

    return run


def test_a_default_fit_scouts_densely_and_goes_on_from_there(losses):
    found = losses(rank=5)
    assert list(found) == SCOUTED
    assert found["fit"][0] < found["first steps"][0] / 5


def test_the_papers_plain_fit_has_nothing_before_it(losses):
    assert list(losses(method="mf", rank=2, prior="off", optimizer="bfgs")) == ["fit"]


@pytest.mark.parametrize("options", [{"method": "mfra"}, {"optimizer": "bfgs"}])
def test_the_papers_methods_do_not_go_on_from_a_scout(losses, options):
    found = losses(rank=4, **options)
    assert found["fit"][0] > 3 * found["settling"][-1]


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
@pytest.mark.parametrize("prior", ["off", 0.1])
def test_a_sparse_pattern_always_comes_from_a_dense_fit(losses, optimizer, prior):
    found = losses(method="sparse", rank=100, optimizer=optimizer, prior=prior)
    assert found["fit"][0] < found["first steps"][0] / 3


def test_a_fitted_start_is_never_discarded(losses, model, alloys):
    found = losses(start=model, optimizer="bfgs")
    assert list(found) == SCOUTED[2:]
    assert found["fit"][0] < 1.2 * model.evaluate(alloys[:12]).loss


def test_where_a_dense_fit_is_too_large_the_formats_race_first(losses, monkeypatch):
    assert next(iter(losses(keep=0.5))) == "first steps"
    monkeypatch.setattr(budgets, "LARGEST_SEARCH", 100)
    assert next(iter(losses(keep=0.5))).startswith("trying")


def test_each_purpose_and_seed_has_its_own_random_numbers():
    draws = [stream(seed, purpose).random() for seed in (0, 1, 0) for purpose in ("split", "probes")]
    assert len(set(draws)) == 4
    assert draws[:2] == draws[4:]


def test_halving_spends_its_legs_on_the_best_and_lets_a_slow_starter_win():
    losses = {room: [room + 1.0, 9.0 - room] for room in range(9)}

    def advance(candidate):
        candidate.loss = losses[candidate.room].pop(0)

    assert halve([Candidate({}, room) for room in losses], advance).room == 2
    assert [len(left) for left in losses.values()] == [0] * 3 + [1] * 6


def test_the_note_on_pressure_names_what_the_data_lacks(alloys):
    rattled = [replace(alloys[0], positions=alloys[0].positions + shift) for shift in np.eye(3) / 10]
    one_volume, unweighted = tnmlip.Dataset(rattled), Weights(stress=0)
    assert pressure_note(alloys, Weights()) == ""
    assert "No stresses were fitted, so" in pressure_note(alloys, unweighted)
    assert "bulk modulus and thermal expansion are guesses" in pressure_note(one_volume, Weights())
    assert "the pressure is arbitrary" in pressure_note(one_volume, unweighted)
    assert pressure_note(tnmlip.Dataset([replace(alloys[0], pbc=(False,) * 3)]), unweighted) == ""
