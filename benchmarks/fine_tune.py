"""Fine-tunes SevenNet-0 on a few frames of 3BPA, in all weights and with `adapt`: the table in docs/pytorch.md.

    pip install sevenn
    python benchmarks/fine_tune.py rates     # compares learning rates, on frames that the table does not use
    python benchmarks/fine_tune.py table

The pretrained weights come with that package.
"""

import argparse
from math import prod

import numpy as np
import torch
from ase import Atoms
from e3nn import o3
from public_data import split
from sevenn.atom_graph_data import AtomGraphData
from sevenn.calculator import SevenNetCalculator
from sevenn.train.dataload import unlabeled_atoms_to_graph
from torch.nn.utils import parametrize

import tnmlip.torch
from tnmlip.lowrank import Skeleton

FRAMES, EPOCHS, RANK = 20, 2, 4


class Blocks(torch.nn.Module):
    """A flat weight as its blocks."""

    def __init__(self, shapes):
        super().__init__()
        self.shapes = shapes

    def forward(self, *blocks):
        return torch.cat([block.reshape(-1) for block in blocks])

    def right_inverse(self, flat):
        parts = flat.split([prod(shape) for shape in self.shapes])
        return [part.reshape(shape).clone() for part, shape in zip(parts, self.shapes, strict=True)]


def all_weights(model):
    """As the package has them: all but a few scales are trainable."""


def every_matrix(model):
    model.requires_grad_(False)
    for layer in [each for each in model.modules() if isinstance(each, o3.Linear)]:
        parametrize.register_parametrization(
            layer, "weight", Blocks([path.path_shape for path in layer.instructions])
        )
    for name in [name for name, each in model.named_parameters() if each.ndim == 2]:
        tnmlip.torch.adapt(model, name, Skeleton(max_rank=RANK))


def element_embedding(model):
    model.requires_grad_(False)
    layer = model.onehot_to_feature_x.linear
    tnmlip.torch.adapt(layer, "weight", Skeleton(RANK, folding=layer.instructions[0].path_shape))


RATES = {all_weights: 1e-2 / 3, every_matrix: 1e-2, element_embedding: 1e-1}


def force_misses(model, frame):
    graph = AtomGraphData.from_numpy_dict(
        unlabeled_atoms_to_graph(Atoms(frame.numbers, frame.positions), model.cutoff)
    )
    return model(graph)["inferred_force"] - torch.tensor(frame.forces).float()


def force_error(model, frames):
    """In meV/Å."""
    model.eval()
    return (
        1e3
        * torch.cat([force_misses(model, frame).detach() for frame in frames]).square().mean().sqrt().item()
    )


def pretrained(way):
    model = SevenNetCalculator("7net-0", device="cpu").model
    way(model)
    return model


def tuned(way, rate, pool, seed):
    """Adam on the forces, a frame at a step, with a learning rate that falls linearly to zero."""
    model, rng = pretrained(way).train(), np.random.default_rng(seed)
    chosen = rng.choice(len(pool), FRAMES, replace=False)
    optimizer = torch.optim.Adam([each for each in model.parameters() if each.requires_grad], lr=rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, FRAMES * EPOCHS)
    for index in np.concatenate([rng.permutation(chosen) for _ in range(EPOCHS)]):
        optimizer.zero_grad()
        force_misses(model, pool[int(index)]).square().mean().backward()
        optimizer.step()
        schedule.step()
    return merged(model)


def merged(model):
    """With plain weights again, as the package saves and exports them."""
    tnmlip.torch.unfactorize(model)
    for layer in [each for each in model.modules() if parametrize.is_parametrized(each)]:
        parametrize.remove_parametrizations(layer, "weight")
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["rates", "table"])
    task, (train, held_out) = parser.parse_args().task, split("3bpa")
    pool, choosing, test = train[:-10], train[-10:], held_out[::5]
    for way, rate in RATES.items():
        if task == "rates":
            for tried in (rate / 3, rate, 3 * rate):
                print(
                    f"{way.__name__} {tried:.2g}: {force_error(tuned(way, tried, pool, 0), choosing):.1f}",
                    flush=True,
                )
            continue
        start = pretrained(way)
        count = sum(each.numel() for each in start.parameters() if each.requires_grad)
        errors = [force_error(tuned(way, rate, pool, seed), test) for seed in (1, 2, 3)]
        cells = (
            way.__name__,
            f"{count:,}",
            f"{force_error(start, test):.3f}",
            f"{np.mean(errors):.1f} ({max(errors):.1f})",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
