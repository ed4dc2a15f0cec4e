"""The contract between a low-rank format and everything that optimises or stores it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from tnmlip.arrays import Array, Shape


@dataclass(frozen=True, eq=False)
class Point:
    """A tensor of the given shape, held as its factors."""

    shape: Shape
    factors: tuple[Array, ...]


class Parametrization(ABC):
    """A set of tensors, and how to move within it.

    Tangent vectors are coordinate arrays of length `dimension(shape)`, and their inner product is the dot
    product. Methods that take a tangent or a gradient also take a stack of them along leading axes.
    """

    is_flat: ClassVar[bool]
    """Whether the coordinates are just the factors' entries, so that a step is an addition."""

    @abstractmethod
    def check(self, shape: Shape) -> None:
        """Raise `InputError`, with the largest attainable rank, unless tensors of this shape have this rank."""

    @abstractmethod
    def stored(self, shape: Shape) -> int:
        """How many numbers the factors hold."""

    @abstractmethod
    def free(self, shape: Shape) -> int:
        """The degrees of freedom: the stored numbers less the gauge."""

    @abstractmethod
    def dimension(self, shape: Shape) -> int:
        """How many coordinates a tangent vector has."""

    @abstractmethod
    def decompose(self, dense: Array) -> Point:
        """A point near `dense`, by truncated SVD."""

    @abstractmethod
    def to_dense(self, point: Point) -> Array:
        """Multiply the factors out."""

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
        """Carry `tangent` from the tangent space at `point` to the one at `target`."""

    @abstractmethod
    def inverse_transport(self, point: Point, target: Point, tangent: Array) -> Array:
        """Undo `transport(point, target, ·)`: `tangent` is at `target`, and the result at `point`."""
