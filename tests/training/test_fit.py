from dataclasses import replace

import numpy as np
import pytest

import tnmlip
from tnmlip import memory
from tnmlip.data import Dataset
from tnmlip.data.emt import emt_alloys
from tnmlip.lowrank.methods import METHODS
from tnmlip.optimize import Stop

SMALL = {"level": 8, "min_dist": 1.5}
QUICK = {**SMALL, "prior": "off", "max_iter": 3}


@pytest.mark.parametrize("optimizer", ["lm", "bfgs", "lbfgs"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_under_every_optimiser_lowers_the_loss(alloys, method, optimizer):
    rank = {"dense": None, "sparse": 70}.get(method, 3 if "mf" in method else 2)
    steps = 8 if optimizer == "lm" else 60
    result = tnmlip.fit(
        alloys[:12], method=method, rank=rank, optimizer=optimizer, prior="off", max_iter=steps, **SMALL
    )
    assert result.model.method == method
    assert result.train.loss == pytest.approx(result.history[-1], rel=1e-9)
    random = tnmlip.fit(
        alloys[:12], prior="off", max_iter=0, **SMALL
    ).train.loss  # sparse begins at a dense fit
    assert result.train.loss < min(
        result.history[0], (random if method == "sparse" else result.history[0]) / 5
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("potential", ["ace", "etn"])
def test_every_method_fits_the_other_potentials(alloys, potential, method):
    options = {"stress_weight": 0, **tnmlip.adapter.find_adapter(potential).check_options}
    keep = None if method == "dense" else 0.9
    result = tnmlip.fit(
        alloys[:6],
        potential=potential,
        method=method,
        keep=keep,
        prior=0.01,
        max_iter=3,
        untested=True,
        **options,
    )
    assert result.model.method == method
    assert result.history[-1] < result.history[0]


@pytest.mark.parametrize(
    ("method", "rank", "stored", "free"),
    [
        ("mf", 8, 384, 320),
        ("mfra", 4, 192, 176),
        ("tf", "4,8,4", 304, 208),
        ("tucker", (3, 3, 4, 6), 304, 234),
        ("r-mf", 6, 288, 252),
        ("r-tf", [4, 8, 4], 304, 208),
    ],
)
def test_the_counts_at_level_14_with_four_species(method, rank, stored, free):
    data = emt_alloys(6, ["Ni", "Cu", "Ag", "Au"], seed=1)
    counts = tnmlip.fit(data, method=method, rank=rank, prior="off", max_iter=0, stress_weight=0).model.counts
    assert counts == tnmlip.model.Counts(512, stored, free, stored + 56)


def test_a_planted_model_is_recovered_from_a_random_start(alloys):
    planted = tnmlip.fit(alloys, level=8, min_dist=1.5, prior=1.0, max_iter=8, untested=True).model
    labelled = planted.predict(alloys)
    for seed in range(2):
        result = tnmlip.fit(
            labelled[:22], valid=labelled[22:], guard="off", seed=seed, untested=True, **SMALL
        )
        assert result.valid.force_rmse < planted.evaluate(alloys).force_rmse / 100


def test_a_planted_model_is_recovered_from_nearby_and_the_prior_fades(model, alloys):
    labelled, noise = model.predict(alloys), np.random.default_rng(0).normal(size=model.counts.total)
    nearby = model.with_parameters(model.parameters * (1 + 0.02 * noise))
    result = tnmlip.fit(labelled[:22], valid=labelled[22:], start=nearby, untested=True)
    assert nearby.evaluate(labelled).force_rmse > model.evaluate(alloys).force_rmse
    assert result.valid.force_rmse < model.evaluate(alloys).force_rmse / 100
    assert result.prior < 1e-4


def test_the_seed_decides_the_model_and_threads_and_validation_do_not(alloys):
    def parameters(**options):
        return tnmlip.fit(
            alloys[:20], keep=0.5, max_iter=2, untested=True, **SMALL, **options
        ).model.parameters

    first = parameters(threads=1)
    np.testing.assert_array_equal(parameters(threads=3, valid=alloys[20:]), first)
    assert not np.array_equal(parameters(seed=1), first)


def test_species_set_the_type_order_and_the_data_the_minimum_distance(alloys):
    model = tnmlip.fit(alloys, species="Au,Ni,Cu", level=6, prior="off", max_iter=0).model
    shortest = min(
        np.linalg.norm(tnmlip.data.neighbour_list(frame, 5).vector, axis=1).min() for frame in alloys
    )
    assert model.species == ("Au", "Ni", "Cu")
    assert model.potential.min_distance == pytest.approx(0.99 * shortest)


def test_a_huge_energy_offset_on_one_composition_costs_nothing(alloys):
    same = [replace(frame, numbers=alloys[0].numbers) for frame in alloys[:10]]
    plain, shifted = (
        tnmlip.fit([replace(f, energy=f.energy + shift) for f in same], **QUICK) for shift in (0, -1e6)
    )
    assert shifted.train.loss == pytest.approx(plain.train.loss, rel=1e-4)


def test_forces_alone_or_energies_alone_can_be_fitted(alloys):
    forces = tnmlip.fit([replace(frame, energy=None, virial=None) for frame in alloys], **QUICK).train
    energies = tnmlip.fit([replace(frame, forces=None, virial=None) for frame in alloys], **QUICK).train
    assert (forces.energy_rmse, energies.force_rmse) == (None, None)
    assert forces.force_rmse < 0.15
    assert energies.energy_rmse < 0.005


def test_the_prior_keeps_a_fit_on_little_data_sane(alloys):
    off, auto = (
        tnmlip.fit(
            alloys[:6], valid=alloys[6:], prior=each, level=12, min_dist=1.5, max_iter=20, untested=True
        )
        for each in ("off", "auto")
    )
    assert auto.valid.force_rmse < off.valid.force_rmse


@pytest.mark.parametrize(
    ("options", "budget"),
    [
        ({"keep": 0.5}, 72),
        ({"method": "tf", "keep": 0.3}, 43),
        ({"method": "mf"}, 72),
        ({"rank": "auto"}, 115),
    ],
)
def test_ranks_that_were_not_given_are_chosen_within_the_budget(alloys, options, budget):
    result = tnmlip.fit(alloys, **SMALL, prior=0.01, max_iter=4, untested=True, **options)
    assert budget / 2 < result.model.counts.radial_stored <= budget
    assert result.train.force_rmse < 0.15


def test_fine_tuning_keeps_the_form_and_starts_from_the_model(model, alloys):
    harder = [
        replace(frame, energy=1.1 * frame.energy, forces=1.1 * frame.forces, virial=None) for frame in alloys
    ]
    result = tnmlip.fit(harder, start=model, prior="off", max_iter=1)
    assert (result.model.ranks, result.model.potential) == (model.ranks, model.potential)
    assert result.history[0] < 1.22 * model.record["errors"]["train"]["loss"]


def test_an_ensemble_reports_and_predicts_its_spread(alloys):
    result = tnmlip.fit(alloys[:20], valid=alloys[20:], ensemble=3, **QUICK)
    losses = [member.valid.loss for member in result.members]
    assert result.summary()["ensemble"]["std"]["valid"]["loss"] == pytest.approx(np.std(losses, ddof=1))
    assert result.train.loss == min(member.train.loss for member in result.members)

    atoms = alloys[25:].to_atoms()[0]
    forces = [each.model.predict(alloys[25])[0].forces for each in result.members]
    atoms.calc = result.ensemble.calculator()
    np.testing.assert_allclose(atoms.get_forces(), np.mean(forces, axis=0), atol=1e-10)
    np.testing.assert_allclose(atoms.calc.results["forces_std"], np.std(forces, axis=0, ddof=1), atol=1e-10)
    assert atoms.calc.results["energy_std"] > 0


def test_every_fit_says_why_it_stopped(alloys, capsys):
    assert tnmlip.fit(alloys[:10], **QUICK).stop is Stop.MAX_ITER
    assert tnmlip.fit(alloys[:10], level=2, prior="off").stop is Stop.CONVERGED
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mf", "rank": 10}, "largest attainable is 9"),
        ({"method": "tf", "rank": "3,4"}, "2 ranks were given, but it takes 3"),
        ({"rank": "2/2"}, "2 parts, but there are 1 radial blocks"),
        ({"rank": 2.5}, "whole numbers"),
        ({"rank": 5, "keep": 0.5}, "stores 125 of 144"),
        ({"method": "dense", "rank": 2}, "takes no --rank"),
        ({"keep": 0.01}, "cannot be attained"),
        ({"keep": 50}, "fraction"),
        ({"mfra_start": 2}, "need --method mfra"),
        ({"species": "Ni,Cu"}, "Au is not among the species"),
        ({"potential": "snap"}, "installed ones are"),
        ({"levle": 8}, "no option 'levle'"),
        ({"prior": -1}, "auto, off or a strength"),
        ({"force_weight": float("nan")}, "--force-weight"),
        (
            {"energy_weight": 0, "force_weight": 0, "stress_weight": 0},
            "no energy, force or stress with a weight",
        ),
        ({"cutoff": 1.0, "min_dist": None}, "no two atoms"),
        ({"threads": 0}, "--threads"),
        ({"valid": "absent.cfg"}, "absent.cfg: no such file"),
    ],
)
def test_bad_input_is_refused_before_any_work(alloys, options, message):
    with pytest.raises(tnmlip.InputError, match=message):
        tnmlip.fit(alloys, callback=lambda _: pytest.fail("work began"), **SMALL | options)


def test_a_fit_that_turns_non_finite_fails(alloys):
    with pytest.raises(tnmlip.FitError, match="not finite"):
        tnmlip.fit(alloys, energy_weight=1e308, **QUICK)


def test_too_little_memory_changes_the_optimiser_or_refuses_it(alloys, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2_500_000)
    assert tnmlip.fit(alloys[:8], **QUICK).optimizer == "bfgs"
    with pytest.raises(tnmlip.InputError, match=r"needs about .* with lm.*--optimizer lbfgs"):
        tnmlip.fit(alloys[:30], optimizer="lm", **QUICK)


def test_unseen_pairs_and_bare_frames_are_warned_of(alloys):
    with pytest.warns(tnmlip.TnmlipWarning, match="no Ni-Ag, Cu-Ag, Au-Ag, Ag-Ag pair"):
        tnmlip.fit(alloys, species="Ni,Cu,Au,Ag", **QUICK)
    with pytest.warns(tnmlip.TnmlipWarning, match="1 of 31 frames have no label"):
        tnmlip.fit(Dataset([*alloys, alloys[0].unlabelled()]), **QUICK)
