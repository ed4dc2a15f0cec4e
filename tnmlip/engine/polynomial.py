"""A polynomial in densities and fitted weights, written as a program of sums of products."""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from tnmlip.arrays import Array


class Polynomial:
    """Numbered slots, each the constant one, a density, a weight, or Σ factor · slot · slot.

    For E = θ₃ · (ρ₀² + 2 ρ₁):

        polynomial = Polynomial(density_count=2)
        first, second = polynomial.density(0), polynomial.density(1)
        inner = polynomial.sum([(1, first, first), (2, second, polynomial.ONE)])
        polynomial.outputs = [polynomial.sum([(1, polynomial.weight(3), inner)])]

    Slots that no output needs cost nothing, and those made of weights alone cost a simulation nothing.
    """

    ONE: ClassVar[int] = 0

    def __init__(self, density_count: int) -> None:
        self.density_count = density_count
        self.outputs: list[int] = []
        self.weights: dict[int, int] = {}
        """The parameter that each weight slot holds."""
        self.terms: list[tuple[int, float, int, int]] = []
        """(target, factor, left, right), with every slot complete before it is read."""
        self.neurons: set[int] = set()
        """The slots that hold the hyperbolic tangent of their one term."""
        self.depths = [0] * (1 + density_count)
        """For each slot, the longest chain of sums that leads to it."""
        self._weight_slots: dict[int, int] = {}

    def density(self, number: int) -> int:
        """The slot of a density."""
        if not 0 <= number < self.density_count:
            raise IndexError(f"density {number} of {self.density_count}")
        return 1 + int(number)

    def weight(self, parameter: int) -> int:
        """The slot that holds θ[parameter]."""
        if parameter not in self._weight_slots:
            self._weight_slots[parameter] = slot = len(self.depths)
            self.weights[slot] = int(parameter)
            self.depths.append(0)
        return self._weight_slots[parameter]

    def sum(self, terms: Iterable[tuple[float, int, int]]) -> int:
        """A new slot that holds Σ factor · left · right, over `terms` of (factor, left, right)."""
        products = list(terms) or [(0.0, self.ONE, self.ONE)]  # first, since it may create weight slots
        target, depth = len(self.depths), 0
        for _, left, right in products:
            if not (0 <= left < target and 0 <= right < target):
                raise IndexError(f"slot {target} reads slots {left} and {right}, which must come before it")
            depth = max(depth, self.depths[left], self.depths[right])
        self.terms += [(target, factor, left, right) for factor, left, right in products]
        self.depths.append(depth + 1)
        return target

    def neuron(self, slot: int) -> int:
        """A new slot that holds tanh of that one. There is one layer: no neuron may depend on another."""
        self.neurons.add(target := self.sum([(1.0, slot, self.ONE)]))
        return target

    def values(self, densities: Array, parameters: Array) -> Array:
        """Of every slot, shape (slots, atoms), for densities of shape (atoms, densities). It is plain and slow."""
        values = np.zeros((len(self.depths), len(densities)))
        values[self.ONE], values[1 : 1 + self.density_count] = 1.0, densities.T
        for slot, parameter in self.weights.items():
            values[slot] = parameters[parameter]
        for target, factor, left, right in self.terms:
            values[target] += factor * values[left] * values[right]
            if target in self.neurons:
                values[target] = np.tanh(values[target])
        return values

    def constants(self) -> set[int]:
        """The slots that depend on no density and no neuron."""
        moving = set(range(1, 1 + self.density_count)) | self.neurons
        for target, _, left, right in self.terms:
            if left in moving or right in moving:
                moving.add(target)
        return set(range(len(self.depths))) - moving

    def needed(self, ends: Iterable[int] | None = None) -> set[int]:
        """These slots, by default the outputs, and those on which they depend."""
        slots = set(self.outputs if ends is None else ends)
        for target, _, left, right in reversed(self.terms):
            if target in slots:
                slots.update((left, right))
        return slots

    def neuron_weights(self) -> tuple[list[int], list[int]]:
        """The parameters that feed neurons, and those that multiply them."""
        terms = [term[2:] for term in self.terms]
        factors = [other for pair in terms for own, other in (pair, pair[::-1]) if own in self.neurons]
        before, after = (
            [self.weights[slot] for slot in self.needed(ends) if slot in self.weights]
            for ends in (self.neurons, factors)
        )
        return before, after
