"""Formats that are given by their diagram alone: any tensor network, and the CP decomposition."""

from collections.abc import Iterable, Sequence
from math import prod
from string import ascii_letters
from typing import Any, Self

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.base import Flat, Point, as_numpy, library_of, shapes_of, split, stack_shape
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.ranked import LowRank, Ranks
from tnmlip.lowrank.splitting import balanced, is_exact, split_tensor


class Contracted(LowRank, Flat):
    """A format whose product, derivatives and decomposition all follow from `diagram`."""

    def decompose(self, dense: Array) -> Point:
        folded = self._fold(dense)
        factors = split_tensor(self.diagram(folded.ndim), folded, self.ranks(np.shape(dense)))
        return Point(np.shape(dense), tuple(factors))

    def balanced(self, point: Point) -> Point:
        return Point(point.shape, tuple(balanced(self._diagram_for(point.shape), point.factors)))

    def decomposes_exactly(self, shape: Shape) -> bool:
        return is_exact(self._diagram_for(shape))

    def to_dense(self, point: Point) -> Array:
        diagram = self._diagram_for(point.shape)
        if library := library_of(
            point.factors[0]
        ):  # a compiler can follow its library's einsum, but not our plans
            return library.einsum(diagram.einsum(), *diagram.terms(point.factors)).reshape(point.shape)
        product = diagram.contraction(point.factors).value().reshape(point.shape)
        return product.copy() if len(diagram.inputs) == 1 else product

    def pull_back(self, point: Point, gradient: Array) -> Array:
        stack = stack_shape(gradient, point.shape)
        columns = gradient.reshape(prod(stack), -1).T.reshape(*self.folded_shape(point.shape), -1)
        diagram = self._diagram_for(point.shape)
        parts = diagram.summed(diagram.contraction(point.factors).pull_back(columns))
        return np.concatenate([part.reshape(-1, prod(stack)) for part in parts]).T.reshape(*stack, -1)

    def differential(self, point: Point, tangent: Array) -> Array:
        diagram = self._diagram_for(point.shape)
        changes = diagram.terms(split(tangent.reshape(-1, tangent.shape[-1]), shapes_of(point.factors)))
        change = diagram.contraction(point.factors).differential([np.moveaxis(c, 0, -1) for c in changes])
        return np.moveaxis(change, -1, 0).reshape(*tangent.shape[:-1], *point.shape)

    def free(self, shape: Shape) -> int:
        """An upper bound where the network has loops, shared factors, or bonds among more than two factors."""
        diagram = self._diagram_for(shape)
        sizes, gauge = diagram.sizes(self.folded_shape(shape), self.ranks(shape)), 0
        for bond in () if diagram.is_shared else diagram.bonds:
            holders = [set(diagram.inputs[k]) for k in diagram.holders(bond)]
            copies = prod(sizes[axis] for axis in set(diagram.output).intersection(*holders))
            gauge += copies * sizes[bond] * (sizes[bond] if len(holders) == 2 else len(holders) - 1)
        return min(self.stored(shape) - gauge, prod(shape))

    def _diagram_for(self, shape: Shape) -> Diagram:
        return self.diagram(len(self.folded_shape(shape)))

    def _bounds(self, folded: Shape) -> Ranks:
        ranks = (prod(folded),) * len(self.diagram(len(folded)).bonds)
        return self._attainable_below(folded, ranks)

    def _lowered(self, folded: Shape, ranks: Ranks) -> Ranks:
        """Any tensor is a sum of as many products as it has fibres along its longest axis."""
        diagram, lowered = self.diagram(len(folded)), {}
        sizes = diagram.sizes(folded, ranks)
        for bond in diagram.bonds:
            holders = [set(diagram.inputs[k]) for k in diagram.holders(bond)]
            rests = [prod(sizes[label] for label in each - set.intersection(*holders)) for each in holders]
            lowered[bond] = min(sizes[bond], prod(rests) // max(rests))
        for first, second in diagram.ties:
            if first in lowered:
                lowered[first] = lowered[second] = min(lowered[first], lowered[second])
        return tuple(lowered.values())

    def _factor_shapes(self, folded: Shape, ranks: Ranks) -> tuple[Shape, ...]:
        diagram = self.diagram(len(folded))
        sizes = diagram.sizes(folded, ranks)
        return tuple(tuple(sizes[label] for label in term) for term in diagram.factors(diagram.inputs))

    def _unfoldings(self, folded: Array) -> list[Array]:
        diagram = self.diagram(folded.ndim)
        sides = [[*map(diagram.output.index, axes)] for axes in diagram.cuts or ()]
        return [
            np.moveaxis(folded, side, range(len(side))).reshape(prod(folded.shape[k] for k in side), -1)
            for side in sides
        ]


class Network(Contracted):
    """Any tensor network, by its einsum: `Network("ia,jb,abmn->ijmn", a=5, b=5)`.

    Args:
        einsum: The axes of each factor, and then those of the tensor. A letter that the tensor lacks is a bond.
            Terms of one name are one *shared* factor: "U:ia,U:ja,amn->ijmn" is symmetric in i and j.
        rank: The bonds' sizes in the order in which they first appear, or one size for all.
        **bonds: Or else each bond's size by its letter.
    """

    def __init__(
        self,
        einsum: str,
        rank: int | Ranks | None = None,
        *,
        max_rank: int | Ranks | None = None,
        keep: float | None = None,
        **bonds: int,
    ) -> None:
        diagram, text = Diagram.parse(einsum), "".join(einsum.split())
        vars(self).update(_diagram=diagram, method=text)
        if not diagram.bonds:
            raise InputError(f"the network {text} has no bond; join its factors by one, even of size 1")
        if bonds and (bonds.keys() != set(diagram.bonds) or rank is not None):
            example = ", ".join(f"{bond}=2" for bond in diagram.bonds)
            raise InputError(f"the network {text} takes one size for each bond, such as {example}")
        rank = tuple(bonds[str(bond)] for bond in diagram.bonds) if bonds else rank
        super().__init__(rank, max_rank=max_rank, keep=keep)

    @classmethod
    def matrix(cls, rows: Iterable[int], columns: Iterable[int], rank: int) -> Self:
        """U Vᵀ over any grouping of the axes, counted from 0. An axis in both groups has a matrix for each index."""
        groups = [list(rows), list(columns)]
        axes = sorted({*groups[0], *groups[1]})
        if axes != list(range(len(axes))):
            raise InputError(f"the groups {groups[0]} and {groups[1]} must hold every axis, counted from 0")
        letters = ascii_letters[8:]
        first, second, result = ("".join(letters[axis] for axis in group) for group in (*groups, axes))
        return cls(f"{first}a,{second}a->{result}", rank)

    def diagram(self, order: int) -> Diagram:
        return vars(self)["_diagram"]

    def folded_shape(self, shape: Shape) -> Shape:
        diagram = self.diagram(len(shape))
        order, sizes = len(diagram.output), dict(zip(diagram.output, shape, strict=False))
        if len(shape) != order or 0 in shape:
            raise InputError(
                f"the network {self.method} gives {order} axes, none empty, but the tensor has the shape "
                f"{shape}; write one letter for each axis"
            )
        for first, second in diagram.ties:
            if sizes.get(first) != sizes.get(second):
                raise InputError(
                    f"the network {self.method} shares a factor between the axes {first} and {second}, but they "
                    f"differ in the shape {shape}; give each a factor of its own"
                )
        return tuple(shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.method, super().__hash__()))

    def __repr__(self) -> str:
        return f"Network({self.method!r}, {self._arguments(skipped=('folding',))})"


class CP(Contracted):
    """A sum of `rank` outer products, with one factor of shape (n_k, rank) for each axis."""

    method = "cp"

    def diagram(self, order: int) -> Diagram:
        return Diagram(tuple((axis, "r") for axis in range(order)), tuple(range(order)))

    def to_tensorly(self, point: Point) -> Any:
        return self._tensorly_type()((None, self._for_tensorly(point)))

    def _tensorly_type(self) -> Any:
        from tensorly.cp_tensor import CPTensor

        return CPTensor

    def _unpack(self, tensor: Any) -> Sequence[Array]:
        return [as_numpy(tensor.factors[0]) * as_numpy(tensor.weights), *tensor.factors[1:]]
