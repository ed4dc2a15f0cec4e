"""Factorized parameters in modules that are shared, frozen, copied or compiled."""

import copy

import pytest

import tnmlip
from tnmlip.lowrank import CP, Dense, FixedRank, Skeleton

torch = pytest.importorskip("torch")
from tnmlip.torch import compress, factorize, unfactorize  # noqa: E402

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
@pytest.mark.parametrize("way", ["factorize", "compress"])
def test_a_shared_weight_stays_shared(names, way):
    module, batch = tied(), torch.randn(8, 6)
    if way == "compress":
        compress(module, dict.fromkeys(names, Skeleton(2)), module, [batch])
    else:
        for name in names:
            factorize(module, name, Skeleton(2))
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
