import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from tnmlip.testing import check_gradient
from tnmlip.testing.strategies import seeds


@settings(suppress_health_check=[HealthCheck.nested_given, HealthCheck.too_slow])  # it searches too
@given(
    shape=array_shapes(max_dims=3, max_side=4),
    dtype=st.sampled_from([np.float32, np.float64]),
    unit=st.sampled_from([1e-3, 1.0, 1e3]),
    factor=st.sampled_from([1.0, 1.0, 1.1, 0.0, -1.0]),
    seed=seeds(),
)
def test_it_passes_a_true_gradient_and_no_other_in_any_shape_unit_and_precision(
    shape, dtype, unit, factor, seed
):
    start, weights = np.random.default_rng(seed).uniform(0.5, 1.5, (2, *shape)).astype(dtype)

    def f(arrays):
        terms = np.exp(weights * arrays["x"] / unit)
        return terms.sum(), {"x": factor * weights * terms / unit}

    assert bool(check_gradient(f, {"x": unit * start}, max_examples=3)) == (factor == 1)
