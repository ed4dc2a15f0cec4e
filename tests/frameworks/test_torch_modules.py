"""Factorized parameters in modules that are shared, frozen, copied or compiled."""

import copy
import io
from dataclasses import replace

import pytest

import tnmlip
from tnmlip.lowrank import CP, AugmentedSkeleton, Dense, FixedRank, Skeleton, Sparse, Sum, Tucker

torch = pytest.importorskip("torch")
from tnmlip.torch import RiemannianAdam, adapt, augment, compress, factorize, unfactorize  # noqa: E402

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def tied():
    """Three layers with one weight. The first and the last are even one module."""
    first, second = torch.nn.Linear(6, 6), torch.nn.Linear(6, 6)
    second.weight = first.weight
    return torch.nn.Sequential(first, second, first)


@pytest.mark.parametrize("names", [["0.weight"], ["2.weight"], ["0.weight", "1.weight"]], ids=str)
@pytest.mark.parametrize("way", [factorize, adapt, compress])
def test_a_shared_weight_stays_shared(names, way):
    module, batch = tied(), torch.randn(8, 6)
    if way is compress:
        compress(module, dict.fromkeys(names, Skeleton(2)), module, [batch])
    else:
        for name in names:
            way(module, name, Skeleton(2))
    module = copy.deepcopy(module)
    assert sum(each.numel() for each in module.parameters()) == 2 * 12 + 2 * 6
    module(batch).square().sum().backward()
    torch.optim.SGD(module.parameters(), lr=0.1).step()
    assert torch.equal(module[0].weight, module[1].weight)
    before = module(batch)
    unfactorize(module, names[0])
    assert module[0].weight is module[1].weight
    assert module.state_dict().keys() == tied().state_dict().keys()
    assert torch.equal(module(batch), before)


def test_a_shared_weight_cannot_have_two_formats():
    module = tied()
    with pytest.raises(tnmlip.InputError, match="one shared parameter"):
        compress(module, {"0.weight": Skeleton(2), "1.weight": CP(2)}, module, [torch.randn(8, 6)])
    with pytest.raises(tnmlip.InputError, match="factorized already"):
        factorize(factorize(module, "0.weight", Skeleton(2)), "1.weight", CP(2))


@pytest.mark.parametrize(("before", "after"), [(False, None), (True, False), (True, None), (False, True)])
def test_a_parameter_comes_back_as_one_and_as_frozen_as_it_is(before, after):
    layer = factorize(torch.nn.Linear(6, 6).requires_grad_(before), "weight", FixedRank(2))
    if after is not None:
        layer.requires_grad_(after)
    with torch.no_grad():
        unfactorize(layer)
    assert dict(layer.named_parameters())["weight"].requires_grad == (before if after is None else after)
    assert not list(layer.buffers())


def test_factorizing_a_copy_further_spares_the_original():
    layer = factorize(torch.nn.Linear(6, 6), "weight", Skeleton(2))
    factorize(copy.deepcopy(layer), "bias", Dense())
    assert "bias" not in vars(type(layer))
    assert layer.bias is dict(layer.named_parameters())["bias"]


def convolution():
    """Its weight has the shape (4, 4, 3, 5)."""
    return torch.nn.Conv2d(4, 4, (3, 5), bias=False, dtype=torch.float64)


def trained(module, run, steps=5):
    optimizer, generator = RiemannianAdam(module.parameters(), lr=0.01), torch.Generator().manual_seed(0)
    for _ in range(steps):
        batches = torch.randn(2, 8, 4, 3, 5, generator=generator, dtype=torch.float64)
        optimizer.zero_grad()
        sum((run(batch) - batch[:, :, :1, :1]).square().mean() for batch in batches).backward()
        optimizer.step()
    return module.weight


def test_a_compiled_copy_trains_as_the_original_does(kind):
    """The copy never runs uncompiled, and the compiler must take the whole graph."""
    grows = isinstance(kind, AugmentedSkeleton)
    module = factorize(convolution(), "weight", replace(kind, interval=2) if grows else kind)
    twin = copy.deepcopy(module)
    torch.compiler.reset()
    compiled = torch.compile(twin, fullgraph=True, backend="aot_eager" if grows else "eager")
    torch.testing.assert_close(trained(twin, compiled), trained(module, module), atol=1e-6, rtol=0)
    assert not grows or torch.linalg.matrix_rank(twin.weight.reshape(16, 15)) == 4


def test_ranks_that_are_searched_for_can_be_compiled_too():
    module, batch = convolution(), torch.randn(8, 4, 3, 5, dtype=torch.float64)
    factorize(module, "weight", Sum(CP(keep=0.2), Sparse(keep=0.1)))
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(module, fullgraph=True, backend="eager")(batch), module(batch))


def test_a_rank_also_grows_from_gradients_that_are_asked_for_by_hand():
    layer = factorize(torch.nn.Linear(6, 6), "weight", AugmentedSkeleton(4))
    assert not augment(layer)
    torch.autograd.grad(layer(torch.randn(8, 6)).square().sum(), [*layer.parameters()])
    assert augment(layer)


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize("way", [factorize, adapt])
def test_a_whole_module_can_be_saved_and_scripted_after_unfactorize(way):
    layer, batch = way(torch.nn.Linear(6, 6), "weight", FixedRank(2)), torch.randn(8, 6)
    expected = layer(batch)
    with pytest.raises(RuntimeError, match="state_dict"):
        torch.save(layer, io.BytesIO())
    with pytest.raises(Exception, match="variable number of arguments"):
        torch.jit.script(layer)
    torch.save(unfactorize(layer), io.BytesIO())
    assert torch.equal(torch.jit.script(layer)(batch), expected)


def test_a_flat_weight_is_updated_in_the_shape_of_its_folding():
    layer = torch.nn.ParameterDict({"weight": (start := torch.randn(6 * 4 * 5)).clone()})
    adapt(layer, "weight", Tucker(rank=2, folding=(6, 4, 5)))
    (layer.weight * torch.randn(120)).sum().backward()
    torch.optim.SGD(layer.parameters(), lr=1).step()
    assert torch.linalg.matrix_rank((layer.weight - start).reshape(6, 20), rtol=1e-4) == 2
