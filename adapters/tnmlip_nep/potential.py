"""The NEP adapter."""

from collections import defaultdict
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, replace
from math import prod
from typing import Any, ClassVar, Self

import numpy as np

from tnmlip import InputError
from tnmlip.adapter import Block, Costs, EnginePotential, Option, Settings
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, neighbour_list
from tnmlip.engine import Description, Harmonics, Polynomial, RadialBasis
from tnmlip_nep.basis import Basis
from tnmlip_nep.descriptors import Density, descriptors
from tnmlip_nep.file import FIRST_WORD, NepFile, read_nep, write_nep
from tnmlip_nep.form import FLEXIBLE, Form
from tnmlip_nep.gpumd import check_sizes
from tnmlip_nep.wall import ENTRIES, check_reach, wall_constants

_RADIALS = "radial", "angular"
_NEURONS, _ATOMS_A_NEURON = (5, 30), 500
"""Each element's network gets a neuron for so many of its atoms. Further weights would only be learned by heart."""
_WALL = 0.9
"""Of the data's shortest distance: where the wall begins. Neurons saturate, so they alone cannot keep atoms apart."""
_ANGULAR_CUTOFF = 4.0
_UNLIKE = 1e-3  # of the first hidden weights, between elements: a low-rank tensor cannot grow from zero
_CROWDING = 1.25  # room for more neighbours than the data had, besides what GPUMD adds itself


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.replace(",", " ").split()))


class NEP(EnginePotential):
    """E_i = species[z] + Σ_h outputs[z, h] · tanh(biases[z, h] + Σ_d hidden[z, h, d] · scales[d] · q_d) + the wall.

    Attributes:
        kept: The descriptors q that pruning has left.
        wall: For a flexible wall, each pair's entries.
        are_alike: Whether all elements' networks grew from one, as ours do. Only then can they have a low rank.
    """

    name = "nep"
    suffixes = (".txt",)
    program = "GPUMD"
    first_strength = 1.0  # a network that has learned its frames by heart does not unlearn them
    options = (
        Option(
            "angular_cutoff",
            float,
            None,
            "in Å; by default 4, or --zbl if that is more, and at most --cutoff",
        ),
        Option(
            "n_max",
            _numbers,
            (4, 4),
            "one less than the radial functions, for radial and for angular descriptors",
        ),
        Option("basis_size", _numbers, (8, 8), "one less than the polynomials in each, likewise"),
        Option(
            "l_max",
            _numbers,
            (4, 2, 0),
            "the highest degree; then 2 for four-body, and 1 for five-body terms",
        ),
        Option(
            "neuron",
            int,
            None,
            "in the hidden layer; by default 5 to 30, more with more data and fewer elements",
        ),
        Option(
            "zbl",
            float,
            None,
            "where GPUMD's ZBL wall begins, in Å; by default below the data's distances, and 0 for none",
        ),
    )
    check_options: ClassVar[Mapping[str, Any]] = {
        "n_max": (1, 1),
        "basis_size": (3, 2),
        "l_max": (3, 2, 1),
        "neuron": 3,
        "zbl": 2.5,
    }

    def __init__(
        self,
        species: tuple[str, ...],
        form: Form,
        scales: Array,
        kept: Indices | None = None,
        wall: Array | None = None,
        *,
        are_alike: bool = False,
    ) -> None:
        self.species = species
        self.form = form
        self.scales = scales
        self.wall = wall
        self.are_alike = are_alike
        self.kept, count = np.arange(form.descriptor_count) if kept is None else kept, len(species)
        self._cutoffs = form.cutoffs(species)
        self._wall = wall_constants(species, form, wall) if form.zbl else np.empty((count, count, 0))
        reach = (self._wall[..., :1] + 1 / self._wall[..., 1:2]).max(initial=0)
        self._near = float(max(self._cutoffs[..., 1].max(), reach))
        self.cutoff = max(float(self._cutoffs.max()), self._near)
        axes, rows = ("centre", "neighbour", "function", "basis"), count if form.version == 4 else 1
        by_neuron = {"shape": (rows, form.neuron), "axes": ("centre", "neuron"), "by_element": rows > 1}
        self.blocks = {
            name: Block(shape, axes, radial=True, folding=(count**2, prod(shape[2:])))
            for name, shape in zip(_RADIALS, form.radial_shapes(count), strict=True)
        } | {
            "hidden": Block(
                (rows, form.neuron * len(self.kept)),
                ("centre", "weight"),
                radial=are_alike and rows > 1,
                by_element=rows > 1,
            ),
            "biases": Block(**by_neuron),  # type: ignore[arg-type]
            "outputs": Block(**by_neuron, linear=True),  # type: ignore[arg-type]
            "species": Block((count,), ("centre",), linear=True),
        }

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        shortest = cls.shortest_distance(data, cutoff)
        angular, l_max = options["angular_cutoff"], options["l_max"]
        zbl = round(_WALL * shortest, 2) if options["zbl"] is None else options["zbl"]
        l_max = (*l_max, 0, 0)[: max(3, len(l_max))] if isinstance(l_max, tuple | list) else (l_max, 0, 0)
        given: dict[str, Any] = {
            "cutoff": (cutoff, min(cutoff, max(_ANGULAR_CUTOFF, zbl)) if angular is None else angular),
            "l_max": l_max,
        }
        if options["neuron"] is None:
            atoms = data.atom_count // len(data.species)
            given["neuron"] = int(np.clip(atoms // _ATOMS_A_NEURON, *_NEURONS))
        given["zbl"] = (zbl / 2, zbl) if zbl else ()
        form = Form.checked(options | given | {"neighbours": (0, 0), "version": 4}, len(data.species))
        form = replace(form, neighbours=_most_neighbours(data, form.cutoff))
        way_out = "lower --n-max, --l-max, --basis-size, --neuron or --cutoff, give --zbl 0, or fit an ETN"
        check_sizes(data.species, form, way_out, constants_differ=len(data.species) > 1)
        check_reach(data.species, form, None, "lower --zbl, or raise --angular-cutoff and --cutoff")
        probe = cls(data.species, form, np.ones(form.descriptor_count))
        spreads = np.ptp(probe._sample_descriptors(probe._plain_start(), data), axis=0)
        return cls(data.species, form, 1 / np.where(spreads > 1e-9, spreads, 1.0), are_alike=True)

    def _plain_start(self) -> dict[str, Array]:
        """Function n is T_n times the fade, and the network is zero."""
        arrays = self.unflatten(np.zeros(self.parameter_count))
        for name in _RADIALS:
            functions, size = arrays[name].shape[2:]
            arrays[name] += 2 * np.eye(size)[np.arange(functions) % size] - np.eye(size)[0]
        return arrays

    def _sample_descriptors(self, arrays: Arrays, data: Dataset) -> Array:
        polynomial, _, slots = self._descriptors()
        return polynomial.values(self.sample_densities(arrays, data), np.empty(0))[slots].T

    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        arrays = self._plain_start()
        for name in _RADIALS:
            arrays[name] += (
                rng.normal(size=arrays[name].shape) * 0.3 / (1 + np.arange(arrays[name].shape[3])) ** 1.5
            )
        hidden, biases = self.neuron_start(self._sample_descriptors(arrays, data), self.form.neuron, rng)
        arrays["hidden"] += hidden.ravel() * rng.normal(1, _UNLIKE, arrays["hidden"].shape)
        arrays["biases"] += biases
        arrays["outputs"] += 1.0
        return arrays

    def _sizes(self) -> tuple[int, ...]:
        """Of the sets of basis functions. Radial and angular descriptors share one if their cutoffs are equal."""
        sizes = tuple(each + 1 for each in self.form.basis_size)
        return (max(sizes),) if np.array_equal(*self._cutoffs.T) else sizes

    def _descriptors(self) -> tuple[Polynomial, list[Density], list[int]]:
        wall = [(sum(self.form.n_max) + 2 + sum(self._sizes()), 0)] if self.form.zbl else []
        return descriptors(self.form, self.kept.tolist(), self.scales.tolist(), wall)

    def describe(self) -> Description:
        (basis, densities, slots), sizes, count = self._descriptors(), self._sizes(), len(self.species)
        width, firsts = sum(sizes) + bool(self.form.zbl), (0, sum(sizes[:-1]))
        coefficients = [
            np.pad(own, [(0, 0)] * 3 + [(first, width - first - own.shape[3])], constant_values=-1)
            for first, own in zip(firsts, map(self.indices, _RADIALS), strict=True)
        ]
        constants = np.dstack([1 / self._cutoffs[..., : len(sizes)], self._wall]).reshape(count**2, -1)
        constants, rows = np.unique(constants, axis=0, return_inverse=True)
        networks = [
            self._network(deepcopy(basis), slots, row) for row in range(self.blocks["hidden"].shape[0])
        ]
        return Description(
            cutoff=self.cutoff,
            basis=RadialBasis(
                Basis(sizes, bool(self.form.zbl)),
                constants,
                rows.reshape(count, count) if len(constants) > 1 else None,
            ),
            coefficients=np.concatenate(coefficients, axis=2),
            angular=Harmonics(self.form.l_max[0]),
            densities=densities,
            polynomials=networks * (count // len(networks)),
            offsets=self.indices("species"),
            far=(self._near, int(np.sum(self.kept <= self.form.n_max[0])))
            if self._near < self.cutoff
            else None,
        )

    def _network(self, polynomial: Polynomial, slots: list[int], row: int) -> Polynomial:
        weight, one = polynomial.weight, polynomial.ONE
        terms = [(1.0, polynomial.density(polynomial.density_count - 1), one)] if self.form.zbl else []
        for *hidden, bias, output in self._by_neuron()[row].tolist():
            inputs = zip(map(weight, [*hidden, bias]), [*slots, one], strict=True)
            terms.append(
                (1.0, weight(output), polynomial.neuron(polynomial.sum((1.0, *each) for each in inputs)))
            )
        polynomial.outputs = [polynomial.sum(terms)]
        return polynomial

    def _by_neuron(self) -> Indices:
        """Places in the flat vector, by network and neuron: the hidden weights, the bias and the output."""
        biases, outputs = self.indices("biases"), self.indices("outputs")
        return np.dstack([self.indices("hidden").reshape(*biases.shape, -1), biases, outputs])

    def costs(self, data: Dataset) -> Costs:
        """The format holds whole neurons and descriptors only. A product between two goes with either."""
        places = self._by_neuron()
        costs = super().costs(data)
        parts = defaultdict[frozenset[int], float](float)
        neurons, inputs = (
            [frozenset(each.ravel().tolist()) for each in places.swapaxes(0, axis)] for axis in (1, 2)
        )
        roles = {int(index): place[1:] for place, index in np.ndenumerate(places)}
        for part, cost in costs.parts.items():
            (h, d), *others = map(roles.__getitem__, part)
            if d >= len(self.kept):
                parts[neurons[h]] += cost
            elif others:
                parts[frozenset().union(*(inputs[each] for each in {roles[index][1] for index in part}))] += (
                    cost
                )
            else:
                for each, sign in ((neurons[h], 1), (inputs[d], 1), (neurons[h] | inputs[d], -1)):
                    parts[each] += sign * cost
        return Costs(costs.fixed, parts)

    def without(self, arrays: Arrays, dropped: Indices) -> tuple[Self, Arrays]:
        stays = ~np.isin(places := self._by_neuron(), dropped)
        neurons, inputs = stays[..., -1].any(axis=0), stays[..., :-2].any(axis=(0, 1))
        if not (neurons.any() and inputs.any()):
            raise InputError("a NEP needs at least one neuron and one descriptor; ask for less")
        form, rows = replace(self.form, neuron=int(neurons.sum())), self.flatten(arrays)[places][:, neurons]
        potential = type(self)(
            self.species, form, self.scales, self.kept[inputs], self.wall, are_alike=self.are_alike
        )
        hidden = rows[..., :-2][..., inputs].reshape(len(rows), -1)
        return potential, {**arrays, "hidden": hidden, "biases": rows[..., -2], "outputs": rows[..., -1]}

    def with_species(self, arrays: Arrays, species: tuple[str, ...]) -> tuple[Self, Arrays]:
        if lacking := [symbol for symbol in species if symbol not in self.species]:
            raise InputError(f"--species: the model has no {lacking[0]}, only {', '.join(self.species)}")
        chosen = [self.species.index(symbol) for symbol in species]
        potential = self.widened(species, np.array(chosen))
        own = {name: each[chosen] if len(each) > 1 else each for name, each in arrays.items()}
        return potential, own | {name: own[name][:, chosen] for name in _RADIALS}

    def widened(self, species: tuple[str, ...], like: Indices) -> Self:
        form = self.form.of_species(like.tolist())
        wall = None if self.wall is None else self.wall[like][:, like]
        return type(self)(species, form, self.scales, self.kept, wall, are_alike=self.are_alike)

    def settings(self) -> Settings:
        tables = {"scales": self.scales, "kept": self.kept} | (
            {} if self.wall is None else {"wall": self.wall}
        )
        return Settings(
            asdict(self.form) | {"are_alike": self.are_alike, "min_distance": self.min_distance}, tables
        )

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        form, tables, count = Form.checked(settings.values, len(species)), settings.tables, len(species)
        scales = tables["scales"]
        kept = tables["kept"]
        wall = tables["wall"] if form.zbl == FLEXIBLE else None
        shapes = [(scales, (form.descriptor_count,))] + (
            [] if wall is None else [(wall, (count, count, ENTRIES))]
        )
        if not all(table.shape == shape and np.isfinite(table).all() for table, shape in shapes):
            raise InputError("it needs a finite scale for each descriptor, and a flexible wall for each pair")
        if not (kept.size and np.array_equal(kept, np.intersect1d(kept, range(len(scales))))):
            raise InputError("the table `kept` must list descriptors, in rising order")
        potential = cls(
            species, form, scales, kept.astype(int), wall, are_alike=settings.values["are_alike"] is True
        )
        potential.default_min_distance(settings.values["min_distance"])
        return potential

    def summary(self) -> Mapping[str, Any]:
        shown = {name: value for name, value in asdict(self.form).items() if value and name != "neighbours"}
        return {"cutoffs": shown.pop("cutoff"), **shown, "descriptors": len(self.kept)}

    @classmethod
    def recognises(cls, head: str) -> bool:
        return bool(FIRST_WORD.match(head))

    @classmethod
    def read(cls, content: bytes, place: str, species: tuple[str, ...] | None) -> tuple[Self, Arrays]:
        """The file names its elements, so `species` is not needed."""
        file = read_nep(content, place)
        try:
            potential = cls(file.species, file.form, file.scales, wall=file.wall)
            check_reach(
                file.species, file.form, file.wall, "such a model has a jump, so fit it with a shorter wall"
            )
        except InputError as error:
            raise InputError(f"{place}, line 2: {error}") from None
        parts = *file.radials, file.hidden, file.biases, file.outputs, file.constants
        return potential, potential.unflatten(np.concatenate(parts, axis=None))

    def export(self, arrays: Arrays) -> str:
        hidden = np.zeros((*arrays["biases"].shape, len(self.scales)))
        hidden[..., self.kept] = arrays["hidden"].reshape(*hidden.shape[:2], -1)
        network = hidden, arrays["biases"], arrays["outputs"], arrays["species"]
        radials = [arrays[name] for name in _RADIALS]
        return write_nep(NepFile(self.species, self.form, radials, *network, self.scales, self.wall))

    def lammps_lines(self, file_name: str) -> list[str]:
        if file_name.startswith("#") or file_name.split() != [file_name]:
            return ["# GPUMD has no quotes for this name, so rename the file to nep.txt", "potential nep.txt"]
        return [f"potential {file_name}"]


def _most_neighbours(data: Dataset, cutoffs: tuple[float, ...]) -> tuple[int, ...]:
    most = np.ones(2)
    for frame in data:
        pairs = neighbour_list(frame, cutoffs[0])
        distances = np.linalg.norm(pairs.vector, axis=1)
        most = np.maximum(
            most, [np.bincount(pairs.centre[distances < each]).max(initial=0) for each in cutoffs]
        )
    return tuple(np.ceil(_CROWDING * most).astype(int).tolist())
