import json
import subprocess
import sys

import numpy as np
import pytest

import tnmlip
from tnmlip import InputError
from tnmlip.lowrank import FixedRank, Tucker
from tnmlip.lowrank.methods import METHODS
from tnmlip.optimize import LevenbergMarquardt, Stop

COMPLETION = """
import json, sys
import numpy as np
import tnmlip
from tnmlip.lowrank.methods import make

random = np.random.default_rng(0)
shape, errors = (6, 5, 5, 6), {}
seen = random.permutation(900).reshape(shape) < 450
ranks = {"mf": 3, "mfra": 3, "r-mf": 3, "tf": (2, 3, 2), "r-tf": (2, 3, 2), "tucker": 2, "cp": 2}
for method, rank in ranks.items():
    block = make(method, rank)
    planted = block.storage.to_dense(block.storage.decompose(random.normal(size=shape)))

    def misfit(arrays):
        residual = seen * (arrays["c"] - planted)
        return np.sum(residual**2), {"c": 2 * residual}

    for optimizer in ("bfgs", "lbfgs"):
        options = {"optimizer": optimizer, "callback": lambda state: state.loss < 1e-23}
        result = tnmlip.minimize(misfit, {"c": seen * planted}, {"c": block}, **options)
        errors[f"{method} {optimizer}"] = np.linalg.norm(result.arrays["c"] - planted)
print(json.dumps({"errors": errors, "imported": sorted({"ase", "numba", "llvmlite"} & set(sys.modules))}))
"""


def test_a_planted_tensor_is_recovered_from_half_its_entries_without_any_chemistry():
    report = json.loads(subprocess.check_output([sys.executable, "-W", "error", "-c", COMPLETION]))
    assert report["imported"] == []
    assert {name.split()[0] for name in report["errors"]} == METHODS.keys() - {"dense", "sparse"}
    assert max(report["errors"].values()) < 1e-10, report["errors"]


def rosenbrock(arrays):
    x, y = arrays["x"], arrays["y"]
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2, {
        "x": 2 * (x - 1) - 400 * x * (y - x**2),
        "y": 200 * (y - x**2),
    }


@pytest.mark.parametrize("optimizer", ["bfgs", "lbfgs"])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_rosenbrocks_valley_in_any_unit(optimizer, scale):
    def scaled(arrays):
        loss, gradients = rosenbrock(arrays)
        return scale * loss, {name: scale * gradient for name, gradient in gradients.items()}

    result = tnmlip.minimize(scaled, {"x": -1.2, "y": 1}, {}, optimizer=optimizer, max_iter=100)
    assert (result.arrays["x"], result.arrays["y"]) == pytest.approx((1, 1), abs=1e-7)


def test_several_blocks_with_their_own_foldings_and_a_careless_function():
    random = np.random.default_rng(0)
    formats = {"a": FixedRank(2, folding=(4, 6)), "b": Tucker(2, folding=(3, 3, 3))}
    targets = {"a": random.normal(size=24), "b": random.normal(size=(9, 3)), "c": random.normal(size=2)}
    targets |= {name: block.to_dense(block.decompose(targets[name])) for name, block in formats.items()}
    start = {name: target + 0.3 * random.normal(size=target.shape) for name, target in targets.items()}
    before = {name: array.copy() for name, array in start.items()}

    def distance(arrays):
        for name in arrays:
            arrays[name] -= targets[name]
        return sum(np.sum(array**2) for array in arrays.values()) / 2, arrays

    result = tnmlip.minimize(distance, start, formats)
    for name, target in targets.items():
        np.testing.assert_allclose(result.arrays[name], target, atol=1e-9)
    np.testing.assert_equal(start, before)


@pytest.mark.parametrize(("size", "memory"), [(1000, "bfgs_inverse_hessian"), (1001, "lbfgs_pairs")])
def test_a_large_problem_gets_no_dense_matrix(size, memory):
    states = []
    result = tnmlip.minimize(lambda arrays: (0.0, arrays), {"x": np.zeros(size)}, {}, callback=states.append)
    assert memory in states[0].to_arrays()
    assert result.stop is Stop.CONVERGED


def test_a_wrong_gradient_stalls_and_says_so():
    result = tnmlip.minimize(lambda arrays: (arrays["x"] ** 2, {"x": -arrays["x"]}), {"x": 1.0}, {})
    assert (result.stop, result.loss) == (Stop.STALLED, 1.0)
    assert "gradient" in result.stop.advice


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (1.0, "must return a pair"),
        ((np.ones(2), {"x": np.ones(2)}), "one real number"),
        ((1.0, np.ones(2)), "of type ndarray; give a dict"),
        ((1.0, {"y": np.ones(2)}), r"are named \['y'\]; they must be named \['x'\]"),
        (
            (1.0, {"x": np.ones((2, 1))}),
            r"shape \(2, 1\) for 'x'; it must be the block's dense shape, \(2,\)",
        ),
        ((1.0, {"x": np.ones(2, complex)}), "complex128 values for 'x'"),
    ],
)
def test_a_malformed_result_is_explained(returned, message):
    with pytest.raises(InputError, match=message):
        tnmlip.minimize(lambda arrays: returned, {"x": np.ones(2)}, {})


@pytest.mark.parametrize(
    ("x", "optimizer", "message"),
    [
        (np.nan, "auto", "'x' has non-finite entries"),
        (1.0, "lm", "choose from bfgs, lbfgs, auto"),
        (1.0, LevenbergMarquardt(), "needs a Gauss-Newton matrix"),
    ],
)
def test_bad_arguments_are_explained(x, optimizer, message):
    with pytest.raises(InputError, match=message):
        tnmlip.minimize(rosenbrock, {"x": x, "y": 1.0}, {}, optimizer=optimizer)
