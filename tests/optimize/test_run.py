"""Every method under every optimiser: progress, resuming, augmentation and failure."""

import io
from itertools import pairwise

import numpy as np
import pytest

from tnmlip import FitError, InputError
from tnmlip.lowrank import Skeleton
from tnmlip.lowrank.methods import METHODS
from tnmlip.optimize import BFGS, LBFGS, OPTIMIZERS, LevenbergMarquardt, Space, Stop, run

every_optimizer = pytest.mark.parametrize(
    "optimizer", [kind() for kind in OPTIMIZERS.values()], ids=OPTIMIZERS
)
every_method = pytest.mark.parametrize("method", METHODS)


def fit(optimizer, problem, space, **options):
    return run(optimizer, problem, space, space.decompose(problem.start), **options)


def rank(points):
    return points["radial"].factors[0].shape[1]


@every_method
@every_optimizer
def test_the_loss_falls_to_the_planted_minimum(toy, optimizer, method):
    space = toy.space(method)
    outcome = fit(optimizer, toy, space, max_iter=600, callback=lambda state: state.loss < 1e-7)
    assert outcome.history[0] > 1e-3
    assert outcome.loss < 1e-7
    assert outcome.loss == pytest.approx(toy.loss(space.to_dense(outcome.points)))
    assert all(after < before for before, after in pairwise(outcome.history))


@pytest.mark.parametrize("method", ["mfra", "r-mf", "r-tf", "tucker"])
@pytest.mark.parametrize(
    "optimizer", [LevenbergMarquardt(), BFGS(solve_every=3), LBFGS(solve_every=3, pairs=2)], ids=OPTIMIZERS
)
def test_resuming_from_any_iteration_gives_the_same_bits(noisy_toy, optimizer, method):
    space, files = noisy_toy.space(method, **({"interval": 2} if method == "mfra" else {})), []

    def save(state):
        files.append(io.BytesIO())
        np.savez(files[-1], **state.to_arrays())
        assert all(name.isidentifier() for name in state.to_arrays())

    whole = fit(optimizer, noisy_toy, space, max_iter=5, callback=save)
    assert len(files) == 6
    for file in files:
        file.seek(0)
        resumed = fit(optimizer, noisy_toy, space, max_iter=5, resume=dict(np.load(file, allow_pickle=False)))
        assert (resumed.history, resumed.stop) == (whole.history, whole.stop)
        np.testing.assert_equal(space.to_dense(resumed.points), space.to_dense(whole.points))


def test_a_state_from_another_fit_is_refused(toy):
    states = []
    fit(BFGS(), toy, toy.space("mf"), max_iter=0, callback=states.append)
    with pytest.raises(InputError, match="not one of lbfgs"):
        fit(LBFGS(), toy, toy.space("mf"), max_iter=1, resume=states[0].to_arrays())
    with pytest.raises(InputError, match="same method and rank"):
        fit(BFGS(), toy, toy.space("tf"), max_iter=1, resume=states[0].to_arrays())


@every_optimizer
def test_each_way_of_stopping_is_named(noisy_toy, optimizer):
    space = noisy_toy.space("mf")
    unmoved = fit(optimizer, noisy_toy, space, max_iter=0)
    assert (unmoved.stop, unmoved.iterations) == (Stop.MAX_ITER, 0)
    assert unmoved.loss == pytest.approx(noisy_toy.solve_linear(space.to_dense(unmoved.points))[1])
    halted = fit(optimizer, noisy_toy, space, max_iter=9, callback=lambda state: state.iteration == 2)
    assert (halted.stop, halted.iterations) == (Stop.INTERRUPTED, 2)
    content = fit(type(optimizer)(tolerance=1, window=3), noisy_toy, space, max_iter=9)
    assert (content.stop, content.iterations) == (Stop.CONVERGED, 3)


@every_optimizer
def test_the_rank_grows_on_schedule_without_raising_the_loss(noisy_toy, optimizer):
    space, ranks = noisy_toy.space("mfra", start_rank=1, increment=2, interval=2), []
    outcome = fit(
        optimizer, noisy_toy, space, max_iter=6, callback=lambda state: ranks.append(rank(state.points))
    )
    assert ranks == [1, 1, 1, 3, 3, 4, 4]
    assert all(after < before for before, after in pairwise(outcome.history))


@every_optimizer
@pytest.mark.parametrize(
    "options", [{"max_iter": 0}, {"max_iter": 50, "callback": lambda state: True}], ids=["limit", "interrupt"]
)
def test_an_early_end_still_has_the_rank_asked_for(toy, optimizer, options):
    space = toy.space("mfra", start_rank=1)
    outcome = fit(optimizer, toy, space, **options)
    assert rank(outcome.points) == 4
    assert outcome.loss < toy.solve_linear(space.to_dense(space.decompose(toy.start)))[1] / 2


@pytest.mark.parametrize("kind", OPTIMIZERS.values())
def test_converging_below_the_rank_grows_it_and_goes_on(noisy_toy, kind):
    space = noisy_toy.space("mfra", start_rank=1, increment=1, interval=1000)
    outcome = fit(kind(tolerance=1, window=2), noisy_toy, space, max_iter=100)
    assert (rank(outcome.points), outcome.iterations, outcome.stop) == (4, 8, Stop.CONVERGED)


@every_optimizer
def test_a_point_of_the_final_rank_is_simply_continued(toy, optimizer):
    start = toy.space("mf").decompose(toy.start)
    plain, growing = (run(optimizer, toy, toy.space(method), start, max_iter=4) for method in ("mf", "mfra"))
    assert growing.history == plain.history


def test_levenberg_marquardt_wastes_no_call(toy):
    fit(LevenbergMarquardt(), toy, toy.space("tf"), max_iter=3)
    assert toy.calls == {"gauss_newton": 3, "solve_linear": 4}


def test_levenberg_marquardt_without_linear_blocks_and_with_nothing_else(toy):
    toy.linear, toy.start = (), toy.solve_linear(toy.start)[0]
    toy.scales, toy.start["linear"] = np.sign(toy.scales), toy.start["linear"] * toy.scales
    assert fit(LevenbergMarquardt(), toy, toy.space("mf"), max_iter=30).loss < 1e-15
    toy.linear = ("radial", "linear")
    outcome = fit(LevenbergMarquardt(), toy, toy.space("dense"), max_iter=30)
    assert (outcome.stop, outcome.iterations) == (Stop.CONVERGED, 0)


def test_quasi_newton_solves_the_linear_block_periodically(toy):
    fit(BFGS(solve_every=4), toy, toy.space("r-mf"), max_iter=9)
    assert toy.calls["solve_linear"] == 3


@pytest.mark.parametrize("method", ["mf", "r-mf"])
def test_a_ruined_inverse_hessian_is_reset(toy, method):
    states = []
    fit(BFGS(), toy, toy.space(method), max_iter=3, callback=states.append)
    saved = states[-1].to_arrays()
    saved["bfgs_inverse_hessian"] = -saved["bfgs_inverse_hessian"]
    assert fit(BFGS(), toy, toy.space(method), max_iter=100, resume=saved).loss < 1e-12


@every_optimizer
@pytest.mark.parametrize("method", ["mf", "r-mf"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_non_finite_trial_is_only_rejected(toy, optimizer, method, bad):
    honest, remaining = toy.loss, []
    toy.loss = lambda arrays: remaining.pop() if remaining else honest(arrays)

    def spoil_the_next_trials(state):
        if state.iteration == 1:
            remaining.extend([bad, bad])

    outcome = fit(optimizer, toy, toy.space(method), max_iter=5, callback=spoil_the_next_trials)
    assert not remaining
    assert outcome.iterations == 5
    assert 0 < outcome.loss < outcome.history[1]


@every_optimizer
def test_a_non_finite_accepted_point_fails_the_fit(toy, optimizer):
    def spoil_the_gradient(state):
        toy.jacobian = lambda arrays: np.full((300, 77), np.nan)

    with pytest.raises(FitError, match="gradient is not finite"):
        fit(optimizer, toy, toy.space("r-mf"), max_iter=5, callback=spoil_the_gradient)
    toy.loss = lambda arrays: np.nan
    with pytest.raises(FitError, match="loss is not finite"):
        fit(optimizer, toy, toy.space("r-mf"), max_iter=5)


def test_bad_settings_are_refused(toy):
    with pytest.raises(InputError, match="max_iter is -1"):
        fit(BFGS(), toy, toy.space("mf"), max_iter=-1)
    with pytest.raises(InputError, match="tolerance is nan"):
        LBFGS(tolerance=np.nan)
    space = Space({"radial": (3, 3, 2, 4), "linear": (5,)}, {"linear": Skeleton(1, folding=(5, 1))})
    with pytest.raises(InputError, match="must be a dense block"):
        fit(BFGS(), toy, space, max_iter=1)
