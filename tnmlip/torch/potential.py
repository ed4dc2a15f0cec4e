"""An adapter from a PyTorch function for site energies."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tnmlip.adapter import Block, Potential, Prediction, Settings
from tnmlip.arrays import VOIGT, Arrays
from tnmlip.data import Dataset, Frame, neighbour_list, type_table
from tnmlip.errors import InputError


class Neighbourhoods(NamedTuple):
    """The atoms of some frames, and every ordered pair of them within the cutoff, periodic images included.

    Attributes:
        types: Each atom's place among the species, shape (atoms,).
        centres: Each pair's first atom, shape (pairs,).
        neighbours: Its second.
        vectors: From the centre to the neighbour in Å, shape (pairs, 3).
        frames: Each atom's frame, shape (atoms,).
    """

    types: Tensor
    centres: Tensor
    neighbours: Tensor
    vectors: Tensor
    frames: Tensor

    @property
    def distances(self) -> Tensor:
        """In Å, shape (pairs,)."""
        return self.vectors.norm(dim=1)

    @property
    def pair_types(self) -> tuple[Tensor, Tensor]:
        """The types of each pair's centre and neighbour, to index a block of shape (species, species, ...)."""
        return self.types[self.centres], self.types[self.neighbours]

    def sum(self, values: Tensor) -> Tensor:
        """Each atom's sum over its neighbours: from shape (pairs, ...) to (atoms, ...)."""
        return _sum_by(self.centres, values, len(self.types))


class AutogradPotential(Potential):
    """A potential that gives its `parameter_blocks` and `site_energies`, and gets all the rest from autograd.

    Each of its `options` becomes an attribute, and is stored in model files. tnmlip adds the block "species", an
    energy for each element. Everything is in double precision.
    """

    def __init__(self, species: tuple[str, ...], cutoff: float, **options: Any) -> None:
        if not (isinstance(cutoff, int | float) and 0 < cutoff < inf):
            raise InputError(f"the cutoff is {cutoff!r}; it must be a positive distance in Å")
        self.species, self.cutoff = tuple(species), cutoff
        vars(self).update({option.name: options.get(option.name, option.default) for option in self.options})
        own = sorted(self.parameter_blocks().items(), key=lambda item: not item[1].radial)
        self.blocks = {**dict(own), "species": Block((len(species),), ("centre",), linear=True)}

    @abstractmethod
    def parameter_blocks(self) -> Mapping[str, Block]:
        """The shapes of the parameters, by name."""

    @abstractmethod
    def site_energies(self, parameters: Mapping[str, Tensor], atoms: Neighbourhoods) -> Tensor:
        """Each atom's energy in eV, shape (atoms,). A pair's part in it must fade smoothly at the cutoff."""

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        return cls(data.species, cutoff, **options)

    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        """Normal numbers, smaller for a longer last axis. Override it where the model needs other scales."""
        return {
            name: rng.normal(size=block.shape)
            * (0.0 if name == "species" else 0.3 / np.sqrt((1, *block.shape)[-1]))
            for name, block in self.blocks.items()
        }

    def settings(self) -> Settings:
        return Settings(
            {"cutoff": self.cutoff} | {option.name: getattr(self, option.name) for option in self.options}
        )

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        return cls(species, **settings.values)

    def prepare(self, frames: Sequence[Frame]) -> Neighbourhoods:
        frames = Dataset(frames, self.species)  # refuses any other element
        sizes, pairs = [*map(len, frames)], [neighbour_list(frame, self.cutoff) for frame in frames]
        firsts = np.repeat(np.cumsum(sizes) - sizes, [len(each.centre) for each in pairs])
        centres, neighbours, _, vectors = map(np.concatenate, zip(*pairs, strict=True))
        types = type_table(self.species)[np.concatenate([frame.numbers for frame in frames])].astype(np.int64)
        owners = np.repeat(np.arange(len(frames)), sizes)
        return Neighbourhoods(
            *map(torch.tensor, (types, firsts + centres, firsts + neighbours, vectors, owners))
        )

    def predict(self, arrays: Arrays, batch: Neighbourhoods) -> Prediction:
        parameters = {name: torch.tensor(array) for name, array in arrays.items()}
        return Prediction(*(each.detach().numpy() for each in self._outputs(parameters, batch, False)))

    def pull_back(self, arrays: Arrays, batch: Neighbourhoods, cotangents: Prediction) -> Arrays:
        return self.linearize(arrays, batch)[1](cotangents)

    def linearize(
        self, arrays: Arrays, batch: Neighbourhoods
    ) -> tuple[Prediction, Callable[[Prediction], Arrays]]:
        parameters = {name: torch.tensor(array, requires_grad=True) for name, array in arrays.items()}
        outputs = self._outputs(parameters, batch, True)

        @torch.enable_grad()
        def pull_back(cotangents: Prediction) -> Arrays:
            total: Any = sum(
                (own * torch.tensor(other)).sum() for own, other in zip(outputs, cotangents[:3], strict=False)
            )
            gradients = torch.autograd.grad(
                total, [*parameters.values()], retain_graph=True, materialize_grads=True
            )
            return {name: gradient.numpy() for name, gradient in zip(parameters, gradients, strict=True)}

        return Prediction(*(each.detach().numpy().copy() for each in outputs)), pull_back

    @torch.enable_grad()
    def _outputs(
        self, parameters: Mapping[str, Tensor], batch: Neighbourhoods, keep_graph: bool
    ) -> list[Tensor]:
        """The fields of a `Prediction`."""
        vectors, count = batch.vectors.detach().requires_grad_(), int(batch.frames[-1]) + 1
        own = self.site_energies(parameters, batch._replace(vectors=vectors))
        if own.shape != batch.types.shape:
            raise InputError(
                f"{self.name}: site_energies gave the shape {tuple(own.shape)} for {len(batch.types)} atoms; "
                "return one energy for each atom"
            )
        sites = own + parameters["species"][batch.types]
        (pulls,) = torch.autograd.grad(sites.sum() + 0 * vectors.sum(), vectors, create_graph=keep_graph)
        forces = batch.sum(pulls) - _sum_by(batch.neighbours, pulls, len(sites))
        virials = -_sum_by(
            batch.frames[batch.centres], pulls[:, VOIGT[0]] * batch.vectors[:, VOIGT[1]], count
        )
        return [_sum_by(batch.frames, sites, count), forces, virials, sites]


def _sum_by(owners: Tensor, values: Tensor, count: int) -> Tensor:
    return values.new_zeros((count, *values.shape[1:])).index_add(0, owners, values)
