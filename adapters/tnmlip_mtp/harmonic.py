"""The same basis functions from far fewer products, by way of spherical harmonics.

A contraction of Cartesian tensors of rank ν takes about ν⁶ products, and a coupling of harmonics ν². A *channel* (μ, l)
holds the 2l + 1 harmonic moments of one radial function. Every basis function is a sum of *invariants* of up to
four channels. Its shares of them are found numerically, from more samples than shares, so this serves any table.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations_with_replacement, islice, product
from math import factorial, sqrt
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array
from tnmlip.engine import Harmonics, Polynomial
from tnmlip_mtp.graphs import MAX_FACTORS, MAX_NU
from tnmlip_mtp.table import MomentTable

Moment = tuple[int, int, int, int]
Shares = list[tuple[float, int]]
"""A basis function, as Σ share · slot."""

_SAMPLES, _POINTS = 400, 200
_NOISE = 1e-11


class Channel(NamedTuple):
    degree: int
    function: int


class Coupled(NamedTuple):
    """The part of two tensors' product that has this degree. Of degree 0, it is an invariant."""

    degree: int
    first: "Tensor"
    second: "Tensor"


Tensor = Channel | Coupled


class NotInvariantError(Exception):
    """The table is not of the usual kind."""


def harmonic_basis(polynomial: Polynomial, table: MomentTable, summed: Sequence[Moment]) -> list[Shares]:
    """Add the invariants to a polynomial whose densities are the `summed` moments."""
    writer, kinds, shares = _Writer(polynomial, summed), defaultdict(list), dict[int, Shares]()
    functions, values = table.evaluate(writer.moments(table.basic.tolist()))
    for number, (factors, degree) in enumerate(functions):
        kinds[factors].append((number, degree))
    for factors in sorted(kinds, key=lambda each: (-len(each), each)):  # the longest leave most to share
        numbers, degrees = map(list, zip(*kinds[factors], strict=True))
        shares.update(zip(numbers, writer.expressed(values[numbers], factors, max(degrees)), strict=True))
    return [shares[number] for number in range(len(values))]


class _Writer:
    """Each tensor is evaluated on random neighbourhoods, and written to the polynomial once it is needed."""

    def __init__(self, polynomial: Polynomial, summed: Sequence[Moment]) -> None:
        rng, self._polynomial, self._summed = np.random.default_rng(0), polynomial, np.array(summed)
        directions = rng.normal(size=(3, _POINTS))
        self._units = directions / np.linalg.norm(directions, axis=0)
        self._functions = rng.normal(size=(self._summed[:, 0].max() + 1, _POINTS, _SAMPLES)) / sqrt(_POINTS)
        self._harmonics = np.array(np.broadcast_arrays(*Harmonics(MAX_NU)(*self._units)))
        self._degrees = {(mu, sum(powers)) for mu, *powers in summed if sum(powers) <= MAX_NU}
        self._slots: dict[Tensor, list[int]] = {}
        self._values = cache(self._evaluated)

    def moments(self, moments: Sequence[Moment]) -> Array:
        return np.array([self._monomial(powers) @ self._functions[mu] for mu, *powers in moments])

    def expressed(self, values: Array, factors: tuple[int, ...], degree: int) -> list[Shares]:
        """Functions with these values, of these radial functions, whose ranks add up to at most that degree."""
        if not 0 < len(factors) <= MAX_FACTORS or degree > 2 * MAX_NU:
            raise NotInvariantError
        found = (each for channels in self._choices(factors, degree) for each in self._basis(channels))
        if not 0 < len(invariants := list(islice(found, _SAMPLES))) < 0.9 * _SAMPLES:
            raise NotInvariantError
        columns = np.array([self._values(each)[0] for each in invariants])
        sizes = np.linalg.norm(values, axis=1, keepdims=True)
        shares = np.linalg.lstsq(columns.T, values.T)[0].T
        shares[np.abs(shares) * np.linalg.norm(columns, axis=1) <= _NOISE * sizes] = 0.0
        if not (np.linalg.norm(shares @ columns - values, axis=1) <= _NOISE * sizes.ravel()).all():
            raise NotInvariantError
        return [[(row[k], self._written(invariants[k])[0]) for k in np.flatnonzero(row)] for row in shares]

    def _choices(self, factors: tuple[int, ...], degree: int) -> Iterator[list[Channel]]:
        groups = [
            combinations_with_replacement(
                [Channel(each, mu) for each in range(degree + 1) if (mu, each) in self._degrees],
                factors.count(mu),
            )
            for mu in sorted(set(factors))
        ]
        for parts in product(*groups):
            channels = sorted(channel for part in parts for channel in part)
            total = sum(channel.degree for channel in channels)
            if total % 2 == 0 and 2 * channels[-1].degree <= total <= degree:
                yield channels

    def _basis(self, channels: list[Channel]) -> list[Tensor]:
        """Independent invariants of just these channels, in the order of coupling that adds the fewest products."""
        first, *rest = channels
        if not rest:
            return [first]
        if first.degree == 0:
            return [Coupled(0, first, each) for each in self._basis(rest)]
        ways: list[list[Tensor]] = [[Coupled(0, first, rest[0])]]
        if len(channels) == 3:
            ways = [
                [Coupled(0, last, Coupled(last.degree, *channels[:k], *channels[k + 1 :]))]
                for k, last in enumerate(channels)
            ]
        elif len(channels) == 4:
            ways = [self._through_pairs((first, rest[k]), (*rest[:k], *rest[k + 1 :])) for k in range(3)]
        return min(ways, key=self._cost)

    def _through_pairs(self, *pairs: tuple[Channel, ...]) -> list[Tensor]:
        lowest = max(abs(first.degree - second.degree) for first, second in pairs)
        chosen: list[Tensor] = []
        for degree in range(lowest, min(first.degree + second.degree for first, second in pairs) + 1):
            invariant = Coupled(0, *(Coupled(degree, *pair) for pair in pairs))
            rows = np.array([self._values(each)[0] for each in (*chosen, invariant)])
            if np.linalg.matrix_rank(rows, tol=sqrt(_NOISE)) > len(chosen):
                chosen.append(invariant)
        return chosen

    def _cost(self, tensors: Sequence[Tensor]) -> int:
        new = [each for each in set(tensors) if isinstance(each, Coupled) and each not in self._slots]
        parts = [part for each in new for part in each[1:]]
        return sum(int(np.count_nonzero(_table(each))) for each in new) + (self._cost(parts) if parts else 0)

    def _monomial(self, powers: Sequence[int]) -> Array:
        return np.prod(self._units.T**powers, axis=1)

    def _evaluated(self, tensor: Tensor) -> Array:
        if isinstance(tensor, Channel):
            return (
                self._harmonics[tensor.degree**2 : (tensor.degree + 1) ** 2]
                @ self._functions[tensor.function]
            )
        return np.einsum(
            "cbs,bs->cs",
            _table(tensor).swapaxes(1, 2) @ self._values(tensor.first),
            self._values(tensor.second),
        )

    def _written(self, tensor: Tensor) -> list[int]:
        if tensor not in self._slots:
            if isinstance(tensor, Channel):
                tables, first, second = self._from_moments(tensor)
            else:
                tables = _table(tensor)
                first = self._written(tensor.first)
                second = self._written(tensor.second)
            self._slots[tensor] = [
                self._polynomial.sum((each[a, b], first[a], second[b]) for a, b in np.argwhere(each).tolist())
                for each in tables
            ]
        return self._slots[tensor]

    def _from_moments(self, channel: Channel) -> tuple[Array, list[int], list[int]]:
        spare = channel.degree - self._summed[:, 1:].sum(axis=1)
        own = np.flatnonzero((self._summed[:, 0] == channel.function) & (spare >= 0) & (spare % 2 == 0))
        monomials = np.array([self._monomial(powers) for powers in self._summed[own, 1:]])
        harmonics = self._harmonics[channel.degree**2 : (channel.degree + 1) ** 2]
        shares = np.linalg.lstsq(monomials.T, harmonics.T)[0].T
        shares[np.abs(shares) < sqrt(_NOISE)] = 0.0
        if not np.allclose(shares @ monomials, harmonics, rtol=0, atol=10 * _NOISE):
            raise NotInvariantError
        return shares[:, :, None], [self._polynomial.density(each) for each in own.tolist()], [Polynomial.ONE]


def _table(tensor: Coupled) -> Array:
    return _coupling(tensor.degree, tensor.first.degree, tensor.second.degree, tensor.first == tensor.second)


@cache
def _coupling(degree: int, first: int, second: int, is_square: bool) -> Array:
    """Clebsch-Gordan coefficients [M, m₁, m₂] for real harmonics. Those of a square are folded onto m₁ ≤ m₂."""
    table = np.zeros((2 * degree + 1, 2 * first + 1, 2 * second + 1))
    for a, b in product(range(-first, first + 1), range(-second, second + 1)):
        if abs(a + b) <= degree:
            table[degree + a + b, first + a, second + b] = _racah(degree, first, second, a, b)
    turned = np.einsum(
        "Cc,cab,Aa,Bb->CAB",
        _to_real(degree),
        table,
        _to_real(first).conj(),
        _to_real(second).conj(),
        optimize=True,
    )
    table = turned.real + turned.imag  # one of them is zero
    if is_square:
        table = np.triu(table) + np.triu(table.swapaxes(1, 2), 1)
    table[np.abs(table) < _NOISE] = 0.0
    return table / (np.abs(table).max() or 1.0)


def _racah(degree: int, first: int, second: int, a: int, b: int) -> float:
    """⟨l₁ a, l₂ b | L a + b⟩, but for a factor that depends only on the degrees."""
    total = 0.0
    for k in range(first + second - degree + 1):
        counts = [first + second - degree - k, first - a - k, second + b - k]
        counts += [k, degree - second + a + k, degree - first - b + k]
        if min(counts) >= 0:
            total += (-1) ** k / np.prod([float(factorial(each)) for each in counts])
    pairs = (first, a), (second, b), (degree, a + b)
    return total * np.prod([sqrt(factorial(size + m) * factorial(size - m)) for size, m in pairs])


def _to_real(degree: int) -> Array:
    """`Harmonics` of that degree, as combinations of the complex ones."""
    matrix = np.eye(2 * degree + 1, dtype=complex)
    for m in range(1, degree + 1):
        both = [degree + m, degree - m]
        matrix[np.ix_(both, both)] = np.array([[(-1) ** m, 1], [-1j * (-1) ** m, 1j]]) / sqrt(2)
    return matrix
