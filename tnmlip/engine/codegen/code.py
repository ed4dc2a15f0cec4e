"""A kernel under construction: its loops, branches and integers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from tnmlip.engine.codegen.lanes import Lanes, Real

INT32, INT64, DOUBLE, POINTER = ir.IntType(32), ir.IntType(64), ir.DoubleType(), ir.PointerType()
ENTRY_POINT = "kernel"


class Simd(NamedTuple):
    """A kernel's vectors: how many lanes they have, and whether those hold doubles or single-precision numbers."""

    width: int
    dtype: type = np.float64

    @property
    def is_single(self) -> bool:
        return self.dtype is np.float32

    def in_single(self) -> Simd:
        """Vectors of as many bytes."""
        return self if self.is_single else Simd(2 * self.width, np.float32)


class Index:
    """An integer known at run time, the same in every lane."""

    def __init__(self, code: Code, value: Any) -> None:
        self.code, self.value = code, value

    def __add__(self, other: Index | int) -> Index:
        return Index(self.code, self.code.builder.add(self.value, integer(other)))

    def __sub__(self, other: Index | int) -> Index:
        return Index(self.code, self.code.builder.sub(self.value, integer(other)))

    def __mul__(self, other: Index | int) -> Index:
        return Index(self.code, self.code.builder.mul(self.value, integer(other)))

    def __floordiv__(self, other: int) -> Index:
        return Index(self.code, self.code.builder.sdiv(self.value, integer(other)))

    def __and__(self, other: Index | int) -> Index:
        return Index(self.code, self.code.builder.and_(self.value, integer(other)))

    __radd__ = __add__
    __rmul__ = __mul__

    def holds(self, operator: str, other: Index | int) -> Index:
        """1 if the comparison is true, else 0."""
        builder = self.code.builder
        return Index(
            self.code, builder.zext(builder.icmp_signed(operator, self.value, integer(other)), INT64)
        )

    def at_least(self, other: Index | int) -> Index:
        return self._bounded(">", other)

    def at_most(self, other: Index | int) -> Index:
        return self._bounded("<", other)

    def _bounded(self, operator: str, bound: Index | int) -> Index:
        builder = self.code.builder
        keeps = builder.icmp_signed(operator, self.value, integer(bound))
        return Index(self.code, builder.select(keeps, self.value, integer(bound)))


class Number:
    """One number, for the little work that is not done in lanes. Unlike `Lanes`, it is computed at once."""

    def __init__(self, code: Code, value: Any) -> None:
        self.code, self.value = code, value

    def __add__(self, other: Number) -> Number:
        return Number(self.code, self.code.builder.fadd(self.value, other.value, flags=("contract",)))

    def __sub__(self, other: Number) -> Number:
        return Number(self.code, self.code.builder.fsub(self.value, other.value))

    def __mul__(self, other: Number) -> Number:
        return Number(self.code, self.code.builder.fmul(self.value, other.value, flags=("contract",)))

    def is_below(self, other: Number) -> Index:
        """1 or 0. A NaN gives 1, so that it is passed on rather than dropped."""
        builder = self.code.builder
        return Index(self.code, builder.zext(builder.fcmp_unordered("<", self.value, other.value), INT64))


def integer(index: Index | int) -> Any:
    """The LLVM value of an index."""
    return index.value if isinstance(index, Index) else ir.Constant(INT64, int(index))


class Code:
    """An LLVM function of `argument_count` addresses, on such vectors."""

    def __init__(self, argument_count: int, simd: Simd) -> None:
        self.width, self.is_single = simd.width, simd.is_single
        self.real = ir.FloatType() if simd.is_single else DOUBLE
        self.vector = ir.VectorType(self.real, simd.width)
        self.module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [INT64] * argument_count)
        function = ir.Function(self.module, signature, ENTRY_POINT)
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.arguments = [Index(self, argument) for argument in function.args]
        self._scopes: list[dict[Lanes, Any]] = [{}]

    def value(self, expression: Real) -> Any:
        """The LLVM value of an expression, emitted here unless an enclosing scope has it already."""
        if not isinstance(expression, Lanes):
            return ir.Constant(self.vector, [float(expression)] * self.width)
        for scope in self._scopes:
            if expression in scope:
                return scope[expression]
        value = expression.emit(self, *map(self.value, expression.operands))
        self._scopes[-1][expression] = value
        return value

    def compute_now(self, *expressions: Real) -> None:
        """Emit expressions here, rather than inside the loop that first uses them."""
        for expression in expressions:
            self.value(expression)

    def compute_as_written(self, *expressions: Real) -> None:
        """The same in the order in which their parts were made, for work that was laid out to fit the registers."""
        needed, pending = set(), list(expressions)
        while pending:
            part = pending.pop()
            if (
                isinstance(part, Lanes)
                and part not in needed
                and not any(part in scope for scope in self._scopes)
            ):
                needed.add(part)
                pending += part.operands if part.partials else ()
        self.compute_now(*sorted((part for part in needed if part.partials), key=lambda part: part.serial))

    def lanes(self, indices: Sequence[Index]) -> Lanes:
        """One whole number for each lane, as real numbers."""
        vector = ir.VectorType(INT32, self.width)(None)
        for lane, index in enumerate(indices):
            vector = self.builder.insert_element(vector, self.builder.trunc(index.value, INT32), INT32(lane))
        return Lanes(lambda code: code.builder.sitofp(vector, self.vector))

    def converted(self, value: Any, real: Any) -> Any:
        """An LLVM vector in that precision."""
        convert = self.builder.fpext if real == DOUBLE else self.builder.fptrunc
        return value if value.type.element == real else convert(value, ir.VectorType(real, value.type.count))

    def shuffled(self, first: Any, second: Any, places: Iterable[int]) -> Any:
        """Those entries of two LLVM vectors laid end to end."""
        mask = [INT32(place) for place in places]
        return self.builder.shuffle_vector(first, second, ir.VectorType(INT32, len(mask))(mask))

    def transposed(self, vectors: list[Any]) -> list[Any]:
        """With n vectors, n being a power of two, each n × n square of them transposed."""
        size = len(vectors)
        zipped = [
            lane // size * size + lane % size // 2 + lane % 2 * self.width for lane in range(self.width)
        ]
        for _ in range(size.bit_length() - 1):
            vectors = [
                self.shuffled(first, second, (place + half for place in zipped))
                for first, second in zip(vectors[: size // 2], vectors[size // 2 :], strict=True)
                for half in (0, size // 2)
            ]
        return vectors

    def intrinsic(self, name: str, *operands: Any) -> Any:
        """Call LLVM's elementwise function of that name."""
        full_name = f"llvm.{name}.v{self.width}f{32 if self.is_single else 64}"
        signature = ir.FunctionType(self.vector, [self.vector] * len(operands))
        function = self.module.globals.get(full_name) or ir.Function(self.module, signature, full_name)
        return self.builder.call(function, operands)

    def call(self, function: Index, *pointers: Any) -> None:
        """Call the function at an address."""
        signature = ir.FunctionType(ir.VoidType(), [POINTER] * len(pointers))
        self.builder.call(self.builder.inttoptr(function.value, signature.as_pointer()), pointers)

    def loop(self, begin: Index | int, end: Index | int) -> Iterator[Index]:
        """`for i in code.loop(a, b)` traces its body once, and the kernel runs it for a ≤ i < b."""
        builder = self.builder
        before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", integer(begin), integer(end)), body, after)
        builder.position_at_end(body)
        counter = builder.phi(INT64)
        counter.add_incoming(integer(begin), before)
        with self._scope():
            yield Index(self, counter)
        following = builder.add(counter, integer(1))
        counter.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, integer(end)), body, after)
        builder.position_at_end(after)

    @contextmanager
    def unless_negative(self, index: Index) -> Iterator[None]:
        """The kernel runs the body only if index ≥ 0."""
        with self.builder.if_then(self.builder.icmp_signed(">=", index.value, integer(0))), self._scope():
            yield

    @contextmanager
    def _scope(self) -> Iterator[None]:
        self._scopes.append({})
        yield
        self._scopes.pop()

    def finish(self) -> str:
        """The LLVM assembly."""
        self.builder.ret_void()
        return str(self.module)
