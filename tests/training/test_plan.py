"""The decisions of a fit. Nothing here optimises."""

from dataclasses import replace

import numpy as np
import pytest

import tnmlip
from tnmlip.model.shard import Weights
from tnmlip.training import plan as planning
from tnmlip.training.diagnostics import pressure_note
from tnmlip.training.inputs import inputs_from, new_inputs
from tnmlip.training.options import FitOptions
from tnmlip.training.search import budget as budgets
from tnmlip.training.search.formats import Candidate, halve
from tnmlip.training.search.size import parse_size


@pytest.fixture
def plan(alloys):
    def make(method=None, rank=None, keep=None, start=None, **given):
        options = replace(FitOptions(Weights(), "auto", 0, None, 1, None, None), **given)
        inputs = new_inputs(alloys, None, None, None, None, {"level": 8}, options)
        inputs = inputs_from(start, alloys, None) if start else inputs
        size = parse_size(inputs.potential, method, rank, keep)
        return planning.make_plan(inputs, options, size, budgets.Budget(inputs.potential, 0))

    return make


def test_a_default_fit_scouts_densely_and_tunes_its_prior(plan):
    found = plan(rank=2)
    assert (found.scout, found.scouts, found.tunes, found.restarts) == ({}, True, True, False)
    assert not plan(rank=2, prior=0.5).tunes
    assert plan(rank=2, prior=0.5).strength == 0.5


def test_the_papers_plain_fit_has_nothing_before_it(plan):
    found = plan("mf", 2, prior="off", optimizer="bfgs")
    assert (found.scouts, found.restarts, found.strength) == (False, True, 0)


def test_a_growing_rank_does_not_go_on_from_a_scout_that_has_its_final_rank(plan):
    assert plan("mfra", 4).restarts
    assert not plan("mf", 4).restarts


@pytest.mark.parametrize("optimizer", ["lm", "bfgs", "lbfgs"])
@pytest.mark.parametrize("prior", ["auto", "off", 0.1])
def test_a_sparse_pattern_always_comes_from_a_dense_fit(plan, optimizer, prior):
    found = plan("sparse", 70, optimizer=optimizer, prior=prior)
    assert (found.scout, found.scouts, found.restarts) == ({}, True, False)


def test_a_fitted_start_is_never_discarded(plan, model):
    assert not plan("mf", 2, start=model, optimizer="bfgs").restarts


def test_only_formats_of_unlike_size_need_frames_that_they_have_not_seen(plan):
    assert plan(keep=0.5).held_out is None
    found = plan(rank="auto")
    assert len(found.held_out) == 6
    assert set(map(id, found.held_out)).isdisjoint(map(id, found.sample))


def test_where_a_dense_fit_is_too_large_formats_race_and_given_ones_scout_themselves(plan, monkeypatch):
    monkeypatch.setattr(budgets, "LARGEST_SEARCH", 100)
    assert plan(keep=0.5).scout is None
    assert plan("mf", 2).scout["radial"].method == "mf"


def test_each_purpose_and_seed_has_its_own_random_numbers():
    draws = [planning.stream(seed, purpose).random() for seed in (0, 1, 0) for purpose in ("split", "probes")]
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
