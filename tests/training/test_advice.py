import pytest

import tnmlip
from tnmlip.model import Errors
from tnmlip.optimize import Stop
from tnmlip.training.advice import advise

TRAIN = Errors(1.0, 0.01, 0.1, None)
FLAT, FALLING = ([[n, 1.0, 2 * rate**n] for n in range(20)] for rate in (0.9999, 0.9))


@pytest.mark.parametrize(
    ("stop", "valid", "curve", "expected"),
    [
        (Stop.CONVERGED, Errors(5.0, 0.03, 0.2, None), FLAT, "5.0 times the training loss"),
        (Stop.MAX_ITER, Errors(5.0, 0.03, 0.2, None), FALLING, "Add frames"),
        (Stop.CONVERGED, Errors(5.0, 0.01, 0.1, None), FLAT, "larger model"),  # only its cells are larger
        (Stop.MAX_ITER, TRAIN, FALLING, "--max-iter"),
        (Stop.MAX_ITER, TRAIN, FLAT, "larger model"),
        (Stop.CONVERGED, None, FLAT, "--valid 0.1"),
        (Stop.INTERRUPTED, TRAIN, FLAT, "resume"),
    ],
)
def test_advice_follows_the_evidence(stop, valid, curve, expected):
    assert expected in advise(stop, TRAIN, valid, curve, has_prior=True)


def test_an_mtp_that_its_size_limits_is_pointed_to_an_etn():
    def advice(valid, is_mtp):
        return advise(Stop.CONVERGED, TRAIN, valid, FLAT, has_prior=True, is_mtp=is_mtp)

    assert "the default ETN" in advice(TRAIN, True)
    assert "ETN" not in advice(TRAIN, False) + advice(Errors(5.0, 0.03, 0.2, None), True)


@pytest.mark.parametrize("optimizer", [None, "bfgs"])
def test_a_fit_that_is_interrupted_in_a_search_names_its_own_optimiser(alloys, optimizer):
    result = tnmlip.fit(alloys, level=8, optimizer=optimizer, callback=lambda step: True, untested=True)
    assert result.optimizer == (optimizer or "lm")
