"""An ETN whose invariants feed a readout: weights for each element, and a layer of neurons."""

from collections import defaultdict
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, Self

import numpy as np

from tnmlip import InputError
from tnmlip.adapter import Block, Costs
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset
from tnmlip.engine import Description, Harmonics, Polynomial
from tnmlip_etn.invariants import invariants, slots_of
from tnmlip_etn.published import PublishedETN
from tnmlip_etn.radial import chebyshev_basis
from tnmlip_etn.train import Train

_UNLIKE = 1e-3  # eV in each term at the start, since a low-rank tensor cannot grow from zero


class ReadoutETN(PublishedETN):
    """With the invariants B of the densities v:

        E_i = species[z] + Σ_α w[z, α] · B_α + Σ_h (1 eV + o[z, h]) · tanh(b[z, h] + Σ_α hidden[h, α] · B_α)

    All elements share the blocks `weights` and `biases`. A row of `elements` adds to w and b, and holds o. A shared
    output is not fitted: it would fall to zero before its neuron has learned anything, and the neuron would die.

    Attributes:
        kept: Shape (1 + neurons, invariants): which invariants have a weight, and which feed each neuron.
    """

    _basis = staticmethod(chebyshev_basis)

    def __init__(
        self,
        species: tuple[str, ...],
        train: Train,
        cutoff: float,
        min_distance: float,
        scale: float,
        kept: Any,
    ) -> None:
        self.species, self.train, self.kept, self.neurons = species, train, kept, len(kept) - 1
        self.cutoff, self.min_distance, self.scale = float(cutoff), float(min_distance), float(scale)
        self._invariants = [
            each for each, is_used in zip(invariants(train), kept.any(0), strict=True) if is_used
        ]
        self._channels = sorted({channel for each in self._invariants for channel in each})
        count, weights = len(species), int(kept[0].sum())
        shape = count, count, len(self._channels), train.radial_basis_size[0]
        axes = "centre", "neighbour", "channel", "basis"
        blocks = {
            "radial": Block(shape, axes, radial=True, folding=(count**2, shape[2] * shape[3])),
            "elements": Block(
                (count, (weights + 2 * self.neurons) * (count > 1)),
                ("centre", "weight"),
                radial=True,
                by_element=True,
            ),
            "hidden": Block((int(kept[1:].sum()),), ("weight",), groups=tuple(kept[1:].sum(axis=1).tolist())),
            "biases": Block((self.neurons,), ("neuron",)),
            "weights": Block((weights,), ("invariant",), linear=True),
            "species": Block((count,), ("centre",), linear=True),
        }
        self.blocks = {name: block for name, block in blocks.items() if block.size}

    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        """Each neuron begins as a random mixture of the invariants, in the range where it bends."""
        return self._with_readout(self.radial_start(rng, [n for _, n in self._channels]), data, rng)

    def _with_readout(self, vector: Array, data: Dataset, rng: np.random.Generator) -> Arrays:
        polynomial, slots = slots_of(self._invariants, self._channels)
        densities = self.sample_densities(self.unflatten(vector), data)[:, : polynomial.density_count]
        values = polynomial.values(densities, vector)[slots].T
        hidden, vector[self._own("biases")] = self.neuron_start(values, self.neurons, rng)
        vector[self._own("hidden")] = hidden.ravel()
        spreads = np.sqrt(np.mean(values**2, axis=0)) + _UNLIKE
        if (own := self._own("elements")).size:
            vector[own] = rng.normal(0, _UNLIKE, own.shape) / np.r_[spreads, np.ones(2 * self.neurons)]
        return self.unflatten(vector)

    def describe(self) -> Description:
        basis, slots = slots_of(self._invariants, self._channels)
        rows = self._own("elements") if len(self.species) > 1 else [None]
        return Description(
            cutoff=self.cutoff,
            basis=self._basis(self.train.radial_basis_size[0], self.min_distance, self.cutoff, self.scale),
            coefficients=self.indices("radial"),
            angular=Harmonics(self._channels[-1][0]),
            densities=[
                (mu, degree**2 + m)
                for mu, (degree, _) in enumerate(self._channels)
                for m in range(2 * degree + 1)
            ],
            polynomials=[self._read_out(deepcopy(basis), np.array(slots), row) for row in rows],
            offsets=self.indices("species"),
        )

    def _read_out(self, polynomial: Polynomial, slots: Indices, own: Indices | None) -> Polynomial:
        """`own` is an element's row of `elements`."""
        one, weight, kept = polynomial.ONE, polynomial.weight, self.kept[:, self.kept.any(axis=0)]
        factors = [*map(weight, self._shared), *[one] * self.neurons]
        if own is not None:
            pairs = zip(factors, map(weight, own), strict=True)
            factors = [polynomial.sum((1.0, each, one) for each in pair) for pair in pairs]
        count, hidden = int(kept[0].sum()), iter(self._own("hidden"))
        terms = list(zip(factors[:count], slots[kept[0]].tolist(), strict=True))
        for row, bias, output in zip(
            kept[1:], factors[count:], factors[count + self.neurons :], strict=False
        ):
            inputs = [(1.0, weight(next(hidden)), slot) for slot in slots[row].tolist()]
            terms.append((output, polynomial.neuron(polynomial.sum([*inputs, (1.0, bias, one)]))))
        polynomial.outputs = [polynomial.sum((1.0, *pair) for pair in terms)]
        return polynomial

    def _own(self, name: str) -> Indices:
        return self.indices(name) if name in self.blocks else np.zeros(0, dtype=int)

    @property
    def _shared(self) -> Indices:
        """What the first columns of `elements` add to."""
        return np.r_[self._own("weights"), self._own("biases")]

    def costs(self, data: Dataset) -> Costs:
        """All elements lose a weight together, and a neuron goes with all that feeds it."""
        own, count = self._own("elements").reshape(len(self.species), -1).T.tolist(), int(self.kept[0].sum())
        columns = [[index, *(own[k] if own else ())] for k, index in enumerate(self._shared.tolist())]
        unit_of = {index: column for column in columns[:count] for index in column}
        for neuron in range(self.neurons):
            ends = columns[count + neuron] + (own[neuron - self.neurons] if own else [])
            feeding = self._own("hidden")[np.nonzero(self.kept[1:])[0] == neuron]
            unit_of |= dict.fromkeys(ends, ends + feeding.tolist())
        costs, parts = super().costs(data), defaultdict[frozenset[int], float](float)
        for part, cost in costs.parts.items():
            parts[frozenset(each for index in part for each in unit_of.get(index, [index]))] += cost
        return Costs(costs.fixed, parts)

    def without(self, arrays: Arrays, dropped: Indices) -> tuple[Self, Arrays]:
        stays = {name: ~np.isin(self._own(name), dropped) for name in ("weights", "biases", "hidden")}
        kept, neurons = self.kept.copy(), stays["biases"]
        stays["hidden"] &= neurons[np.nonzero(self.kept[1:])[0]]
        kept[self.kept] = np.r_[stays["weights"], stays["hidden"]]
        if not kept.any():
            raise InputError("that would prune every weight of this ETN; ask for less")
        potential = self._keeping(kept[np.r_[True, neurons]])
        stays["elements"] = np.r_[stays["weights"], neurons, neurons]
        smaller = {name: arrays[name][..., stays.get(name, slice(None))] for name in potential.blocks}
        channels = [self._channels.index(each) for each in potential._channels]
        return potential, smaller | {"radial": arrays["radial"][:, :, channels]}

    def _keeping(self, kept: np.ndarray) -> Self:
        return type(self)(self.species, self.train, self.cutoff, self.min_distance, self.scale, kept)

    def summary(self) -> Mapping[str, Any]:
        return {**super().summary(), "neurons": self.neurons}
