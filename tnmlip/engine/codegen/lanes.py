"""`Lanes`, a symbolic vector of numbers, and its automatic differentiation.

Arithmetic on `Lanes` records an expression. Instructions are emitted only when a kernel stores a result, so
unused values cost nothing and each value is computed next to its first use, which keeps registers free.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count
from typing import Any, TypeAlias

Real: TypeAlias = Any
"""`Lanes` or a float inside a kernel; a NumPy array in the reference evaluator."""

Partial: TypeAlias = Callable[[Real], Real]
"""Multiplies its argument by a partial derivative. Being elementwise, it serves both modes of differentiation."""

_serials = count()


class Lanes:
    """One number for each atom of a block.

    Args:
        emit: Emits the instruction, given the code and the operands' LLVM values.
        operands: What it is computed from.
        partials: The derivative with respect to each operand, or None where it has none.
    """

    __slots__ = ("emit", "operands", "partials", "serial")
    __array_ufunc__ = None  # makes NumPy scalars defer to our reflected operators

    def __init__(
        self, emit: Callable[..., Any], operands: Sequence[Real] = (), partials: Sequence[Partial | None] = ()
    ) -> None:
        self.emit, self.operands, self.partials, self.serial = emit, operands, partials, next(_serials)

    def __add__(self, other: Real) -> Real:
        return self if _equals(other, 0) else _arithmetic("fadd", self, other, _same, _same)

    def __sub__(self, other: Real) -> Real:
        return self if _equals(other, 0) else _arithmetic("fsub", self, other, _same, _negated)

    def __rsub__(self, other: Real) -> Real:
        return -self if _equals(other, 0) else _arithmetic("fsub", other, self, _same, _negated)

    def __mul__(self, other: Real) -> Real:
        if _equals(other, 0):
            return 0.0
        if _equals(other, 1):
            return self
        return _arithmetic("fmul", self, other, lambda t: t * other, lambda t: t * self)

    def __truediv__(self, other: Real) -> Real:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Real) -> Real:
        quotient: Lanes = _arithmetic("fdiv", other, self, None, lambda t: -t * quotient / self)
        return quotient

    def __neg__(self) -> Lanes:
        return Lanes(lambda code, value: code.builder.fneg(value), (self,), (_negated,))

    def __pow__(self, exponent: int) -> Real:
        if not isinstance(exponent, int) or exponent < 0:
            raise TypeError("`**` takes a whole exponent of at least 0; use tnmlip.engine.power for others")
        return 1.0 if exponent == 0 else self * self ** (exponent - 1)

    def __lt__(self, other: Real) -> Lanes:
        return _comparison("<", self, other)

    def __le__(self, other: Real) -> Lanes:
        return _comparison("<=", self, other)

    def __gt__(self, other: Real) -> Lanes:
        return _comparison(">", self, other)

    def __ge__(self, other: Real) -> Lanes:
        return _comparison(">=", self, other)

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on a value; use tnmlip.engine.where")

    __radd__ = __add__
    __rmul__ = __mul__


def _equals(value: Real, constant: float) -> bool:
    return not isinstance(value, Lanes) and value == constant


def _same(value: Real) -> Real:
    return value


def _negated(value: Real) -> Real:
    return -value


def _arithmetic(instruction: str, left: Real, right: Real, *partials: Partial | None) -> Lanes:
    def emit(code: Any, *operands: Any) -> Any:
        return getattr(code.builder, instruction)(*operands, flags=("contract",))  # allows fused multiply-add

    return Lanes(emit, (left, right), partials)


def _comparison(operator: str, left: Real, right: Real) -> Lanes:
    return Lanes(lambda code, a, b: code.builder.fcmp_ordered(operator, a, b), (left, right))


def _dependencies(value: Lanes) -> list[tuple[Lanes, Partial]]:
    pairs = zip(value.operands, value.partials, strict=False)
    return [(operand, partial) for operand, partial in pairs if partial and isinstance(operand, Lanes)]


def dot(left: Iterable[Real], right: Iterable[Real]) -> Real:
    """Σ left·right. A long sum is split in three, so that no addition waits for the one before."""
    products = [a * b for a, b in zip(left, right, strict=True)]
    chains = 3 if len(products) > 9 else 1
    return sum(sum(products[chain::chains]) for chain in range(chains))


def tangents(outputs: Iterable[Real], seeds: Mapping[Lanes, Real]) -> list[Real]:
    """Forward mode: how `outputs` change when each key of `seeds` changes by its value."""
    known = dict(seeds)

    def tangent(value: Real) -> Real:
        if not isinstance(value, Lanes):
            return 0.0
        if value not in known:
            changes = [(partial, tangent(operand)) for operand, partial in _dependencies(value)]
            known[value] = sum(partial(change) for partial, change in changes if not _equals(change, 0))
        return known[value]

    return [tangent(output) for output in outputs]


def gradient(output: Real, inputs: Sequence[Lanes]) -> list[Real]:
    """Reverse mode: the derivatives of `output` with respect to `inputs`."""
    reached: set[Lanes] = set()
    pending = [output] if isinstance(output, Lanes) else []
    while pending:
        if (value := pending.pop()) not in reached:
            reached.add(value)
            pending += [operand for operand, _ in _dependencies(value)]
    adjoints: dict[Lanes, Real] = {output: 1.0}
    for value in sorted(reached, key=lambda value: -value.serial):
        for operand, partial in _dependencies(value):
            adjoints[operand] = adjoints.get(operand, 0.0) + partial(adjoints[value])
    return [adjoints.get(value, 0.0) for value in inputs]
