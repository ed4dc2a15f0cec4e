"""The shape of a tensor network: which axes each factor has, and which bonds join the factors."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import prod
from string import ascii_letters
from typing import Self, TypeVar

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.contraction import Contraction, Labels, Term, contract

T = TypeVar("T")


@dataclass(frozen=True)
class Diagram:
    """A label for each axis of each factor, and of the tensor. A label that the tensor lacks is a *bond*.

    Attributes:
        inputs: The labels of each *term* of the product.
        sources: Which factor each term is. By default each has its own; a *shared* factor is several terms.
    """

    inputs: tuple[Labels, ...]
    output: Labels
    sources: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "sources", self.sources or tuple(range(len(self.inputs))))

    @classmethod
    def parse(cls, einsum: str) -> Self:
        """From text such as "ia,ja->ij". Terms of one name, as in "U:ia,U:ja->ij", are one factor."""
        text = "".join(einsum.split()) if isinstance(einsum, str) else ""
        if not re.fullmatch(r"([A-Za-z]+:)?[A-Za-z]+(,([A-Za-z]+:)?[A-Za-z]+)*->[A-Za-z]+", text):
            raise InputError(f"the network {einsum!r} is no einsum; write it like 'ia,jb,abmn->ijmn'")
        *terms, output = re.split(",|->", text)
        names = [term.rpartition(":")[0] or number for number, term in enumerate(terms)]
        inputs = [tuple(term.rpartition(":")[2]) for term in terms]
        diagram = cls(tuple(inputs), tuple(output), tuple(map([*dict.fromkeys(names)].index, names)))
        roles = [[label in output for label in term] for term in inputs]
        if unlike := [name for k, name in enumerate(names) if roles[k] != roles[names.index(name)]]:
            raise InputError(
                f"the network {text} uses the factor {unlike[0]} in two ways; "
                "give each use as many letters, with the bonds in the same places"
            )
        if any(len(set(term)) < len(term) for term in (*inputs, output)):
            raise InputError(f"the network {text} repeats a letter within one term; give each axis its own")
        if missing := [label for label in output if not diagram.holders(label)]:
            raise InputError(f"the network {text} has no factor with the axis {missing[0]}; add it to one")
        if loose := [bond for bond in diagram.bonds if len(diagram.holders(bond)) < 2]:
            raise InputError(
                f"the network {text} has the bond {loose[0]} in one factor only; "
                "add it to another, or to the result"
            )
        return diagram

    def einsum(self) -> str:
        """The product of the terms, with letters of its own choice."""
        labels = [*dict.fromkeys([label for term in self.inputs for label in term])]
        texts = [
            "".join([ascii_letters[labels.index(label)] for label in term])
            for term in (*self.inputs, self.output)
        ]
        return ",".join(texts[:-1]) + "->" + texts[-1]

    @cached_property
    def bonds(self) -> Labels:
        """In the order in which they first appear."""
        labels = (label for term in self.inputs for label in term if label not in self.output)
        return tuple(dict.fromkeys(labels))

    def holders(self, label: Hashable) -> list[int]:
        """The terms that have this label."""
        return [number for number, term in enumerate(self.inputs) if label in term]

    @property
    def is_shared(self) -> bool:
        return len(set(self.sources)) < len(self.sources)

    def terms(self, factors: Sequence[T]) -> list[T]:
        """Each term's factor."""
        return [factors[source] for source in self.sources]

    def factors(self, terms: Sequence[T]) -> list[T]:
        """Undo `terms`, by each factor's first use."""
        return [terms[self.sources.index(source)] for source in range(max(self.sources) + 1)]

    def summed(self, terms: Sequence[Array]) -> list[Array]:
        """The adjoint of `terms`: each factor's gradient, from those of its uses."""
        totals: dict[int, Array] = {}
        for source, term in zip(self.sources, terms, strict=True):
            totals[source] = totals[source] + term if source in totals else term
        return list(totals.values())

    @cached_property
    def ties(self) -> list[tuple[Hashable, Hashable]]:
        """Pairs of labels that are one axis of a shared factor, and so have one size."""
        firsts = self.terms(self.factors(self.inputs))
        pairs = zip(sum(firsts, ()), sum(self.inputs, ()), strict=True)
        return [(first, second) for first, second in pairs if first != second]

    def sizes(self, shape: Shape, ranks: Sequence[int]) -> dict[Hashable, int]:
        """The size of each label."""
        return dict(zip((*self.output, *self.bonds), (*shape, *ranks), strict=True))

    def contraction(self, factors: Sequence[Array]) -> Contraction:
        return Contraction(list(zip(self.terms(factors), self.inputs, strict=True)), self.output)

    @cached_property
    def cuts(self) -> list[Labels] | None:
        """For a *tree*, the axes on one side of each bond; else None. In a tree every bond parts the axes in two."""
        if self.is_shared or any(len(self.holders(axis)) > 1 for axis in self.output):
            return None
        cuts = []
        for bond in self.bonds:
            first, *others = self.holders(bond)
            side = self._reach(first, without=bond)
            if len(others) > 1 or others[0] in side:
                return None
            cuts.append(tuple(axis for axis in self.output if self.holders(axis)[0] in side))
        return cuts

    def _reach(self, start: int, without: Hashable) -> set[int]:
        side = {start}
        for _ in self.inputs:
            labels = {label for number in side for label in self.inputs[number]} - {without}
            side |= {number for label in labels for number in self.holders(label)}
        return side

    def gram(self, factors: Sequence[Array], products: Sequence[Sequence[Array]]) -> Array:
        """Dᵀ M D in the factors' entries, where D is the differential. The tensor itself is never formed.

        Args:
            products: M is the sum of these Kronecker products, each with a symmetric matrix for every axis.
        """
        left: list[Term] = list(zip(self.terms(factors), self.inputs, strict=True))
        right: list[Term] = [(factor, primed(labels)) for factor, labels in left]
        links = list(zip(self.output, primed(self.output), strict=True))
        ends = np.cumsum([factor.size for factor in factors])
        parts = self.terms([slice(end - factor.size, end) for end, factor in zip(ends, factors, strict=True)])
        gram = np.zeros((ends[-1], ends[-1]))
        for row, column in combinations_with_replacement(range(len(left)), 2):
            others = [*left[:row], *left[row + 1 :], *right[:column], *right[column + 1 :]]
            labels = (*left[row][1], *right[column][1])
            block = sum(contract([*others, *zip(each, links, strict=True)], labels) for each in products)
            block = np.reshape(block, (left[row][0].size, -1))
            gram[parts[column], parts[row]] += block.T
            if row != column:
                gram[parts[row], parts[column]] += block
        return gram

    def unfolded(self, factors: Sequence[Array], shape: Shape) -> tuple[Self, list[Array]] | None:
        """The same network with the axes of `shape`, unless the folding cuts through one of them."""
        factors, sizes = self.terms(factors), dict[Hashable, int]()
        for number, (factor, term) in enumerate(zip(factors, self.inputs, strict=True)):
            own = (
                factor.shape[-len(term) :] if number == 0 else factor.shape[: len(term)]
            )  # past a train's ends
            sizes |= dict(zip(term, own, strict=True))
        axes, groups = list(range(len(shape))), dict[Hashable, list[int]]()
        for label in self.output:
            groups[label] = group = list[int]()
            while axes and (not group or shape[axes[0]] == 1 or prod(shape[k] for k in group) < sizes[label]):
                is_whole = group and prod(shape[k] for k in group) == sizes[label]
                if is_whole and len(axes) <= len(self.output) - len(groups):
                    break
                group.append(axes.pop(0))
            if prod(shape[k] for k in group) != sizes[label]:
                return None
        sizes = {**{("bond", bond): sizes[bond] for bond in self.bonds}, **dict(enumerate(shape))}
        inputs = tuple(
            tuple(new for label in term for new in groups.get(label, [("bond", label)]))
            for term in self.inputs
        )
        reshaped = [
            factor.reshape([sizes[label] for label in term])
            for factor, term in zip(factors, inputs, strict=True)
        ]
        return type(self)(inputs, tuple(range(len(shape))), self.sources), self.factors(reshaped)


def primed(labels: Labels) -> Labels:
    """Labels for a second copy of a network."""
    return tuple((label, "′") for label in labels)
