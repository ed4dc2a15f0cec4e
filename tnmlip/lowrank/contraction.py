"""Sums of products of arrays with labelled axes, and their derivatives.

opt_einsum plans the order. Each step of the plan is one matrix product, which NumPy, PyTorch and JAX all have.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tnmlip.arrays import Array, Shape

Labels: TypeAlias = tuple[Hashable, ...]
Term: TypeAlias = tuple[Any, Labels]
"""An array, and a label for each of its axes."""

ENTRY = ("entry",)
"""The label of a long axis along which small arrays are multiplied one by one."""

_STACK = ("stack",)


class _Step(NamedTuple):
    """Two earlier results, by their numbers, and the labels that their product keeps."""

    first: int
    second: int
    kept: frozenset[Hashable]


class Contraction:
    """The product of some terms, summed over the labels that `output` lacks."""

    def __init__(self, terms: Sequence[Term], output: Labels) -> None:
        self._output, self._count, self._results = output, len(terms), list(terms)
        shapes = tuple(tuple(array.shape) for array, _ in terms)
        self._steps = _plan(tuple(labels for _, labels in terms), output, shapes)

    def value(self) -> Any:
        """With its axes in the order of `output`."""
        return arranged(self._result(self._count + len(self._steps) - 1), self._output)

    def pull_back(self, gradients: Array) -> list[Array]:
        """Reverse mode: from dL/d(value), shape (*output, stack), to each dL/d(term), shape (*term, stack).

        The stack comes last, so that rearranging the other axes copies whole runs of it.
        """
        adjoints: dict[int, Term] = {self._count + len(self._steps) - 1: (gradients, (*self._output, _STACK))}
        for number, (first, second, _) in reversed(list(enumerate(self._steps, self._count))):
            adjoint = adjoints.pop(number)
            for own, other in ((first, second), (second, first)):
                adjoints[own] = _product(self._result(other), adjoint, self._labels(own) | {_STACK})
        return [arranged(adjoints[k], (*self._results[k][1], _STACK)) for k in range(self._count)]

    def differential(self, changes: Sequence[Array]) -> Array:
        """Forward mode, the adjoint of `pull_back`."""
        tangents = [(change, (*self._results[k][1], _STACK)) for k, change in enumerate(changes)]
        for first, second, kept in self._steps:
            total, labels = _product(self._result(first), tangents[second], kept | {_STACK})
            total += arranged(_product(self._result(second), tangents[first], kept | {_STACK}), labels)
            tangents.append((total, labels))
        return arranged(tangents[-1], (*self._output, _STACK))

    def _labels(self, number: int) -> frozenset[Hashable]:
        is_term = number < self._count
        return frozenset(self._results[number][1]) if is_term else self._steps[number - self._count].kept

    def _result(self, number: int) -> Term:
        while len(self._results) <= number:
            first, second, kept = self._steps[len(self._results) - self._count]
            self._results.append(_product(self._results[first], self._results[second], kept))
        return self._results[number]


def contract(terms: Sequence[Term], output: Labels) -> Any:
    """The value of a `Contraction`."""
    return Contraction(terms, output).value()


def arranged(term: Term, labels: Labels) -> Any:
    """The term's array with its axes in this order."""
    array, own = term
    return array if own == labels else _permuted(array, tuple(map(own.index, labels)))


def _permuted(array: Any, order: tuple[int, ...]) -> Any:
    return array.permute(order) if hasattr(array, "permute") else array.transpose(order)


def _product(first: Term, second: Term, kept: frozenset[Hashable]) -> Term:
    left_order, right_order, (batch, rows, columns), labels = _roles(first[1], second[1], kept)
    if ENTRY in kept:  # far too many, and too small, for BLAS
        labels = tuple(sorted(labels, key=lambda each: (each == _STACK, each == ENTRY)))
        number = (first[1] + second[1]).index
        own, theirs, result = ([*map(number, each)] for each in (first[1], second[1], labels))
        return np.einsum(first[0], own, second[0], theirs, result), labels
    left, right = _permuted(first[0], left_order), _permuted(second[0], right_order)
    leading, trailing = tuple(left.shape[: batch + rows]), tuple(right.shape[right.ndim - columns :])
    size, inner = prod(leading[:batch]), prod(left.shape[batch + rows :])
    left, right = left.reshape(size, -1, inner), right.reshape(size, inner, -1)
    if inner > 1 and isinstance(
        left, np.ndarray
    ):  # NumPy is slow on matrices that BLAS cannot take as they are
        left, right = (each if each.itemsize in each.strides[1:] else each.copy() for each in (left, right))
    return (left * right if inner == 1 else left @ right).reshape(leading + trailing), labels


@lru_cache(maxsize=4096)
def _roles(
    first: Labels, second: Labels, kept: frozenset[Hashable]
) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, int, int], Labels]:
    """The orders of axes that make two arrays stacks of matrices, the numbers of axes, and the product's labels."""
    batch = [label for label in second if label in first and label in kept]
    inner = [label for label in second if label in first and label not in kept]
    rows = [label for label in first if label not in second]
    columns = [label for label in second if label not in first]
    return (
        tuple(map(first.index, batch + rows + inner)),
        tuple(map(second.index, batch + inner + columns)),
        (len(batch), len(rows), len(columns)),
        (*batch, *rows, *columns),
    )


@lru_cache(maxsize=4096)
def _plan(inputs: tuple[Labels, ...], output: Labels, shapes: tuple[Shape, ...]) -> tuple[_Step, ...]:
    from opt_einsum import contract_path, get_symbol

    if len(inputs) == 1:
        return ()
    distinct = dict.fromkeys(label for term in inputs for label in term)
    symbols = {label: get_symbol(number) for number, label in enumerate(distinct)}
    *texts, result = ("".join(symbols[label] for label in term) for term in (*inputs, output))
    path, _ = contract_path(f"{','.join(texts)}->{result}", *shapes, shapes=True)
    waiting, steps = [(number, frozenset(labels)) for number, labels in enumerate(inputs)], list[_Step]()
    for places in path:
        taken = [waiting.pop(place) for place in sorted(places, reverse=True)]
        while len(taken) > 1:
            (second, theirs), (first, own) = taken.pop(0), taken.pop(0)
            needed = frozenset(output).union(*(labels for _, labels in waiting + taken))
            steps.append(_Step(first, second, (own | theirs) & needed))
            taken.append((len(inputs) + len(steps) - 1, steps[-1].kept))
        waiting += taken
    return tuple(steps)
