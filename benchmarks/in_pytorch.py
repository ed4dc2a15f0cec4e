"""Compresses a foreign code, torchnep, without a change to its source: the table in docs/pytorch.md.

    pip install torchnep tensorly-torch
    python benchmarks/in_pytorch.py train|compress [--seeds 1 2 3]

torchnep is under the GPL, so only this script imports it.
"""

import argparse
import copy
import tempfile
from pathlib import Path

import numpy as np
import tltorch
import torch
from public_data import split
from torch.nn.utils import parametrize
from torchnep.data import parse_nep_in
from torchnep.model import NEPModel

import tnmlip.torch
from tnmlip.data import neighbour_list, type_table
from tnmlip.lowrank import CP, FixedTTRank, Skeleton, TensorTrain, Tucker

NAMES = "c_param_2", "c_param_3"
SETTINGS = "cutoff 5 4\nn_max 4 4\nbasis_size 8 8\nl_max 4 0 0\nneuron 30\n"
FRAMES_A_BATCH, FORCE_WEIGHT = 10, 0.3
RATE = 1e-2


def batches_of(data, offsets):
    """torchnep's arguments for each few frames, then the atoms of each frame, the energies and the forces."""
    table, batches = type_table(data.species), []
    for first in range(0, len(data), FRAMES_A_BATCH):
        frames = data[first : first + FRAMES_A_BATCH]
        sizes = np.array([len(frame) for frame in frames])
        lists = []
        for cutoff in (5.0, 4.0):
            pairs = [neighbour_list(frame, cutoff) for frame in frames]
            shifts = np.repeat(np.cumsum(sizes) - sizes, [len(each.centre) for each in pairs])
            centres, neighbours, _, vectors = map(np.concatenate, zip(*pairs, strict=True))
            lists.append(
                [torch.tensor(vectors).float(), *map(torch.tensor, (centres + shifts, neighbours + shifts))]
            )
        types = torch.tensor(table[np.concatenate([frame.numbers for frame in frames])]).long()
        owners = torch.tensor(np.repeat(np.arange(len(frames)), sizes))
        inputs = (
            lists[0][0],
            lists[1][0],
            *lists[0][1:],
            *lists[1][1:],
            types,
            len(types),
            owners,
            len(frames),
        )
        energies = np.array([frame.energy - offsets[table[frame.numbers]].sum() for frame in frames]) / sizes
        labels = sizes, energies, np.vstack([frame.forces for frame in frames])
        batches.append((inputs, *(torch.tensor(each).float() for each in labels)))
    return batches


def predict(model, batch):
    with parametrize.cached():
        found = model.compute_properties(*batch[0], backend="bmm")
    return found["Etot"] / batch[1], found["forces"]


def errors(model, batches):
    """In meV/atom and meV/Å."""
    misses = [
        [(own.detach() - label).ravel() for own, label in zip(predict(model, each), each[2:], strict=True)]
        for each in batches
    ]
    return np.array(
        [1e3 * torch.cat(parts).square().mean().sqrt().item() for parts in zip(*misses, strict=True)]
    )


def new_model(species, seed):
    torch.manual_seed(seed)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "nep.in").write_text(f"type {len(species)} {' '.join(species)}\n{SETTINGS}")
        return NEPModel(parse_nep_in(str(path))).float()


def train(model, batches, steps, seed):
    with torch.no_grad():
        descriptors = torch.cat([model.compute_descriptors(*each[0][:8], backend="bmm") for each in batches])
        model.set_q_scaler(descriptors.min(0).values, descriptors.max(0).values)
    optimizer = tnmlip.torch.RiemannianAdam(model.parameters(), lr=RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for place in np.random.default_rng(seed).integers(len(batches), size=steps):
        (energies, forces), batch = predict(model, batches[place]), batches[place]
        optimizer.zero_grad()
        (
            (energies - batch[2]).square().mean() + FORCE_WEIGHT * (forces - batch[3]).square().mean()
        ).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return model


class Theirs(torch.nn.Module):
    """A tensorly-torch tensor in a parameter's place, decomposed from the same start."""

    def __init__(self, dense, factorization, rank):
        super().__init__()
        self.tensor = tltorch.FactorizedTensor.from_tensor(dense.detach(), rank, factorization=factorization)

    def forward(self, _):
        return self.tensor.to_tensor()


def ours(kind):
    return lambda model, name: tnmlip.torch.factorize(model, name, kind)


def theirs(factorization, rank):
    return lambda model, name: parametrize.register_parametrization(
        model, name, Theirs(getattr(model, name), factorization, rank)
    )


def size(model):
    return sum(
        each.numel()
        for name, each in model.named_parameters()
        if "c_param" in name and not name.endswith(".original")
    )


def compare_training(arguments, species, fitted, valid):
    variants = {
        "dense": lambda model, name: None,
        "tnmlip, TensorTrain": ours(TensorTrain((4, 7, 5))),
        "tnmlip, FixedTTRank": ours(FixedTTRank((4, 7, 5))),
        "tensorly-torch, TT": theirs("tt", (1, 4, 7, 5, 1)),
        "tnmlip, Tucker": ours(Tucker((4, 4, 4, 4))),
        "tensorly-torch, Tucker": theirs("tucker", (4, 4, 4, 4)),
    }
    for title, install in variants.items():
        rows = []
        for seed in arguments.seeds:
            model = new_model(species, seed)
            for name in NAMES:
                install(model, name)
            rows.append(errors(train(model, fitted, arguments.steps, seed), valid))
        print(
            f"{title}: {size(model)} numbers; mean {np.mean(rows, 0).round(1)}, worst {np.max(rows, 0).round(1)}",
            flush=True,
        )


def compare_compression(arguments, species, fitted, valid):
    def weighted(model):
        def residuals(batch):
            energies, forces = predict(model, batch)
            return energies / len(energies) ** 0.5, forces * (FORCE_WEIGHT / forces.numel()) ** 0.5

        return residuals

    for seed in arguments.seeds:
        dense = train(new_model(species, seed), fitted, arguments.steps, seed)
        print(f"seed {seed}, dense: {errors(dense, valid).round(1)}")
        for kind in (Skeleton(keep=0.5), CP(keep=0.5))[: arguments.formats]:
            plain, model = copy.deepcopy(dense), copy.deepcopy(dense)
            for name in NAMES:
                tnmlip.torch.factorize(plain, name, kind)
            tnmlip.torch.compress(model, dict.fromkeys(NAMES, kind), weighted(model), fitted[:8])
            print(
                f"  {kind}, {size(model)} numbers: plain {errors(plain, valid).round(1)}, "
                f"in the metric {errors(model, valid).round(1)}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["train", "compress"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--formats", type=int, default=1, help="how many formats to compress to")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    data, others = split(500)
    counts = np.array(
        [np.bincount(type_table(data.species)[each.numbers], minlength=4) / len(each) for each in data]
    )
    offsets = np.linalg.lstsq(counts, [each.energy / len(each) for each in data])[0]
    sets = batches_of(data, offsets), batches_of(tnmlip.Dataset(others, data.species), offsets)
    (compare_training if arguments.part == "train" else compare_compression)(arguments, data.species, *sets)
