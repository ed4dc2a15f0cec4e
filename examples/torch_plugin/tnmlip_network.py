"""A small neural-network potential in PyTorch. Autograd gives its forces, virials and gradients."""

import torch

from tnmlip.adapter import Block, Option
from tnmlip.torch import AutogradPotential


class Network(AutogradPotential):
    name = "network"
    options = (Option("width", int, 8, "neurons in the hidden layer"),)

    def parameter_blocks(self):
        count = len(self.species)
        return {
            "radial": Block((count, count, 4, 6), ("centre", "neighbour", "function", "basis"), radial=True),
            "hidden": Block((self.width, 4), ("neuron", "function")),
            "output": Block((count, self.width), ("centre", "neuron"), linear=True),
        }

    def site_energies(self, parameters, atoms):
        x = atoms.distances[:, None] / self.cutoff
        basis = torch.cos(torch.pi * x * torch.arange(6)) * (1 - x) ** 2
        densities = atoms.sum(torch.einsum("pfn,pn->pf", parameters["radial"][atoms.pair_types], basis))
        neurons = torch.tanh(densities @ parameters["hidden"].T)
        return (neurons * parameters["output"][atoms.types]).sum(dim=1)
