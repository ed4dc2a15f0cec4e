import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tnmlip.optimize import LBFGS, Space
from tnmlip.optimize.bfgs import secant_update
from tnmlip.optimize.line_search import Line, Trial, double_or_halve, lowest, strong_wolfe

SPACE = Space({"t": (1,)}, {})
distances = st.floats(-8, 8).map(lambda exponent: 10**exponent)


class Valley:
    """(1 − t/m)² + (1 − t/m)⁴, lowest at t = m."""

    def __init__(self, minimum):
        self.minimum = minimum

    def loss(self, arrays):
        return self.loss_and_gradient(arrays)[0]

    def loss_and_gradient(self, arrays):
        gap = 1 - arrays["t"] / self.minimum
        return (gap**2 + gap**4).item(), {"t": -(2 * gap + 4 * gap**3) / self.minimum}

    def line(self):
        slope = -6 / self.minimum
        origin = Trial(0.0, SPACE.decompose({"t": np.zeros(1)}), 2.0, np.array([slope]), slope)
        return Line(self, SPACE, origin, np.ones(1))


@given(distances)
def test_strong_wolfe_meets_both_conditions_at_any_scale(minimum):
    line = Valley(minimum).line()
    trial = strong_wolfe(line, 1.0, decrease=0.1, curvature=0.1)
    assert trial.loss <= line.origin.loss + 0.1 * trial.length * line.origin.slope
    assert abs(trial.slope) <= 0.1 * abs(line.origin.slope)


@given(distances)
def test_the_papers_search_ends_on_the_last_power_of_two_that_is_enough(minimum):
    line = Valley(minimum).line()
    length = double_or_halve(line, 0.25).length
    assert np.log2(length).is_integer()
    assert line.loss(length) - 2 < 0.25 * length * line.origin.slope
    assert line.loss(2 * length) - 2 >= 0.25 * 2 * length * line.origin.slope


@given(distances)
def test_lowest_finds_the_vertex_of_a_parabola(minimum):
    found = lowest(lambda t: (1 - t / minimum) ** 2, 1.0, -2 / minimum, minimum**0.5)
    assert found == pytest.approx(minimum, rel=0.06)


def test_every_search_gives_up_on_a_line_that_only_rises():
    line = Line(Valley(1.0), SPACE, Valley(1.0).line().origin, -np.ones(1))
    assert strong_wolfe(line, 1.0, decrease=0.1, curvature=0.5) is None
    assert double_or_halve(line, 1e-3) is None
    assert lowest(line.loss, 2.0, -6.0, 1.0) == 0


def test_the_two_loop_recursion_is_the_dense_update():
    random = np.random.default_rng(0)
    steps, gradient = random.normal(size=(4, 6)), random.normal(size=6)
    changes = steps * random.uniform(1, 9, size=6)
    inverse = np.eye(6) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps, changes, strict=True):
        inverse = secant_update(inverse, step, change)
    found = LBFGS()._multiply({"pairs": np.stack([steps, changes], axis=1)}, gradient)
    np.testing.assert_allclose(found, inverse @ gradient)
