"""The shape of an equivariant tensor train: its channels, its ranks, and the paths of its cores."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from tnmlip import InputError, limits
from tnmlip_etn.wigner import couples

MAX_DEGREE = 6
MAX_DEPTH = 8
MAX_SIZE = 32
"""Of any channel count, radial basis or core rank."""

Sizes = tuple[int, ...]
"""A number for each degree l = 0, 1, …"""


class Path(NamedTuple):
    """The part ξ[n₁, n₂, n₃] of a core that couples u of degree l₁ and v of degree l₂ to degree l₃."""

    degrees: tuple[int, int, int]
    shape: tuple[int, int, int]
    first: int
    """Where it starts in its core's flat block."""

    @property
    def end(self) -> int:
        return self.first + prod(self.shape)

    def view(self, core: np.ndarray) -> np.ndarray:
        """Its entries of a flat core."""
        return core[self.first : self.end].reshape(self.shape)


@dataclass(frozen=True)
class Train:
    """The options of an ETN, with a size for every degree."""

    channels: Sizes
    radial_basis_size: Sizes
    core_ranks: Sizes
    depth: int

    @classmethod
    def checked(cls, channels: Any, radial_basis_size: Any, core_ranks: Any, depth: Any) -> Self:
        """From options or a file. One number serves every degree, and `core_ranks` defaults to `channels`."""
        channels = _sizes("channels", channels)
        if len(channels) > MAX_DEGREE + 1:
            raise InputError(
                f"channels has {len(channels)} numbers; give at most those of l = 0 to {MAX_DEGREE}"
            )
        if not is_whole(depth, 2, MAX_DEPTH):
            raise InputError(f"depth is {depth!r}; it must be a whole number from 2 to {MAX_DEPTH}")
        train = cls(
            channels,
            _sizes("radial_basis_size", radial_basis_size, len(channels)),
            _sizes("core_ranks", channels if core_ranks is None else core_ranks, len(channels), least=0),
            int(depth),
        )
        if (weights := train.weight_count) > limits.MAX_BASIS_SIZE:
            raise InputError(
                f"the cores would hold {weights} weights, more than the limit of {limits.MAX_BASIS_SIZE}; "
                "lower channels, core_ranks or depth"
            )
        return train

    @property
    def features(self) -> Sizes:
        """The channels of v. Degree 0 has one more, its last, which is the constant 1."""
        return (self.channels[0] + 1, *self.channels[1:])

    @property
    def densities(self) -> list[tuple[int, int]]:
        """(radial function, harmonic) of each density, in the order of l, then channel, then m."""
        degrees = np.repeat(range(len(self.channels)), self.channels).tolist()
        return [(mu, each**2 + m) for mu, each in enumerate(degrees) for m in range(2 * each + 1)]

    def features_of(self, densities: np.ndarray, one: float) -> list[np.ndarray]:
        """v[l] of shape (..., features[l], 2 l + 1), from densities along the last axis."""
        values = np.insert(densities, self.channels[0], one, axis=-1)
        shapes = [(count, 2 * degree + 1) for degree, count in enumerate(self.features)]
        parts = np.split(values, np.cumsum([prod(shape) for shape in shapes[:-1]]), axis=-1)
        return [part.reshape(*part.shape[:-1], *shape) for part, shape in zip(parts, shapes, strict=True)]

    @property
    def bonds(self) -> list[Sizes]:
        """The channels of u⁰ … u^depth. Next to an end of the train, more than v has would add nothing."""
        outer = tuple(map(min, self.core_ranks, self.features))
        inner = [outer if bond in (1, self.depth - 1) else self.core_ranks for bond in range(1, self.depth)]
        return [(1,), *inner, (1,)]

    @cached_property
    def cores(self) -> list[list[Path]]:
        """Each core's paths, in lexicographic order of their degrees."""
        cores = []
        for left, right in pairwise(self.bonds):
            paths: list[Path] = []
            for (l1, n1), (l2, n2), (l3, n3) in product(*map(enumerate, (left, self.features, right))):
                if couples(l1, l2, l3):
                    paths.append(Path((l1, l2, l3), (n1, n2, n3), paths[-1].end if paths else 0))
            cores.append(paths)
        return cores

    @property
    def weight_count(self) -> int:
        """The entries of all cores."""
        return sum(paths[-1].end for paths in self.cores)

    def by_core(self, entries: np.ndarray) -> list[np.ndarray]:
        """Cut an array over all cores' entries into one for each core."""
        return np.split(entries, np.cumsum([paths[-1].end for paths in self.cores[:-1]]))


def parse_sizes(text: str) -> Sizes:
    """From a flag's text, such as "4,3,2"."""
    return tuple(int(word) for word in text.split(","))


def _sizes(name: str, value: Any, count: int | None = None, least: int = 1) -> Sizes:
    sizes = list(value) if isinstance(value, tuple | list) else [value]
    if not sizes or not all(is_whole(size, least, MAX_SIZE) for size in sizes):
        raise InputError(
            f"{name} is {value!r}; give whole numbers from {least} to {MAX_SIZE}, one for each degree l"
        )
    if count is not None and len(sizes) == 1:
        sizes *= count
    if count not in (None, len(sizes)):
        raise InputError(
            f"{name} has {len(sizes)} numbers but channels has {count}; give as many, or just one"
        )
    return tuple(map(int, sizes))


def is_whole(value: Any, low: int, high: int) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(low <= value <= high)
