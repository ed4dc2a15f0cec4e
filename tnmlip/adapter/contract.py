"""The adapter contract. An adapter sees dense arrays only, never a factor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, ClassVar, Self

import numpy as np

from tnmlip.arrays import Array, Arrays, Indices, Shape
from tnmlip.data import Dataset, Frame
from tnmlip.engine.costs import Costs
from tnmlip.engine.results import Jacobian, Prediction


@dataclass(frozen=True)
class Block:
    """A named array of parameters.

    Attributes:
        axes: A label for each axis.
        radial: Whether it is a radial tensor, which tnmlip may hold in a low-rank format.
        linear: Whether the energy is linear in all such blocks together. They are then solved exactly.
        folding: The row-major reshape that the matrix methods factorise; None for the first half of the axes
            against the rest. The tensor methods keep the block's own axes.
        by_element: Whether it is a matrix of weights with a row for each centre species. The prior then pulls the rows
            together. If it is also `radial`, every method holds it as a product of two matrices.
        groups: The lengths of the runs of entries that feed one neuron each. Levenberg-Marquardt damps each as one.
    """

    shape: Shape
    axes: tuple[str, ...]
    radial: bool = False
    linear: bool = False
    folding: tuple[int, int] | None = None
    by_element: bool = False
    groups: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class Option:
    """A keyword of `Potential.create`, hence of `tnmlip.fit`, and a flag of `tnmlip fit`.

    Attributes:
        parse: Turns the flag's text into the value, or raises `ValueError`.
    """

    name: str
    parse: Callable[[str], Any]
    default: Any
    help: str


@dataclass(frozen=True)
class Settings:
    """All that defines a potential besides its species and parameters: JSON values, and numeric tables."""

    values: Mapping[str, Any]
    tables: Mapping[str, np.ndarray] = field(default_factory=dict)


class Joined(dict[str, Array]):
    """Blocks by name, and `padded`: their flat vector, followed by a zero."""

    def __init__(self, arrays: Arrays, padded: Array) -> None:
        super().__init__(arrays)
        self.padded = padded


class Prior(ABC):
    """What is believed of the parameters before any data. Vectors are the blocks, flattened and joined."""

    @abstractmethod
    def penalty(self, vector: Array) -> tuple[float, Array]:
        """A sum of squares to add to the loss, and its gradient. It must be quadratic in the linear blocks."""

    @abstractmethod
    def curvature(self, vector: Array, directions: Array) -> Array:
        """The penalty's Gauss-Newton matrix at `vector`, times each row of `directions`."""


class Potential(ABC):
    """A functional form for some species, without parameter values. It does not change once it is made.

    The abstract methods are enough for BFGS. The others are optional: each says what it adds.

    Attributes:
        species: Element symbols in type order.
        cutoff: In Å.
        blocks: The parameters, radial blocks first.
        min_distance: Below this, in Å, the model has seen no data. Unless the adapter sets it, tnmlip does.
        core: From `with_core`, the distance in Å below which each pair meets a ZBL wall; else None.
        prefers_low_rank: Whether a fit that names no size is to take a low rank where a dense model would be large.
    """

    name: ClassVar[str]
    """Its entry point's name."""
    options: ClassVar[tuple[Option, ...]] = ()
    suffixes: ClassVar[tuple[str, ...]] = ()
    """The foreign files that `read` takes; `export` writes the first."""
    program: ClassVar[str] = "LAMMPS"
    """The one that runs an exported file."""
    exports_core: ClassVar[bool] = False
    """Whether `export` keeps a core. If not, a model that has one is refused."""
    first_strength: ClassVar[float] = 0.01
    """The prior's, as a new fit begins. A weak one lets the first steps find a good minimum."""
    check_options: ClassVar[Mapping[str, Any]] = {}
    """Options for a small instance, which `check_adapter` tries."""

    species: tuple[str, ...]
    cutoff: float
    blocks: Mapping[str, Block]
    min_distance: float = 0.0
    core: Array | None = None
    prefers_low_rank: bool = False

    @classmethod
    @abstractmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Self:
        """A new potential for `data.species`, scaled to the data. Every option is given."""

    @abstractmethod
    def start(self, data: Dataset, rng: np.random.Generator) -> Arrays:
        """Parameters from which a fit can start."""

    @abstractmethod
    def settings(self) -> Settings:
        """What a `.tnmlip` file has to store."""

    @classmethod
    @abstractmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Self:
        """The inverse of `settings`. They come from a file: check them, and raise `InputError`."""

    @abstractmethod
    def prepare(self, frames: Sequence[Frame]) -> Any:
        """A *batch*: whatever can be worked out from the structures alone, such as neighbour lists."""

    @abstractmethod
    def predict(self, arrays: Arrays, batch: Any) -> Prediction:
        """Energies, forces and virials. Several threads may call it at once, each with its own batch."""

    @abstractmethod
    def pull_back(self, arrays: Arrays, batch: Any, cotangents: Prediction) -> Arrays:
        """dL/d(block) for every block, given dL/d(prediction)."""

    @classmethod
    def default_cutoff(cls, data: Dataset, **options: Any) -> float:
        """In Å, for a fit that names none."""
        return 5.0

    def guided_starts(self, data: Dataset, rng: np.random.Generator) -> list[Arrays]:
        """Starts that leave less to chance than `start`. A fit with a prior takes some steps from each."""
        return [self.start(data, rng)]

    def with_bounds(self, arrays: Arrays, data: Dataset) -> Self:
        """For a potential that holds its site energies near their range on the data. A fit calls it at its end."""
        return self

    def without_bounds(self) -> Self:
        """What a fit goes on with."""
        return self

    @property
    def is_bounded(self) -> bool:
        """Whether it answers for cells that are squeezed to a fifth of their volume."""
        return self.core is not None

    def linearize(self, arrays: Arrays, batch: Any) -> tuple[Prediction, Callable[[Prediction], Arrays]]:
        """`predict`, and `pull_back` at the same parameters. Override it to share their work."""
        return self.predict(arrays, batch), lambda cotangents: self.pull_back(arrays, batch, cotangents)

    def predictor(self, arrays: Arrays, skin: float, threads: int) -> Callable[[Frame], Prediction]:
        """Predicts frame after frame of a simulation. Override it to reuse neighbour lists within `skin`, in Å."""
        return lambda frame: self.predict(arrays, self.prepare([frame]))

    def jacobian(
        self, arrays: Arrays, batch: Any, names: Collection[str], *, virials: bool
    ) -> tuple[Prediction, Jacobian]:
        """The prediction and its derivatives by the named blocks. Adds Levenberg-Marquardt and linear solves."""
        raise NotImplementedError

    def steering_jacobian(
        self, arrays: Arrays, batch: Any, names: Collection[str], virials: bool, rough: bool
    ) -> Jacobian:
        """What Gauss-Newton matrices are made of. They only shape a fit's steps, so a `rough` one may do."""
        return self.jacobian(arrays, batch, names, virials=virials)[1]

    def site_gradients(self, arrays: Arrays, batch: Any) -> tuple[Indices, Array]:
        """Columns as in `Jacobian`, and each site energy's derivatives by them. Adds extrapolation grades."""
        raise NotImplementedError

    def costs(self, data: Dataset) -> Costs:
        """What energies and forces cost on such structures, and which weights that work serves. See `without`."""
        raise NotImplementedError

    def without(self, arrays: Arrays, dropped: Indices) -> tuple[Self, Arrays]:
        """A cheaper potential that predicts what this one does with those entries of the flat vector at zero.

        They are a union of sets from `costs`. Radial blocks keep their names, but may lose slices. It raises
        `InputError` if nothing would be left. Together with `costs` and `jacobian`, it adds `tnmlip prune`.
        """
        raise NotImplementedError

    def prior(self, arrays: Arrays, data: Dataset) -> Prior:
        """A prior on the scale of `arrays`. Adds `--prior`."""
        raise NotImplementedError

    def with_core(self, trusted: Array | None) -> Self:
        """The same potential and parameters, with a ZBL wall that takes over below these distances. Adds `--core`.

        They have the shape (species, species), and become the result's `core`; None takes a core off. tnmlip
        stores them itself, so `settings` must not change.
        """
        raise NotImplementedError

    def radial_functions(self, arrays: Arrays, distances: Array) -> Array:
        """Shape (species, species, functions, distances). Adds their plots."""
        raise NotImplementedError

    def with_species(self, arrays: Arrays, species: tuple[str, ...]) -> tuple[Self, Arrays]:
        """The same for some of its elements, in that order. Adds `export --species`."""
        raise NotImplementedError

    def widened(self, species: tuple[str, ...], like: Indices) -> Self:
        """The form for more elements, each of which is to begin as the present one of that index. tnmlip copies the
        parameters. Override it if the settings have tables by element. Lets a model gain elements.
        """
        return self.from_settings(species, self.settings())

    @classmethod
    def recognises(cls, head: str) -> bool:
        """Whether a file that begins so is its own. `read` then takes it by that, and never by its name."""
        return False

    @classmethod
    def read(cls, content: bytes, place: str, species: tuple[str, ...] | None) -> tuple[Self, Arrays]:
        """Parse a foreign file. `place` is its name, for messages. Adds `tnmlip.load` for `suffixes`."""
        raise NotImplementedError

    def export(self, arrays: Arrays) -> str:
        """The text of a foreign file. Adds `tnmlip export`."""
        raise NotImplementedError

    def lammps_lines(self, file_name: str) -> list[str]:
        """The commands of `program` that use an exported file."""
        return []

    def summary(self) -> Mapping[str, Any]:
        """A few JSON values that tell a person which potential this is."""
        return self.settings().values

    @classmethod
    def provides(cls, method: str) -> bool:
        """Whether it implements an optional method."""
        own, default = getattr(cls, method), getattr(Potential, method)
        return getattr(own, "__func__", own) is not getattr(default, "__func__", default)

    def default_min_distance(self, shortest: float) -> None:
        """tnmlip calls it with the data's shortest distance, which serves if the adapter has set none."""
        if "min_distance" not in vars(self) and type(self).min_distance == 0 and 0 < shortest < self.cutoff:
            self.min_distance = float(np.floor(1e4 * shortest + 1e-6) / 1e4)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each block lies in the flat vector."""
        ends = np.cumsum([block.size for block in self.blocks.values()]).tolist()
        return {
            name: slice(end - self.blocks[name].size, end)
            for name, end in zip(self.blocks, ends, strict=True)
        }

    @cached_property
    def parameter_count(self) -> int:
        """The length of the flat vector."""
        return sum(block.size for block in self.blocks.values())

    def indices(self, name: str) -> Indices:
        """The place of each entry of a block in the flat vector, in the block's shape."""
        return np.arange(self.slices[name].start, self.slices[name].stop).reshape(self.blocks[name].shape)

    def mask(self, names: Collection[str]) -> np.ndarray:
        """Which entries of the flat vector belong to the named blocks."""
        return np.repeat(
            [name in names for name in self.blocks], [block.size for block in self.blocks.values()]
        )

    def flatten(self, arrays: Arrays) -> Array:
        """The blocks as one vector, in order and row-major."""
        return np.concatenate([arrays[name] for name in self.blocks], axis=None)

    def joined(self, arrays: Arrays) -> "Joined":
        """The same arrays, flattened once for the many batches that they are about to meet."""
        return arrays if isinstance(arrays, Joined) else Joined(arrays, np.append(self.flatten(arrays), 0.0))

    def unflatten(self, vectors: Array) -> dict[str, Array]:
        """The blocks of a vector, or of a stack of vectors along the last axis."""
        stack = vectors.shape[:-1]
        return {
            name: vectors[..., self.slices[name]].reshape(*stack, *block.shape)
            for name, block in self.blocks.items()
        }
