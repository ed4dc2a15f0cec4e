"""A polynomial in densities and fitted weights, written as a program of sums of products."""

from collections.abc import Iterable
from typing import ClassVar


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

    def constants(self) -> set[int]:
        """The slots that depend on no density."""
        moving = set(range(1, 1 + self.density_count))
        for target, _, left, right in self.terms:
            if left in moving or right in moving:
                moving.add(target)
        return set(range(len(self.depths))) - moving

    def needed(self) -> set[int]:
        """The slots on which the outputs depend."""
        slots = set(self.outputs)
        for target, _, left, right in reversed(self.terms):
            if target in slots:
                slots.update((left, right))
        return slots
