from dataclasses import replace

import numpy as np
import pytest

import tnmlip
from tnmlip.cli import main
from tnmlip.optimize import Stop
from tnmlip.stability.verdict import Examiner
from tnmlip.training.running import runner
from tnmlip.training.search.strength import inner_split

SMALL = {"level": 8, "min_dist": 1.5}


def test_later_members_start_at_random_and_so_differ_more_than_seeds_do(alloys):
    options = {"prior": 0.01, "max_iter": 3, "untested": True, **SMALL}
    first, second = (each.model for each in tnmlip.fit(alloys, ensemble=2, seed=4, **options).members)
    alone, reseeded = (tnmlip.fit(alloys, seed=seed, **options).model for seed in (4, 5))
    assert np.array_equal(first.parameters, alone.parameters)
    assert second.evaluate(first.predict(alloys)).loss > reseeded.evaluate(first.predict(alloys)).loss


@pytest.fixture
def breakdowns(monkeypatch):
    """The temperatures at which the next tests of a fit are to find it breaking down; then it survives."""
    examine, kelvins, heated = Examiner.examine, [], []

    def told(*arguments):
        found = examine(*arguments[:2], 1, 5, *arguments[4:])
        runs = (kelvins.pop(0) if kelvins and arguments[0] in heated else None,)
        heated.append(arguments[0])  # a fit's first runs come before its main stage, and are no test
        return found._replace(stability=replace(found.stability, runs=runs, collapse=None))

    monkeypatch.setattr(Examiner, "examine", told)
    return kelvins


def test_a_fit_is_repaired_until_it_is_safe(alloys, breakdowns):
    breakdowns += [100.0, 100.0]
    result = tnmlip.fit(alloys[:12], prior=0.01, max_iter=4, callback=(steps := []).append, **SMALL)
    main = [step for step in steps if step.stage.startswith(("fit", "repair"))]
    assert [step.stage for step in main if not step.iteration] == ["fit", "repair 1", "repair 2"]
    assert [step.loss for step in main if step.iteration] == list(result.history[1:])
    assert result.model.record["safe"]


def test_a_fit_that_stays_unsafe_keeps_its_best_repair_fails_and_is_not_exported(
    alloys, breakdowns, tmp_path, monkeypatch, capsys
):
    breakdowns += [100.0, 900.0, *[200.0] * 7]
    monkeypatch.chdir(tmp_path)
    tnmlip.write("a.extxyz", alloys[:12])
    assert main(["fit", "a.extxyz", "--level=8", "--prior=0.01", "--max-iter=2", "-o", "a.tnmlip"]) == 1
    assert "saved as a.tnmlip" in capsys.readouterr().err
    model = tnmlip.load("a.tnmlip")
    assert "first at 900 K" in model.record["stability"]
    assert len(model.record["history"]) == 5
    assert main(["export", "a.tnmlip", "-o", "a.mtp"]) == 2
    assert "--unsafe" in capsys.readouterr().err
    assert main(["export", "a.tnmlip", "-o", "a.mtp", "--unsafe"]) == 0


def test_a_recipe_repeats_a_fit_and_later_runs_inherit_it(alloys, tmp_path):
    options = {"force_weight": 1.0, "stress_weight": 0, "max_iter": 3, "seed": 2, "untested": True}
    tnmlip.fit(alloys, rank=(2, 3, 2), **options, **SMALL).model.save(tmp_path / "a.tnmlip")
    model = tnmlip.load(tmp_path / "a.tnmlip")
    assert np.array_equal(tnmlip.fit(alloys, **model.recipe).model.parameters, model.parameters)
    brief = {"max_iter": 1, "untested": True}
    for result in (
        tnmlip.compress(model, alloys, rank=2, **brief),
        tnmlip.prune(model, alloys, speedup=1.1, **brief),
        tnmlip.fit(alloys, start=model, **brief),
    ):
        assert result.model.record["weights"] == {"energy": 1.0, "force": 1.0, "stress": 0.0}
        assert result.prior == model.record["prior"]
    assert tnmlip.fit(alloys, start=model, force_weight=0.5, **brief).model.recipe["force_weight"] == 0.5


def test_an_interrupted_search_returns_the_best_point_that_it_reached(alloys):
    losses = []

    def stop_in_a_trial(step):
        losses.append(step.train.loss)
        return step.stage.startswith("trying")

    result = tnmlip.fit(alloys, keep=0.2, callback=stop_in_a_trial, guard="off", untested=True, **SMALL)
    assert result.stop is Stop.INTERRUPTED
    assert losses[-1] > 1.5 * min(losses)
    searched = inner_split(alloys)[0]  # the rest is held out to judge formats
    assert result.model.evaluate(searched).loss == pytest.approx(min(losses), rel=0.1)


def test_fine_tuning_keeps_an_element_that_the_frames_lack(model, alloys):
    has_gold = np.array([79 in frame.numbers for frame in alloys])
    new = tnmlip.Dataset([replace(frame, forces=1.05 * frame.forces) for frame in alloys[~has_gold]])
    with pytest.warns(tnmlip.TnmlipWarning, match="no longer valid for Au"):
        lost = tnmlip.fit(new, start=model, prior="off", max_iter=4).model
    result, old = tnmlip.fit(new, start=model, untested=True), model.predict(alloys[has_gold])
    assert result.train.force_rmse < result.before["train"].force_rmse
    assert result.model.evaluate(old).energy_rmse < lost.evaluate(old).energy_rmse / 10
    shown = tnmlip.fit(new + alloys[has_gold].unlabelled(), start=model, untested=True).model
    assert shown.evaluate(old).energy_rmse < 0.003


def test_fine_tuning_takes_another_zero_of_energy_in_its_stride(model, alloys):
    shifted = [replace(frame, energy=frame.energy - 50 * np.sum(frame.numbers == 29)) for frame in alloys]
    plain, moved = (
        tnmlip.fit(each[:8], start=model, untested=True).model.evaluate(each[8:])
        for each in (alloys, shifted)
    )
    assert vars(moved) == pytest.approx(vars(plain), rel=0.01)


def test_fine_tuning_says_when_it_got_worse(model, alloys):
    other = [
        replace(frame, energy=2 * frame.energy, forces=2 * frame.forces, virial=None) for frame in alloys
    ]
    with pytest.warns(tnmlip.TnmlipWarning, match=r"force error rose from \d+ to \d+"):
        tnmlip.fit(other, valid=alloys, start=model, max_iter=2, untested=True)


def test_a_file_whose_types_have_no_names_gains_no_element(model, alloys, tmp_path):
    silver = [replace(alloys[0], numbers=np.full(len(alloys[0]), 47))]
    model.export(tmp_path / "a.mtp")
    with (
        pytest.warns(tnmlip.TnmlipWarning),
        pytest.raises(tnmlip.InputError, match="cannot gain a new element"),
    ):
        tnmlip.fit(silver, start=tmp_path / "a.mtp", species="Ni,Cu,Au,Ag", untested=True)


def test_a_leg_goes_on_with_the_damping_that_the_last_one_left(alloys, monkeypatch):
    """A leg that began anew took such small steps that it seemed to have converged."""
    legs, real = [], runner.run

    def run(optimizer, *arguments, **keywords):
        legs.append((optimizer.initial_damping, outcome := real(optimizer, *arguments, **keywords)))
        return outcome

    monkeypatch.setattr(runner, "run", run)
    tnmlip.fit(alloys[:12], max_iter=8, potential="etn", channels=(2, 1), radial_basis_size=4, untested=True)
    assert len(legs) > 2
    assert [first for first, _ in legs[1:]] == [each.memory["relative_damping"] for _, each in legs[:-1]]
