"""A potential's parameters, each block in its format."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.errors import InputError
from tnmlip.lowrank import Dense, Parametrization, Point
from tnmlip.optimize import Space

Formats = Mapping[str, Parametrization]
"""The format of some blocks, by name. The others are dense."""


def space_of(potential: Potential, formats: Formats) -> Space:
    """All the potential's blocks, in these formats."""
    return Space({name: block.shape for name, block in potential.blocks.items()}, formats)


def storage_of(formats: Formats) -> Formats:
    """The flat formats in which these keep their factors."""
    return {name: kind.storage for name, kind in formats.items()}


@dataclass(frozen=True, eq=False)
class Factors:
    """A format and a point for every block, in the potential's order."""

    formats: Formats
    points: Mapping[str, Point]

    @classmethod
    def dense(cls, potential: Potential, arrays: Arrays) -> Self:
        return cls.decomposed(potential, {}, arrays)

    @classmethod
    def decomposed(cls, potential: Potential, formats: Formats, arrays: Arrays) -> Self:
        """Dense blocks in these formats, by plain truncated SVD."""
        space = space_of(potential, formats)
        return cls(space.parametrizations, space.decompose(arrays))

    @cached_property
    def arrays(self) -> Arrays:
        """The blocks multiplied out, read-only."""
        arrays = {name: kind.storage.to_dense(self.points[name]) for name, kind in self.formats.items()}
        for array in arrays.values():
            array.flags.writeable = False
        return arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self.formats), dict(self.points))

    @property
    def is_dense(self) -> bool:
        return all(isinstance(kind, Dense) for kind in self.formats.values())

    def over(self, other: "Factors") -> Self:
        """The other's blocks, with these in the place of those that both have."""
        return type(self)(
            {name: self.formats.get(name, each) for name, each in other.formats.items()},
            {name: self.points.get(name, each) for name, each in other.points.items()},
        )

    def with_block(self, name: str, values: Array) -> Self:
        """With other values in a dense block."""
        return replace(self, points={**self.points, name: Point(values.shape, (values,))})

    def vector(self) -> Array:
        """All factors, flattened and joined."""
        return np.concatenate(
            [kind.storage.flatten(self.points[name]) for name, kind in self.formats.items()]
        )

    def with_vector(self, vector: Array) -> Self:
        """The inverse of `vector`."""
        sizes = [sum(factor.size for factor in point.factors) for point in self.points.values()]
        if np.shape(vector) != (sum(sizes),):
            raise InputError(f"the model has {sum(sizes)} parameters, but was given shape {np.shape(vector)}")
        parts = np.split(np.asarray(vector, dtype=float), np.cumsum(sizes[:-1]))
        points = {
            name: replace(self.formats[name].storage.unflatten(point.shape, part), pattern=point.pattern)
            for (name, point), part in zip(self.points.items(), parts, strict=True)
        }
        return replace(self, points=points)

    def pull_back(self, gradients: Arrays) -> Array:
        """Dense gradients as the gradient with respect to `vector`."""
        formats = self.formats.items()
        return np.concatenate(
            [kind.storage.pull_back(self.points[name], gradients[name]) for name, kind in formats]
        )
