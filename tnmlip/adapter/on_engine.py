"""The contract, implemented once for every potential that the engine can run."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from tnmlip.adapter.contract import Potential, Prior
from tnmlip.adapter.prior import RadialPrior
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, Frame
from tnmlip.data.neighbours import Pairs, neighbour_list
from tnmlip.data.sampling import sample_frames
from tnmlip.data.species import NUMBERS, likeness, type_table
from tnmlip.data.summary import pair_statistics
from tnmlip.engine import Description, reference
from tnmlip.engine.codegen.code import Simd
from tnmlip.engine.core import with_zbl_core
from tnmlip.engine.costs import Costs, count_costs
from tnmlip.engine.engine import Engine, Wanted
from tnmlip.engine.frozen import FrozenModel
from tnmlip.engine.layout import Layout
from tnmlip.engine.results import Jacobian, Prediction
from tnmlip.engine.trajectory import Follower
from tnmlip.errors import InputError

_FIRST_BEND = 0.5  # the spread of a neuron's argument at the start
_ATOMS_FOR_SINGLE = 32  # of each species
_LARGEST_SINGLE = 1e30  # among an energy's derivatives, so that those of the forces are finite too


class EnginePotential(Potential):
    """A potential that only describes itself, and gets the SIMD kernels, every derivative and a prior.

    A subclass writes `create`, `start`, `settings`, `from_settings` and `describe`.

    Attributes:
        floors: With a core, each species' site energy less its offset below which it levels off, in eV; or None.
            A second column has the crowding from which that floor rises.
    """

    floors: Array | None = None

    @abstractmethod
    def describe(self) -> Description:
        """Its densities and polynomial. `self.indices(name)` gives a block's indices into θ."""

    def check_pairs(self, frame: Frame, types: Indices, pairs: Pairs) -> None:
        """Override it to raise `InputError` for structures that the model cannot evaluate."""

    @property
    def checked_distance(self) -> float:
        """`check_pairs` refuses nothing unless a pair is closer than this, in Å. Simulations then skip it."""
        return 0.0 if type(self).check_pairs is EnginePotential.check_pairs else np.inf

    @staticmethod
    def shortest_distance(data: Dataset, cutoff: float) -> float:
        """The shortest distance between two atoms of the data, in Å."""
        shortest = float(pair_statistics(data, data.species, cutoff)[1].min())
        if shortest >= cutoff:
            raise InputError(
                f"no two atoms of the data are within the cutoff of {cutoff:g} Å; raise --cutoff"
            )
        return shortest

    def radial_start(self, rng: np.random.Generator, leading: Sequence[int] | None = None) -> Array:
        """A flat vector with the radial coefficients of a good start, and zeros elsewhere.

        Function μ is the basis function `leading[μ]` (by default μ) for every pair, plus noise that falls
        with the degree. With much less noise, the small singular values learn slowly.
        """
        indices = self.description.coefficients
        functions, size = indices.shape[2:]
        start = rng.normal(size=indices.shape) * 0.3 / np.power(1 + np.arange(size), 1.5)
        start += np.eye(size)[np.asarray(range(functions) if leading is None else leading, dtype=int) % size]
        vector = np.zeros(self.parameter_count + 1)
        vector[indices] = start
        return vector[:-1]

    @staticmethod
    def neuron_start(inputs: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The weights, shape (count, inputs), and the biases of neurons that bend on these inputs of some atoms."""
        spreads = inputs.std(axis=0)
        weights = rng.normal(size=(count, len(spreads))) / np.maximum(spreads, 1e-6 * spreads.max() or 1.0)
        weights *= _FIRST_BEND / np.maximum((weights @ inputs.T).std(axis=1, keepdims=True), 1.0)
        return weights, rng.normal(0, _FIRST_BEND, count) - weights @ inputs.mean(axis=0)

    def sample_densities(self, arrays: Arrays, data: Dataset) -> Array:
        """The densities of up to a few thousand atoms of `data`, shape (atoms, densities), to scale a start."""
        parameters = self.flatten(arrays)
        samples = zip(*self._neighbourhoods(sample_frames(data)), strict=True)
        return np.vstack([reference.densities(self.description, parameters, *sample) for sample in samples])

    def site_energies(self, arrays: Arrays, data: Dataset) -> Array:
        """Of all the atoms of `data`, in eV."""
        step = max(1, 2000 * len(data) // data.atom_count)
        batches = (self.prepare(data[first : first + step]) for first in range(0, len(data), step))
        return np.concatenate([np.asarray(self.predict(arrays, batch).site_energies) for batch in batches])

    @cached_property
    def description(self) -> Description:
        return self.describe() if self.core is None else self.describe_with_core(self.core)

    def describe_with_core(self, trusted: Array) -> Description:
        """Override it where a foreign format prescribes how the wall takes over."""
        return with_zbl_core(
            self.describe(), np.array([NUMBERS[symbol] for symbol in self.species]), trusted, self.floors
        )

    def with_core(self, trusted: Array | None, floors: Array | None = None) -> Self:
        if trusted is self.core and floors is self.floors:
            return self
        other = copy(self)
        other.core, other.floors = trusted, floors
        for name in ("description", "_engine"):
            vars(other).pop(name, None)
        return other

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        """A deep copy or a pickle is made anew from the settings, since the kernels hold addresses."""
        state = {
            name: value for name, value in vars(self).items() if name in ("core", "floors", "min_distance")
        }
        return type(self).from_settings, (self.species, self.settings()), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in ("description", "_engine") if self.core is not None else ():
            vars(self).pop(name, None)

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self.description, self.parameter_count)

    def _parameters(self, arrays: Arrays) -> Array:
        return self.joined(arrays).padded[:-1]

    def _wanted(self, engine: Engine, names: Collection[str]) -> Wanted:
        return engine.named.get(key := tuple(names)) or engine.named.setdefault(key, Wanted(self.mask(names)))

    @cached_property
    def _type_table(self) -> Indices:
        return type_table(self.species)

    def _types(self, frame: Frame) -> Indices:
        types = self._type_table[frame.numbers]
        if types.min(initial=0) < 0:
            Dataset([frame], self.species)  # raises, naming the frame and the element
        return types

    def _neighbourhoods(self, frames: Sequence[Frame]) -> tuple[list[Indices], list[Pairs]]:
        types = [self._types(frame) for frame in frames]
        pairs = [neighbour_list(frame, self.cutoff) for frame in frames]
        for neighbourhood in zip(frames, types, pairs, strict=True):
            self.check_pairs(*neighbourhood)
        return types, pairs

    def prepare(self, frames: Sequence[Frame]) -> Layout:
        return self._engine.layout(*self._neighbourhoods(frames))

    def predict(self, arrays: Arrays, batch: Layout) -> Prediction:
        return self._engine.predict(self._parameters(arrays), batch)

    def predictor(self, arrays: Arrays, skin: float, threads: int) -> Callable[[Frame], Prediction]:
        checks = self.check_pairs, self.checked_distance
        return Follower(self._engine, self.flatten(arrays), self._types, *checks, skin, threads)

    def frozen(self, arrays: Arrays, width: int, *, single: bool = False) -> FrozenModel:
        """What a compiled library is made from, for vectors as wide as that many doubles."""
        return FrozenModel(
            self._engine, self.flatten(arrays), Simd(width).in_single() if single else Simd(width)
        )

    def pull_back(self, arrays: Arrays, batch: Layout, cotangents: Prediction) -> Arrays:
        return self.linearize(arrays, batch)[1](cotangents)

    def linearize(self, arrays: Arrays, batch: Layout) -> tuple[Prediction, Callable[[Prediction], Arrays]]:
        prediction, pull_back = self._engine.linearize(self._parameters(arrays), batch)
        return prediction, lambda cotangents: self.unflatten(pull_back(cotangents))

    def jacobian(
        self, arrays: Arrays, batch: Layout, names: Collection[str], *, virials: bool
    ) -> tuple[Prediction, Jacobian]:
        wanted = self._wanted(self._engine, names)
        return self._engine.jacobian(self._parameters(arrays), batch, wanted, virials=virials)

    def steering_jacobian(
        self, arrays: Arrays, batch: Layout, names: Collection[str], virials: bool, rough: bool
    ) -> Jacobian:
        """In single precision, unless a subclass has its own, the atoms cannot fill the lanes, or it overflows."""
        is_ours = type(self).jacobian is EnginePotential.jacobian
        if rough and is_ours and batch.atom_count >= _ATOMS_FOR_SINGLE * len(batch.centre_species):
            engine, parameters = self._engine.in_single, self._parameters(arrays)
            found = engine.jacobian(
                parameters, batch.in_single, self._wanted(engine, names), virials=virials
            )[1]
            if np.abs(found.energies).max(initial=0) < _LARGEST_SINGLE:
                return found
        return self.jacobian(arrays, batch, names, virials=virials)[1]

    def site_gradients(self, arrays: Arrays, batch: Layout) -> tuple[Indices, Array]:
        return self._engine.site_gradients(self._parameters(arrays), batch)

    def costs(self, data: Dataset) -> Costs:
        types, pairs = self._neighbourhoods(data)
        counts = np.bincount(np.concatenate(types), minlength=len(self.species)) + 1
        neighbours = sum(len(each.centre) for each in pairs) / data.atom_count
        return count_costs(self.description, counts / counts.sum(), neighbours)

    def prior(self, arrays: Arrays, data: Dataset) -> Prior:
        sample = self._neighbourhoods(sample_frames(data))
        shortest = pair_statistics(data, self.species, self.cutoff)[1]
        matrices = [self.indices(name) for name, block in self.blocks.items() if block.by_element]
        place = self._engine, self.flatten(arrays), self.min_distance, shortest
        return RadialPrior(*place, *sample, likeness(self.species), matrices)

    def radial_functions(self, arrays: Arrays, distances: Array) -> Array:
        coefficients = np.append(self.flatten(arrays), 0.0)[self.description.coefficients]
        functions = np.empty((*coefficients.shape[:3], len(distances)))
        for centre, neighbour in np.ndindex(coefficients.shape[:2]):
            basis = reference.radial_basis(self.description, centre, neighbour, distances)
            functions[centre, neighbour] = coefficients[centre, neighbour] @ basis.T
        return functions
