"""The check passes every format, and catches planted faults."""

import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st

from tnmlip import InputError
from tnmlip.lowrank import AugmentedSkeleton, FixedRank, FixedTTRank, Skeleton, TensorTrain
from tnmlip.lowrank.base import join, shapes_of, split, stack_shape
from tnmlip.lowrank.methods import METHODS
from tnmlip.optimize import bfgs
from tnmlip.testing import check_parametrization
from tnmlip.testing.verdict import Property, judge, require, require_close


def failed(verdict):
    return {finding.name for finding in verdict.failures}


@pytest.mark.parametrize("method", METHODS)
def test_every_format_passes(method):
    assert check_parametrization(METHODS[method], max_examples=10)


@pytest.mark.parametrize(
    ("parametrization", "shape"),
    [
        (FixedTTRank((4, 8, 4)), (4, 4, 4, 8)),
        (TensorTrain(2, folding=(2, 2, 2, 2, 2)), (4, 8)),
        (AugmentedSkeleton(6, start_rank=1, increment=2), None),
    ],
    ids=str,
)
def test_a_single_format_passes(parametrization, shape):
    assert check_parametrization(parametrization, shape, max_examples=3)


class TransposedCoreGradient(TensorTrain):
    def pull_back(self, point, gradient):
        first, second, *others = split(super().pull_back(point, gradient), shapes_of(point.factors))
        return join([first, second.swapaxes(-1, -3), *others], stack_shape(gradient, point.shape))


def test_a_transposed_core_gradient_is_caught_and_shrunk():
    verdict = check_parametrization(TransposedCoreGradient(2), max_examples=10)
    assert not verdict
    assert failed(verdict) == {
        "the pull-back agrees with finite differences",
        "the pull-back is the adjoint of the differential",
        "results by entries are those by the dense tensor",
    }
    case = verdict.failures[0].counterexample
    assert (case.shape, case.seed) == ((2, 2), 0)
    assert "FAIL  the pull-back agrees with finite differences" in str(verdict)
    assert "shape=(2, 2), seed=0" in str(verdict)


def test_the_update_as_the_paper_prints_it_is_caught(monkeypatch):
    def printed(inverse, s, y):
        curvature = y @ s
        return (
            inverse
            - np.outer(s, y @ inverse) / curvature
            - np.outer(inverse @ y, s) / curvature
            + np.outer(s, s) * (y @ inverse @ y) / curvature**2
            + np.eye(len(s)) * (s @ s) / curvature
        )

    monkeypatch.setattr(bfgs, "secant_update", printed)
    verdict = check_parametrization(FixedRank(2), (4, 5), max_examples=3)
    assert failed(verdict) == {"the BFGS update meets the secant condition"}


class TransportAsItsOwnInverse(FixedRank):
    def inverse_transport(self, point, target, tangent):
        return self.transport(target, point, tangent)


class ShortRetraction(FixedRank):
    def retraction(self, point, tangent):
        return super().retraction(point, 0.999 * tangent)


class StretchedBasis(FixedRank):
    def pull_back(self, point, gradient):
        return 2 * super().pull_back(point, gradient)


class MixedUpStack(Skeleton):
    def differential(self, point, tangent):
        return super().differential(point, tangent[::-1] if tangent.ndim > 1 else tangent)


class ColumnMajorFolding(Skeleton):
    def decompose(self, dense):
        return super().decompose(dense.ravel(order="F").reshape(dense.shape))


class Miscounted(Skeleton):
    def free(self, shape):
        return self.stored(shape) + 1


class ForgetsRepeatedEntries(Skeleton):
    def pull_back_entries(self, point, entries, gradient):
        whole = np.zeros((*gradient.shape[:-1], *point.shape))
        whole[..., *entries.indices.T] = gradient
        return self.pull_back(point, whole)


class EntriesInSortedOrder(Skeleton):
    def to_entries(self, point, entries):
        return self.to_dense(point).ravel()[np.sort(entries.flat)]


class CarelessAugmentation(AugmentedSkeleton):
    def augment(self, point, gradient, step):
        return super().augment(point, gradient, step + 10)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (TransportAsItsOwnInverse, "inverse transport inverts transport"),
        (ShortRetraction, "retraction is first-order exact and keeps the rank"),
        (StretchedBasis, "projection is idempotent and self-adjoint"),
        (MixedUpStack, "a stack gives what its members give"),
        (ColumnMajorFolding, "folding, decomposing and storing round-trip"),
        (ForgetsRepeatedEntries, "results by entries are those by the dense tensor"),
        (EntriesInSortedOrder, "results by entries are those by the dense tensor"),
        (Miscounted, "the counts match the factors"),
        (CarelessAugmentation, "augmentation never raises the loss"),
    ],
)
def test_each_property_catches_its_fault(kind, name):
    assert name in failed(check_parametrization(kind(3), (5, 6), max_examples=2))


def test_a_check_that_cannot_run_is_refused():
    with pytest.raises(InputError, match="largest attainable is 3"):
        check_parametrization(Skeleton(4), (3, 5))
    with pytest.raises(InputError, match="pass the shape"):
        check_parametrization(Skeleton(100))
    with pytest.raises(InputError, match="at least 1"):
        check_parametrization(Skeleton, max_examples=0)


def test_the_runner_reports_crashes_and_vacuous_properties_and_prints_nothing(capsys):
    numbers = st.integers(0, 1000)
    properties = [
        Property("true", numbers, lambda n: require(n >= 0, "negative")),
        Property("false", numbers, lambda n: require(n < 7, "too large")),
        Property("crashes", numbers, lambda n: 1 / n),
        Property("vacuous", st.booleans(), lambda _: assume(False)),
        Property("not a number", numbers, lambda n: require_close("it", np.nan, 1.0, 1e-3)),
    ]
    true, false, crashes, vacuous, nan = judge("numbers", properties, max_examples=20, seed=0).findings
    assert true.passed
    assert (false.failure, false.counterexample) == ("too large", 7)
    assert crashes.failure.startswith("ZeroDivisionError")
    assert "nothing was checked" in vacuous.failure
    assert not nan.passed
    assert capsys.readouterr() == ("", "")
