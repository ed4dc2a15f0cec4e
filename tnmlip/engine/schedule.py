"""Differentiates a polynomial's table of products, giving more tables of the same kind.

Values, adjoints (dE/dslot) and the tangents of both are all Σ factor · left · right, so one small loop,
`kernels.sums.run_sums`, evaluates them all.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tnmlip.arrays import Array, Indices
from tnmlip.engine.polynomial import Polynomial

Mask = NDArray[np.bool_]


class Terms(NamedTuple):
    """target += factor · left · right. A term reads only what earlier stages wrote."""

    stage: Indices
    target: Indices
    left: Indices
    right: Indices
    factor: Array

    @classmethod
    def of(cls, *columns: object) -> Self:
        """From columns or constants."""
        stage, target, left, right, factor = np.broadcast_arrays(*map(np.atleast_1d, columns))  # type: ignore[arg-type]
        return cls(stage.astype(int), target.astype(int), left.astype(int), right.astype(int), factor * 1.0)

    @classmethod
    def join(cls, *tables: Self) -> Self:
        return cls.of(*map(np.concatenate, zip(*tables, strict=True)))

    def where(self, rows: Mask | Indices) -> Self:
        return self.of(*(column[rows] for column in self))

    def swapped(self) -> Self:
        return self._replace(left=self.right, right=self.left)

    def renumbered(self, places: Indices) -> Self:
        return self._replace(target=places[self.target], left=places[self.left], right=places[self.right])

    def stages(self) -> list[Indices]:
        """The rows of each stage, in order."""
        order = np.argsort(self.stage, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.stage[order])) + 1)

    def merged(self) -> Self:
        """With like terms added up."""
        ordered = self.where(np.lexsort((self.right, self.left, self.target)))
        if not len(ordered.target):
            return ordered
        keys = np.stack([ordered.target, ordered.left, ordered.right])
        first = np.flatnonzero(np.r_[True, np.diff(keys).any(axis=0)])
        return ordered.where(first)._replace(factor=np.add.reduceat(ordered.factor, first))

    def needed_for(self, targets: Indices, size: int, *, through_left: bool) -> Self:
        """Only the terms on which `targets` depend."""
        needed = np.zeros(size, dtype=bool)
        needed[targets] = True
        for rows in reversed(self.stages()):
            rows = rows[needed[self.target[rows]]]
            needed[self.right[rows]] = True
            if through_left:
                needed[self.left[rows]] = True
        return self.where(needed[self.target])

    def completed(self, targets: Indices, source: int) -> Self:
        """With a zero term for each of `targets` that has none, so that it is written too."""
        missing = np.setdiff1d(targets, self.target)
        return self.join(self, self.of(self.stage.max(initial=0) + 1, missing, 0, source, 0.0))


class Slots(NamedTuple):
    """Where a block's values lie, after slot 0, which is one. Intermediate values follow the weights."""

    densities: int
    density_adjoints: int
    outputs: int
    seeds: int
    """dE/d(output), which the embedding writes."""
    curvatures: int
    """d²E/d(output)², likewise."""
    weights: int

    @classmethod
    def of(cls, density_count: int, output_count: int) -> Self:
        sizes = [1, density_count, density_count, output_count, output_count, output_count**2]
        return cls(*np.cumsum(sizes).tolist())


class Tangents(NamedTuple):
    """A table whose `left` is a value slot and whose `target` and `right` are tangent slots.

    The tangents of the densities come first, then those of their adjoints; the wanted weights' adjoints are
    last, from `results` on.
    """

    terms: Terms
    results: int
    adjoints: Indices
    """The value slots of the wanted weights' adjoints."""


class Schedule:
    """The tables of one polynomial, in the order in which they run.

    Attributes:
        constant: Of weights alone.
        inner: Up to the neurons.
        neurons: Each `target` becomes the tanh of its `right`. Its `left` is its slope, 1 − target².
        forward: On to the outputs.
        backward: To the adjoints.
    """

    def __init__(self, polynomial: Polynomial, *, embedded: bool) -> None:
        self.slots = slots = Slots.of(polynomial.density_count, len(polynomial.outputs))
        self.parameters = np.array(list(polynomial.weights.values()), dtype=int)
        self._embedded = embedded
        self._densities = np.arange(polynomial.density_count)
        self._outputs = outputs = np.arange(len(polynomial.outputs))

        # Give each of the polynomial's slots, and each adjoint, its place.
        count = len(polynomial.depths) + len(polynomial.neurons)  # the last are the neurons' slopes
        weights = np.array(list(polynomial.weights), dtype=int)
        self._weight_adjoints = slots.weights + len(weights) + np.arange(len(weights))
        place, adjoint = slots.weights + 2 * len(weights) + np.arange(2 * count).reshape(2, count)
        size = int(adjoint[-1]) + 1
        place[: 1 + len(self._densities)] = np.r_[0, slots.densities + self._densities]
        place[weights] = slots.weights + np.arange(len(weights))
        adjoint[1 + self._densities] = slots.density_adjoints + self._densities
        adjoint[weights] = self._weight_adjoints

        target, factor, left, right = np.array(polynomial.terms).reshape(-1, 4).T
        depth = np.array(polynomial.depths)
        products = Terms.of(depth[target.astype(int)], target, left, right, factor)
        products = products.needed_for(np.array(polynomial.outputs), count, through_left=True)
        self._turn = turn = int(depth.max()) + 2  # the stage at which the embedding runs
        is_neuron = np.isin(products.target, list(polynomial.neurons))
        neurons = products.where(is_neuron)._replace(right=len(depth) + np.arange(is_neuron.sum()))
        products, stage, own = products.where(~is_neuron), neurons.stage + 1, neurons.target
        slopes = Terms.of(stage, neurons.right, 0, 0, 1.0), Terms.of(stage, neurons.right, own, own, -1.0)
        forward = Terms.join(
            Terms.join(products, *slopes).renumbered(place),
            Terms.of(turn - 1, slots.outputs + outputs, 0, place[polynomial.outputs], 1.0),
        )

        # Reverse mode: target += w · left · right gives adjoint[left] += w · right · adjoint[target].
        both = Terms.join(products, products.swapped(), neurons)
        both = both.where(both.left != Polynomial.ONE)
        last = 2 * turn
        ends = np.array(polynomial.outputs)
        backward = Terms.join(
            Terms.of(
                last - depth[both.left],
                adjoint[both.left],
                place[both.right],
                adjoint[both.target],
                both.factor,
            ),
            Terms.of(last - depth[ends], adjoint[ends], 0, slots.seeds + outputs, 1.0),
        ).merged()
        inputs = np.r_[slots.density_adjoints + self._densities, self._weight_adjoints]
        backward = backward.completed(inputs, 0)

        # Close the gaps that unused slots left.
        fixed = np.arange(slots.weights + 2 * len(weights))
        kept = np.unique(np.concatenate([fixed, forward.target, place[own], backward.target]))
        number = np.zeros(size, dtype=int)
        number[kept] = np.arange(len(kept))
        self.size = len(kept)
        is_constant = np.isin(forward.target, place[list(polynomial.constants())])
        is_inner = np.isin(forward.target, place[list(inner := polynomial.needed(neurons.left.tolist()))])
        if inner & polynomial.neurons:
            raise ValueError("invalid engine description: a neuron depends on another")
        self.constant, self.inner, self.forward = (
            forward.where(rows).merged().renumbered(number)
            for rows in (is_constant, is_inner & ~is_constant, ~is_inner & ~is_constant)
        )
        self.neurons, self.backward = neurons.swapped().renumbered(number[place]), backward.renumbered(number)

    def reading(self, polynomial: Polynomial) -> Self:
        """The same tables, for a polynomial that differs only in the parameters that its weights hold."""
        other = copy(self)
        other.parameters = np.array(list(polynomial.weights.values()), dtype=int)
        return other

    @property
    def backward_to_densities(self) -> Terms:
        """`backward` without what only the weights' adjoints need."""
        wanted = self.slots.density_adjoints + self._densities
        return self.backward.needed_for(wanted, self.size, through_left=True)

    def tangents(self, chosen: Mask, *, radial: bool) -> Tangents:
        """Forward mode over both tables, for a change of the densities.

        Args:
            chosen: For each weight, whether the tangent of its adjoint is needed.
            radial: Whether the tangents of the densities' adjoints are needed.
        """
        slots, outputs = self.slots, self._outputs
        values = Terms.join(self.inner, self.forward, self.backward)
        terms = Terms.join(values, values.swapped(), self.neurons)
        if self._embedded:
            row, column = np.repeat(outputs, len(outputs)), np.tile(outputs, len(outputs))
            curvature = slots.curvatures + np.arange(len(row))
            terms = Terms.join(
                terms, Terms.of(self._turn, slots.seeds + row, curvature, slots.outputs + column, 1.0)
            )

        moving = np.zeros(self.size, dtype=bool)
        moving[slots.densities + self._densities] = True
        for rows in terms.stages():
            moving[terms.target[rows[moving[terms.right[rows]]]]] = True

        results = self._weight_adjoints[chosen]
        needed = np.r_[results, slots.density_adjoints + self._densities] if radial else results
        terms = terms.where(moving[terms.right]).needed_for(needed, self.size, through_left=False)
        terms = terms.merged().completed(needed, slots.densities)

        first = slots.densities + np.arange(2 * len(self._densities))
        order = np.concatenate([first, np.setdiff1d(terms.target, np.r_[first, results]), results])
        number = np.zeros(self.size, dtype=int)
        number[order] = np.arange(len(order))
        terms = terms._replace(target=number[terms.target], right=number[terms.right])
        return Tangents(terms, len(order) - len(results), results)
