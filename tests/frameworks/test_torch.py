import copy
import io
from dataclasses import replace

import numpy as np
import pytest

import tnmlip
from tnmlip.lowrank import (
    CP,
    AugmentedSkeleton,
    Dense,
    FixedRank,
    FixedTTRank,
    Skeleton,
    TensorTrain,
    Tucker,
)
from tnmlip.testing import check_gradient

torch = pytest.importorskip("torch")
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn  # noqa: E402

from tnmlip.torch import RiemannianAdam, adapt, augment, compress, factorize, unfactorize  # noqa: E402

torch.set_num_threads(1)
SHAPE = (4, 4, 3, 5)


class Probe(torch.nn.Module):
    """Linear measurements of a tensor."""

    def __init__(self, start, dtype=torch.float32):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(start, dtype=dtype))

    def forward(self, batch):
        return batch @ self.weight.reshape(-1)


def planted(kind):
    rng = np.random.default_rng(0)
    whole = Skeleton(4) if isinstance(kind, AugmentedSkeleton) else kind
    truth = whole.to_dense(whole.decompose(rng.normal(size=SHAPE)))
    return truth / np.linalg.norm(truth) * 10, rng


def train(module, truth, optimizer, steps, schedule=None):
    generator, target = torch.Generator().manual_seed(0), torch.tensor(truth).float().reshape(-1)
    for _ in range(steps):
        batch = torch.randn(32, truth.size, generator=generator)
        optimizer.zero_grad()
        (module(batch) - batch @ target).square().mean().backward()
        optimizer.step()
        if schedule:
            schedule.step()


def test_a_planted_tensor_is_learned_from_single_precision_minibatches(kind):
    """Training keeps a sparse pattern, so such formats begin near enough to find it. Others begin at noise."""
    truth, rng = planted(kind)
    start = 0.3 * rng.normal(size=SHAPE) + truth * (kind.pattern_bytes(SHAPE) > 0)
    module = factorize(Probe(start), "weight", kind)
    optimizer = RiemannianAdam(module.parameters(), lr=0.05)
    train(module, truth, optimizer, 1200, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.996))
    assert module.weight.dtype == torch.float32
    assert np.linalg.norm(module.weight.detach().numpy() - truth) < 1e-4 * np.linalg.norm(truth)


def test_an_update_starts_at_zero_learns_a_planted_change_and_is_merged(kind):
    """A sparse update has the places of the tensor's largest entries, so the change is planted there."""
    change, rng = planted(kind)
    start = 0.3 * rng.normal(size=SHAPE) + 10 * change * (kind.pattern_bytes(SHAPE) > 0)
    original = Probe(start).requires_grad_(False)
    module = adapt(copy.deepcopy(original), "weight", growing_soon(kind))
    assert torch.equal(module.weight, original.weight)
    assert sum(each.numel() for each in module.parameters() if each.requires_grad) == kind.stored(SHAPE)
    train(module, start + change, RiemannianAdam(module.parameters(), lr=0.05), 300)
    tuned = module.weight.detach()
    assert np.linalg.norm(tuned.numpy() - start - change) < 0.05 * np.linalg.norm(change)
    assert torch.equal(module.state_dict()["parametrizations.weight.0.base"], original.weight)
    assert torch.equal(unfactorize(module).state_dict().pop("weight"), tuned)
    assert not module.weight.requires_grad


def test_a_tensor_of_zeros_can_be_adapted_and_assigning_starts_again(kind):
    truth, _ = planted(kind)
    module = adapt(Probe(0 * truth), "weight", kind)
    train(module, truth, torch.optim.SGD(module.parameters(), lr=0.01), 2)
    assert module.weight.abs().max() > 0
    module.weight = (assigned := torch.tensor(truth + 1).float())
    assert torch.equal(module.weight, assigned)


@pytest.mark.parametrize("way", [factorize, adapt])
def test_saved_states_resume_exactly(kind, way):
    truth, rng = planted(kind)
    modules = [way(Probe(rng.normal(size=SHAPE)), "weight", kind) for _ in range(2)]
    optimizers = [RiemannianAdam(each.parameters(), lr=0.01) for each in modules]
    train(modules[0], truth, optimizers[0], 50)
    torch.save([modules[0].state_dict(), optimizers[0].state_dict()], file := io.BytesIO())
    file.seek(0)
    for owner, state in zip((modules[1], optimizers[1]), torch.load(file, weights_only=True), strict=True):
        owner.load_state_dict(state)
    for module, optimizer in zip(modules, optimizers, strict=True):
        train(module, truth, optimizer, 3)
    assert torch.equal(modules[0].weight, modules[1].weight)


def test_folding_back_gives_the_hosts_own_state_and_spares_copies(kind):
    module = factorize(Probe(planted(kind)[0]), "weight", kind)
    folded = unfactorize(copy.deepcopy(module))
    assert list(folded.state_dict()) == ["weight"]
    assert isinstance(folded.weight, torch.nn.Parameter)
    assert torch.equal(folded.weight, module.weight)


def growing_soon(kind):
    return replace(kind, interval=2) if isinstance(kind, AugmentedSkeleton) else kind


def averaged_error(kind, truth):
    """The distances from the truth of the last weights, and of their moving average, under noisy labels."""
    module, generator = factorize(Probe(truth), "weight", kind), torch.Generator().manual_seed(0)
    optimizer, target = RiemannianAdam(module.parameters(), lr=0.02), torch.tensor(truth).float()
    average = AveragedModel(module, multi_avg_fn=get_ema_multi_avg_fn(0.97))
    for _ in range(150):
        batch = torch.randn(32, truth.size + 1, generator=generator)
        optimizer.zero_grad()
        (module(batch[:, 1:]) - batch[:, 1:] @ target.reshape(-1) - batch[:, 0]).square().mean().backward()
        optimizer.step()
        average.update_parameters(module)
    return [(each.weight - target).norm().item() for each in (module, average.module)]


def test_averaged_weights_are_better_than_the_last(kind):
    truth, _ = planted(kind)
    last, averaged = averaged_error(growing_soon(kind), truth)
    assert averaged < 0.8 * last


@pytest.mark.parametrize(
    ("kind", "needed"), [(FixedRank(4), FixedRank(1)), (FixedTTRank((3, 4, 3)), FixedTTRank(1))], ids=str
)
def test_averaging_also_works_with_more_rank_than_the_data_needs(kind, needed):
    truth, _ = planted(needed)
    last, averaged = averaged_error(kind, truth)
    assert averaged < 0.8 * last


ADAM_OPTIONS = [
    {},
    {"maximize": True},
    {"amsgrad": True, "betas": (0.9, 0.5)},
    {"decoupled_weight_decay": True, "foreach": True},
]


@pytest.mark.parametrize("options", ADAM_OPTIONS, ids=str)
def test_on_plain_parameters_it_is_adam(options):
    truth, rng = planted(Dense())
    start = rng.normal(size=SHAPE)
    ours, theirs = Probe(start), Probe(start)
    train(ours, truth, RiemannianAdam(ours.parameters(), lr=0.01, weight_decay=0.1, **options), 20)
    train(theirs, truth, torch.optim.Adam(theirs.parameters(), lr=0.01, weight_decay=0.1, **options), 20)
    torch.testing.assert_close(ours.weight, theirs.weight)


@pytest.mark.parametrize("options", ADAM_OPTIONS, ids=str)
@pytest.mark.parametrize("kind", [FixedRank(15), FixedTTRank((4, 15, 5))], ids=str)
def test_on_a_manifold_of_full_rank_it_is_adam_too(kind, options):
    truth, rng = planted(Dense())
    start = rng.normal(size=SHAPE)
    ours, theirs = factorize(Probe(start), "weight", kind), Probe(start)
    for module, optimizer in ((ours, RiemannianAdam), (theirs, torch.optim.Adam)):
        group = {"params": module.parameters(), "weight_decay": 0.1, **options}
        train(module, truth, optimizer([group], lr=0.01), 10)
    torch.testing.assert_close(ours.weight, theirs.weight, atol=1e-4, rtol=0)


def test_complex_parameters_move_as_under_adam():
    ours, theirs = (torch.tensor([1 + 2j, -3j], requires_grad=True) for _ in range(2))
    for value, optimizer in ((ours, RiemannianAdam([ours])), (theirs, torch.optim.Adam([theirs]))):
        (value - 1j).abs().sum().backward()
        optimizer.step()
    torch.testing.assert_close(ours, theirs)


def test_the_options_that_it_cannot_honour_are_refused():
    parameters = [torch.zeros(2, requires_grad=True)]
    with pytest.raises(tnmlip.InputError, match="cannot be differentiable"):
        RiemannianAdam(parameters, differentiable=True)
    with pytest.raises(tnmlip.InputError, match="cannot be capturable"):
        RiemannianAdam([{"params": parameters, "capturable": True}])


def test_a_rank_grows_under_any_optimiser_without_a_jump():
    truth, rng = planted(kind := AugmentedSkeleton(4, start_rank=2))
    module = factorize(Probe(rng.normal(size=SHAPE)), "weight", kind)
    optimizer, ranks = torch.optim.SGD(module.parameters(), lr=0.002), []
    for _ in range(2):
        train(module, truth, optimizer, 20)
        before = module.weight.detach()
        ranks.append(
            (int(np.sum(kind.singular_values(before.numpy().astype(float))[0] > 1e-4)), augment(module))
        )
        torch.testing.assert_close(module.weight, before)
    assert ranks == [(2, True), (4, False)]


@pytest.mark.parametrize("kind", [Skeleton(3), FixedTTRank((3, 3, 3)), CP(4)], ids=str)
def test_compression_in_the_metric_beats_the_plain_decomposition(kind):
    rng = np.random.default_rng(0)
    dense = Probe(rng.normal(size=SHAPE))
    scales = np.tile(0.2 ** np.arange(5), 48) * np.repeat(0.3 ** np.arange(4), 60)
    batches = [torch.tensor(scales * rng.normal(size=(200, 240))).float() for _ in range(3)]
    plain, ours = factorize(copy.deepcopy(dense), "weight", kind), copy.deepcopy(dense)
    compress(ours, {"weight": kind}, ours, batches[:2])
    plain_error, error = ((each(batches[2]) - dense(batches[2])).norm() for each in (plain, ours))
    assert error < plain_error / 2


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("wieght", CP(2), "it has weight"),
        ("weight", Skeleton(99), "weight: .*attainable"),
        ("weight", "tt", "no format"),
    ],
)
def test_bad_arguments_leave_the_module_alone(name, kind, message):
    module = Probe(np.ones(SHAPE))
    with pytest.raises(tnmlip.InputError, match=message):
        factorize(module, name, kind)
    assert list(module.state_dict()) == ["weight"]


@pytest.mark.parametrize("kind", [Skeleton(2), TensorTrain((2, 3, 2)), Tucker((2, 2, 2, 3)), CP(2)], ids=str)
@pytest.mark.parametrize("backend", ["numpy", "pytorch", "jax"])
def test_tensorly_conversions_work_under_its_backends(kind, backend):
    import tensorly

    pytest.importorskip({"pytorch": "torch"}.get(backend, backend))
    truth, _ = planted(kind)
    with tensorly.backend_context(backend):
        converted = kind.to_tensorly(kind.decompose(truth))
        theirs = tensorly.to_numpy(converted.to_tensor())
        back = kind.to_dense(kind.from_tensorly(converted, SHAPE))
    np.testing.assert_allclose(theirs.reshape(SHAPE), truth, atol=1e-4)
    np.testing.assert_allclose(back, truth, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("factor", [1.0, 1.02])
def test_check_gradient_finds_a_slip_of_two_percent(dtype, factor):
    def f(arrays):
        loss = torch.tanh(arrays["x"]).square().sum()
        return loss, {"x": factor * torch.autograd.grad(loss, arrays["x"])[0]}

    start = torch.linspace(-1, 2, 12, dtype=dtype).reshape(3, 4).requires_grad_()
    assert bool(check_gradient(f, {"x": start})) == (factor == 1)
