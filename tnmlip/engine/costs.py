"""What energies and forces cost, and which weights each part of that work serves."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from tnmlip.arrays import Array
from tnmlip.engine.codegen.lanes import Lanes, tangents
from tnmlip.engine.description import Description, RadialFormula
from tnmlip.engine.polynomial import Polynomial

# In units of one product of a short polynomial with its adjoints. They are fitted to the times of the kernel for
# simulations, for 22 MTPs, ACEs, ETNs and NEPs, which they give to within 9 %.
_ATOM, _NEURON = 150.0, 12
_CACHED_PRODUCTS, _MISSES = 2000, 0.175  # each doubling past so many makes a product dearer by that share
_PAIR = 5.8  # the rest for each neighbour
_BASIS_OPERATION, _LOOKUP = 0.36, 0.1
_COEFFICIENTS = 0.65, 0.91  # where a run shares them, and where each pair must look its own up
_ANGULAR = 0.83
_DENSITY = 0.38

_NO_WEIGHT = 1
"""Sets of weights are the bits of an integer, θ[k] being bit k + 1. Bit 0 marks work that cannot be saved."""


class Costs(NamedTuple):
    """The time that an atom takes, in any unit.

    Attributes:
        fixed: What no pruning saves.
        parts: For sets of indices into the flat vector, what is saved once all of a set are dropped.
    """

    fixed: float
    parts: Mapping[frozenset[int], float]

    @property
    def total(self) -> float:
        return self.fixed + sum(self.parts.values())


def count_costs(description: Description, shares: Array, neighbours: float) -> Costs:
    """Count operations, given each species' share of the atoms and the mean number of neighbours."""
    form, costs = description.form, defaultdict[int, float](float)
    costs[_NO_WEIGHT] = _ATOM + neighbours * (_PAIR + _basis_cost(form.basis))
    radials, angulars, densities = (defaultdict[int, int](int) for _ in range(3))
    for polynomial in dict.fromkeys(description.polynomials):
        share = float(shares[[own is polynomial for own in description.polynomials]].sum())
        products, users = _users(polynomial)
        products = [*filter(None, products)]
        each = share * (1 + _MISSES * np.log2(1 + len(products) / _CACHED_PRODUCTS))
        for served in products:
            costs[served] += each
        for number in range(polynomial.density_count):
            densities[number % len(form.densities)] |= users[polynomial.density(number)]
    for number, (radial, angular) in enumerate(form.densities):
        costs[densities[number]] += neighbours * _DENSITY
        angulars[angular] |= densities[number]
        if radial < form.function_count:
            radials[radial] |= densities[number]
    for served in angulars.values():
        costs[served] += neighbours * _ANGULAR
    is_mixed = description.species_count > 1 and not description.by_neighbour
    for radial, served in radials.items():
        costs[served] += neighbours * _COEFFICIENTS[is_mixed] * len(form.supports[radial])
    parts = {_indices(served): cost for served, cost in costs.items() if served and not served & _NO_WEIGHT}
    return Costs(sum(costs.values()) - sum(parts.values()), parts)


def _never_emitted(*_: object) -> None:
    raise AssertionError("this value is only counted")


class _AnyConstants:
    """Stands in for a formula's constants."""

    def __getitem__(self, index: int) -> Lanes:
        return Lanes(_never_emitted)

    def at(self, offset: int) -> Self:
        return self

    def rows(self, starts: Lanes, count: int) -> list[Lanes]:
        return [Lanes(_never_emitted, (starts,)) for _ in range(count)]


def _basis_cost(basis: RadialFormula) -> float:
    """Of the basis functions and their slopes."""
    values = basis(distance := Lanes(_never_emitted), _AnyConstants())
    seen, pending = set(), [*values, *tangents(values, {distance: 1.0})]
    while pending:
        if isinstance(value := pending.pop(), Lanes) and value not in seen:
            seen.add(value)
            pending += value.operands
    return sum(_BASIS_OPERATION if each.emit is not _never_emitted else _LOOKUP for each in seen)


def _users(polynomial: Polynomial) -> tuple[list[int], list[int]]:
    """For each product, and for each slot, the first weights on its ways to an output."""
    products, users = [], [0] * len(polynomial.depths)
    held = dict.fromkeys(polynomial.constants(), 0) | {
        slot: 2 << index for slot, index in polynomial.weights.items()
    }
    for target, _, left, right in polynomial.terms:
        if target in held:
            held[target] |= held[left] | held[right]
    for output in polynomial.outputs:
        users[output] = _NO_WEIGHT
    for target, _, left, right in reversed(polynomial.terms):
        served = (
            0 if target in held else users[target] and (held.get(right) or held.get(left) or users[target])
        )
        products += [served] * (_NEURON if target in polynomial.neurons else 1)
        users[left] |= served
        users[right] |= served
    return products, users


def _indices(bits: int) -> frozenset[int]:
    digits = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), dtype=np.uint8)
    return frozenset((np.flatnonzero(np.unpackbits(digits, bitorder="little")) - 1).tolist())
