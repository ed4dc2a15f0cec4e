"""The sizes and cutoffs of a NEP: all that the head of a `nep.txt` says."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from tnmlip import InputError
from tnmlip.arrays import Array
from tnmlip_nep.radii import radius_sums

# The least and the most of each number. They are the widest that any version of GPUMD has allowed, or wider.
RANGES: Mapping[str, tuple[float, float]] = {
    "cutoff": (0.5, 100.0),
    "neighbours": (0, 100_000),
    "n_max": (0, 19),
    "basis_size": (0, 19),
    "l_max": (0, 8),
    "neuron": (1, 250),
    "zbl": (0.0, 100.0),
    "by_radii": (0.1, 100.0),
}
FLEXIBLE = (0.0, 0.0)
"""As `zbl`: each pair of elements has a wall of its own."""


@dataclass(frozen=True)
class Form:
    """A pair of numbers is for the radial descriptors, and then for the angular ones.

    Attributes:
        cutoff: One pair, or one for each element. Two elements have the mean of theirs.
        neighbours: The most that an atom of the training data had, which GPUMD makes room by; 0 if unknown.
        l_max: The highest degree, and then 0 where the four-body and the five-body terms are left out.
        zbl: Nothing, or its inner and outer cutoff, and perhaps a factor for the sum of the covalent radii.
        by_radii: Nothing, or a pair of factors: the sum of two covalent radii, times these, bounds the cutoffs.
        version: In 3 all elements share one network.
    """

    cutoff: tuple[float, ...]
    neighbours: tuple[int, ...]
    n_max: tuple[int, ...]
    basis_size: tuple[int, ...]
    l_max: tuple[int, ...]
    neuron: int
    zbl: tuple[float, ...] = ()
    by_radii: tuple[float, ...] = ()
    version: int = 4

    @classmethod
    def checked(cls, values: Mapping[str, Any], species: int) -> Self:
        """From options or a stored model."""
        if values.get("version") not in (3, 4):
            raise InputError(f"the version is {values.get('version')!r}, not 3 or 4")
        values = {"by_radii": (), **values}
        numbers: dict[str, Any] = {
            each.name: checked(each.name, values[each.name], species) for each in fields(cls)[:-1]
        }
        return cls(**numbers | {"neuron": numbers["neuron"][0]}, version=values["version"])

    @property
    def kinds(self) -> list[tuple[int, int]]:
        """(degree, how many densities it multiplies) of each kind of angular descriptor, in their order."""
        highest, *has_terms = self.l_max
        higher = [kind for kind, is_used in zip([(2, 3), (1, 4)], has_terms, strict=True) if is_used]
        return [(degree, 2) for degree in range(1, highest + 1)] + higher

    @property
    def descriptor_count(self) -> int:
        return self.n_max[0] + 1 + (self.n_max[1] + 1) * len(self.kinds)

    def radial_shapes(self, species: int) -> list[tuple[int, ...]]:
        return [
            (species, species, n + 1, size + 1) for n, size in zip(self.n_max, self.basis_size, strict=True)
        ]

    def cutoffs(self, species: tuple[str, ...]) -> Array:
        """Shape (species, species, 2)."""
        own = np.broadcast_to(np.reshape(self.cutoff, (-1, 2)), (len(species), 2))
        bound = np.multiply.outer(radius_sums(species), self.by_radii) if self.by_radii else np.inf
        return np.minimum((own[:, None] + own) / 2, bound)

    def of_species(self, chosen: list[int]) -> Self:
        rows = np.reshape(self.cutoff, (-1, 2))
        return self if len(rows) == 1 else replace(self, cutoff=tuple(rows[chosen].ravel().tolist()))


def checked(name: str, value: Any, species: int) -> tuple[Any, ...]:
    """One field's numbers."""
    counts = {
        "cutoff": {2, 2 * species},
        "l_max": {3},
        "neuron": {1},
        "zbl": {0, 2, 3},
        "by_radii": {0, 2},
    }.get(name, {2})
    numbers, (least, most) = tuple(value) if isinstance(value, tuple | list) else (value,), RANGES[name]
    kind, is_whole = type(least), isinstance(least, int)
    types = (int, np.integer) if is_whole else (int, float, np.number)
    if len(numbers) not in counts or not all(
        isinstance(each, types) and least <= each <= most for each in numbers
    ):
        raise InputError(
            f"{name} is {value!r}; give {' or '.join(map(str, sorted(counts)))} "
            f"{'whole ' * is_whole}number{'s' * (counts != {1})} from {least:g} to {most:g}"
        )
    if name in ("cutoff", "by_radii") and any(np.less(numbers[::2], numbers[1::2])):
        raise InputError(f"{name} is {value!r}; an angular cutoff cannot be longer than its radial one")
    if name == "l_max" and numbers[0] < max(1, 2 * bool(numbers[1])):
        raise InputError(
            f"l_max is {value!r}; the first must be at least 1, and at least 2 for four-body terms"
        )
    if name == "zbl" and numbers and numbers != FLEXIBLE and numbers[0] >= numbers[1]:
        raise InputError(f"zbl is {value!r}; its inner cutoff must be the shorter")
    return tuple(map(kind, numbers))
