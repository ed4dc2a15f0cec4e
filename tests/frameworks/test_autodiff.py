"""Multiplying factors out, under PyTorch's and JAX's differentiation."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from tnmlip.lowrank import CP, FixedRank, FixedTTRank, Network, Skeleton, Sparse, Sum, TensorTrain, Tucker
from tnmlip.testing.strategies import cases

FLAT = [Skeleton, TensorTrain, Tucker, CP, Network, Sparse, Sum]


def by_torch(kind, point, cotangent):
    torch = pytest.importorskip("torch")
    factors = tuple(torch.tensor(each, requires_grad=True) for each in point.factors)
    dense = kind.to_dense(replace(point, factors=factors))
    return [each.numpy() for each in torch.autograd.grad(dense, factors, torch.tensor(cotangent))]


def by_jax(kind, point, cotangent):
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        gradient = jax.grad(
            lambda factors: (kind.to_dense(replace(point, factors=factors)) * cotangent).sum()
        )
        return [np.asarray(each) for each in jax.jit(gradient)(point.factors)]


@pytest.mark.parametrize("autodiff", [by_torch, by_jax])
@pytest.mark.parametrize("family", [*FLAT, FixedRank, FixedTTRank])
def test_pull_backs_agree_with_autodiff(autodiff, family):
    @settings(max_examples=8)
    @given(cases([family]))
    def check(case):
        kind, (point, rng) = case.parametrization, case.draw()
        cotangent = rng.normal(size=point.shape)
        found = autodiff(kind, point, cotangent)
        found = np.concatenate(found, axis=None) if kind.is_flat else kind.from_factor_gradients(point, found)
        expected = kind.pull_back(point, cotangent)
        np.testing.assert_allclose(found, expected, atol=1e-7 * (1 + np.abs(expected).max(initial=0)))

    check()


def test_flat_formats_learn_a_planted_tensor_under_jit(flat_kind):
    jax = pytest.importorskip("jax")
    from jax.example_libraries.optimizers import adam

    kind, rng, shape = flat_kind, np.random.default_rng(0), (4, 4, 3, 5)
    truth = kind.to_dense(kind.decompose(rng.normal(size=shape)))
    truth *= 10 / np.linalg.norm(truth)
    start = kind.decompose(0.3 * rng.normal(size=shape) + truth * (kind.pattern_bytes(shape) > 0))
    init, update, factors_of = adam(lambda step: 0.05 * 0.996**step)

    def loss(factors, batch):
        return ((batch @ (kind.to_dense(replace(start, factors=factors)) - truth).ravel()) ** 2).mean()

    @jax.jit
    def step(number, state):
        batch = jax.random.normal(jax.random.key(number), (32, truth.size))
        return update(number, jax.grad(loss)(factors_of(state), batch), state)

    state = jax.lax.fori_loop(0, 1200, step, init(tuple(map(jax.numpy.float32, start.factors))))
    found = kind.to_dense(replace(start, factors=factors_of(state)))
    assert found.dtype == np.float32
    assert np.linalg.norm(found - truth) < 1e-4 * np.linalg.norm(truth)


def test_no_command_needs_or_imports_either(tmp_path, alloys):
    import tnmlip

    tnmlip.write(tmp_path / "a.xyz", alloys[:6])
    code = """
import importlib, sys
class Absent:
    def find_spec(self, name, *_):
        assert name.partition(".")[0] not in ("torch", "jax"), name
sys.meta_path.insert(0, Absent())
from tnmlip.cli import COMMANDS, main
for name in COMMANDS:
    importlib.import_module(f"tnmlip.cli.{name}")
assert main("fit a.xyz -o a.tnmlip --level 8 --method tucker --rank 2 --max-iter 1".split()) == 0
assert main("check mtp --level 4 --max-examples 1".split()) == 0
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
