"""The contract between a low-rank format and everything that optimises or stores it."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar

import numpy as np

from tnmlip.arrays import Array, Indices, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.entries import Entries, Listed
from tnmlip.lowrank.tables import Sliced


@dataclass(frozen=True, eq=False)
class Point:
    """A tensor of the given shape, held as its factors. Nothing may change the factors in place.

    Factors from PyTorch or JAX stay what they are, for `to_dense`. All other methods take NumPy's.

    Attributes:
        pattern: For a format with a sparse part, its entries' places in the flattened tensor, in rising order.
    """

    shape: Shape
    factors: tuple[Array, ...]
    pattern: Indices | None = None

    def __post_init__(self) -> None:
        # One memory layout, so that a point read from a file rounds exactly as the original does.
        factors = tuple(
            factor if library_of(factor) else np.asarray(factor, dtype=np.float64, order="C")
            for factor in self.factors
        )
        object.__setattr__(self, "factors", factors)
        object.__setattr__(self, "shape", tuple(self.shape))


class Parametrization(ABC):
    """A set of tensors, and how to move within it.

    Tangent vectors are coordinate arrays of length `dimension(shape)`, and their inner product is the dot
    product. Methods that take a tangent or a gradient also take a stack of them along leading axes.
    """

    method: ClassVar[str]
    """The format's name on the command line and in files."""

    is_flat: ClassVar[bool]
    """Whether the coordinates are just the factors' entries, so that a step is an addition."""

    @property
    @abstractmethod
    def storage(self) -> "Flat":
        """The flat format of fixed rank in which the same points are valid."""

    @abstractmethod
    def factor_shapes(self, shape: Shape) -> tuple[Shape, ...]:
        """The shapes of a point's factors."""

    def check(self, shape: Shape) -> None:
        """Raise `InputError`, with the largest attainable rank, unless this shape allows this rank."""
        self.factor_shapes(shape)

    def ranks(self, shape: Shape) -> tuple[int, ...]:
        """One rank for each unfolding that the format cuts."""
        return ()

    def singular_values(self, dense: Array) -> tuple[Array, ...]:
        """The whole spectrum of each unfolding that `ranks` cuts, in descending order; none if they cut none."""
        return ()

    def stored(self, shape: Shape) -> int:
        """How many numbers the factors hold."""
        return sum(map(prod, self.factor_shapes(shape)))

    def pattern_bytes(self, shape: Shape) -> int:
        """What it costs to store where a sparse part's entries lie."""
        return 0

    def free(self, shape: Shape) -> int:
        """The degrees of freedom: the stored numbers less the gauge, an r × r matrix for each rank."""
        return self.stored(shape) - sum(rank**2 for rank in self.ranks(shape))

    @abstractmethod
    def dimension(self, shape: Shape) -> int:
        """How many coordinates a tangent vector has."""

    def dimension_at(self, point: Point) -> int:
        """How many it has at `point`: fewer than `dimension` while the rank can still grow."""
        return self.dimension(point.shape)

    @abstractmethod
    def decompose(self, dense: Array) -> Point:
        """A point near `dense`, by truncated SVD."""

    def decomposes_exactly(self, shape: Shape) -> bool:
        """Whether `decompose` recovers every tensor of the set. For a CP decomposition, no quick method does."""
        return True

    @abstractmethod
    def to_dense(self, point: Point) -> Array:
        """Multiply the factors out, into a new array."""

    @abstractmethod
    def pull_back(self, point: Point, gradient: Array) -> Array:
        """Turn dL/dC, shape (..., *point.shape), into the gradient in coordinates, shape (..., dimension)."""

    @abstractmethod
    def differential(self, point: Point, tangent: Array) -> Array:
        """The first-order change of `to_dense` along `tangent`; the adjoint of `pull_back`."""

    @abstractmethod
    def retraction(self, point: Point, tangent: Array) -> Point:
        """Step along `tangent`, shape (dimension,), and return to the set."""

    @abstractmethod
    def transport(self, point: Point, target: Point, tangent: Array) -> Array:
        """Project `tangent` from the tangent space at `point` onto the one at `target`.

        Its adjoint is `transport(target, point, ·)`.
        """

    @abstractmethod
    def inverse_transport(self, point: Point, target: Point, tangent: Array) -> Array:
        """Undo `transport(point, target, ·)`: `tangent` is at `target`, and the result at `point`."""

    # A format that is no network overrides the next two, or else they form the whole tensor.

    def to_entries(self, point: Point, entries: Entries) -> Array:
        """Those entries of `to_dense`, shape (count,)."""
        values = [part.values(entries) for part in self._parts(point)]
        return sum(values[1:], values[0]) if values else self.to_dense(point).ravel()[entries.flat]

    def pull_back_entries(self, point: Point, entries: Entries, gradient: Array) -> Array:
        """`pull_back` of a gradient by those entries alone, shape (..., count)."""
        if not (parts := self._parts(point) if self.is_flat else []):
            return self.pull_back(point, entries.spread(gradient))
        columns = gradient.reshape(-1, len(entries)).T
        pulled = [np.zeros((columns.shape[1], part.size)) for part in parts]
        for part, totals in zip(parts, pulled, strict=True):
            for coordinates, piece in part.pull_back(entries, columns):
                for total, member in zip(totals, piece.T, strict=True):
                    np.add.at(total, coordinates, member)
        return np.hstack(pulled).reshape(*gradient.shape[:-1], -1)

    def _parts(self, point: Point, dtype: type = float) -> list[Sliced | Listed]:
        """The point as a sum of networks and lists, in the order of its factors; none if it is no such thing."""
        return []

    # A format whose rank grows during a fit overrides the next three, and the fourth to spare the whole gradient.

    def can_augment(self, point: Point) -> bool:
        """Whether `point` is still below the rank asked for."""
        return False

    def augmentation_interval(self, max_iter: int) -> int:
        """How many iterations lie between two augmentations."""
        return 1

    def augment(self, point: Point, gradient: Array, step: float) -> Point:
        """Raise the rank by subtracting `step` times a low-rank part of dL/dC, shape `point.shape`."""
        return point

    def augment_entries(self, point: Point, entries: Entries, gradient: Array, step: float) -> Point:
        """`augment` along a gradient by those entries alone, shape (count,)."""
        return self.augment(point, entries.spread(gradient), step)


class Flat(Parametrization):
    """A format whose coordinates are its factors' entries, one factor after another in row-major order."""

    is_flat = True

    @property
    def storage(self) -> "Flat":
        return self

    def balanced(self, point: Point) -> Point:
        """The same tensor, with its size shared among the factors as `decompose` shares it."""
        return point

    def flatten(self, point: Point) -> Array:
        """The point's coordinates."""
        return join(point.factors, ())

    def unflatten(self, shape: Shape, vector: Array) -> Point:
        """The point with these coordinates; the inverse of `flatten`, but for a sparse pattern."""
        if np.shape(vector) != (self.stored(shape),):
            raise InputError(
                f"{self} stores a tensor of shape {shape} as {self.stored(shape)} numbers, "
                f"but was given an array of shape {np.shape(vector)}"
            )
        return Point(shape, split(np.array(vector, dtype=np.float64), self.factor_shapes(shape)))

    def dimension(self, shape: Shape) -> int:
        return self.stored(shape)

    def dimension_at(self, point: Point) -> int:
        return sum(factor.size for factor in point.factors)

    def retraction(self, point: Point, tangent: Array) -> Point:
        return replace(point, factors=split(self.flatten(point) + tangent, shapes_of(point.factors)))

    def transport(self, point: Point, target: Point, tangent: Array) -> Array:
        return tangent

    def inverse_transport(self, point: Point, target: Point, tangent: Array) -> Array:
        return tangent


def library_of(array: object) -> Any:
    """The module `torch` or `jax.numpy` for one of their arrays, and else None. It imports neither."""
    if type(array) is np.ndarray:
        return None
    if "torch" in sys.modules and isinstance(array, sys.modules["torch"].Tensor):
        return sys.modules["torch"]
    return (
        sys.modules["jax.numpy"]
        if "jax" in sys.modules and isinstance(array, sys.modules["jax"].Array)
        else None
    )


def as_numpy(array: Any) -> Array:
    """Any library's array in double precision, off its device and out of its autodiff."""
    return np.asarray(array.detach().cpu().double() if hasattr(array, "detach") else array, dtype=np.float64)


def footprint(kind: Parametrization, shape: Shape) -> float:
    """The room that a point takes, in numbers of eight bytes: its factors and any pattern."""
    return kind.stored(shape) + kind.pattern_bytes(shape) / 8


def shapes_of(arrays: Sequence[Array]) -> tuple[Shape, ...]:
    """The shape of each array."""
    return tuple(array.shape for array in arrays)


def stack_shape(array: Array, shape: Shape) -> Shape:
    """The leading axes of an array of shape (..., *shape)."""
    return array.shape[: array.ndim - len(shape)]


def join(parts: Sequence[Array], stack: Shape) -> Array:
    """Lay stacks of arrays end to end, into shape (*stack, total size)."""
    return np.concatenate([part.reshape(*stack, part.size // prod(stack)) for part in parts], axis=-1)


def split(vector: Array, shapes: Sequence[Shape]) -> tuple[Array, ...]:
    """Undo `join`: cut the last axis into arrays of shapes (..., *shape)."""
    parts, start = [], 0
    for shape in shapes:
        stop = start + prod(shape)
        parts.append(vector[..., start:stop].reshape((*vector.shape[:-1], *shape)))
        start = stop
    return tuple(parts)
