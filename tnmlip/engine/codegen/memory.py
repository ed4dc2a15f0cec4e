"""A kernel's view of arrays, and the bundles in which Python hands them over.

Reading a number is lazy like any `Lanes` expression: it happens where the value is first used. So a kernel
must use what it read before overwriting it.
"""

from __future__ import annotations

import ctypes
from array import array
from collections.abc import Callable, Sequence
from functools import cache, partial
from math import prod
from typing import Any, ClassVar, NoReturn, Self, TypeVar, get_type_hints

import numpy as np
from llvmlite import ir

from tnmlip.arrays import Array
from tnmlip.engine.codegen.code import DOUBLE, INT32, INT64, POINTER, Code, Index, Number, Simd, integer
from tnmlip.engine.codegen.lanes import Lanes, Real

CACHE_LINE = 64
M = TypeVar("M", bound="Memory")


class Memory:
    """A flat array at an address."""

    dtype: ClassVar[type | None] = None  # None for the kernel's own precision

    def __init__(self, code: Code, pointer: Any) -> None:
        self.code, self.pointer = code, pointer

    @property
    def element(self) -> Any:
        raise NotImplementedError

    def at(self, offset: Index | int) -> Self:
        """The same array from `offset` on."""
        return type(self)(self.code, self._address(offset))

    def view(self, kind: type[M]) -> M:
        """The same bytes as another kind of array."""
        return kind(self.code, self.pointer)

    def _address(self, index: Index | int) -> Any:
        return self.code.builder.gep(self.pointer, [integer(index)], source_etype=self.element)

    def _load(self, index: Index | int) -> Any:
        return self.code.builder.load(self._address(index), typ=self.element, align=4)

    def _store(self, index: Index | int, value: Any) -> None:
        self.code.builder.store(value, self._address(index), align=4)

    @classmethod
    def holding(cls, values: Any, real: type) -> np.ndarray:
        """Values as a kernel of that precision reads them. An array that is so already is not copied."""
        return np.ascontiguousarray(values, cls.dtype or real)


class Integers(Memory):
    """32-bit integers."""

    dtype, element = np.int32, INT32

    def __getitem__(self, index: Index | int) -> Index:
        return Index(self.code, self.code.builder.sext(self._load(index), INT64))

    def __setitem__(self, index: Index | int, value: Index | int) -> None:
        self._store(index, self.code.builder.trunc(integer(value), INT32))

    def lanes(self, row: Index | int) -> list[Index]:
        """A row that holds one integer for each lane."""
        start = self.at(row * self.code.width)
        return [start[lane] for lane in range(self.code.width)]

    def choices(self, row: Index) -> Lanes:
        """Such a row, for `picked`. It counts in 32-bit words, since AVX2 can permute only those freely."""

        def emit(code: Code) -> list[Any]:
            builder, size = code.builder, 1 if code.is_single else 2
            words = range(size * code.width)
            own = builder.load(self._address(row * code.width), typ=ir.VectorType(INT32, code.width), align=4)
            own = code.shuffled(own, own, [word // size for word in words])
            own = builder.mul(own, own.type([size for _ in words]))
            own = builder.add(own, own.type([word % size for word in words]))
            return [builder.extract_element(own, INT32(word)) for word in words]

        return Lanes(emit)


class Addresses(Memory):
    """64-bit integers, which may be addresses."""

    dtype, element = np.int64, INT64

    def __getitem__(self, index: Index | int) -> Index:
        return Index(self.code, self._load(index))

    def __setitem__(self, index: Index | int, value: Index | int) -> None:
        self._store(index, integer(value))

    def follow(self, index: Index | int, kind: type[M]) -> M:
        """The array at that address."""
        return kind(self.code, self.code.builder.inttoptr(self._load(index), POINTER))


class Scalars(Memory):
    """Real numbers. Reading one fills every lane with it."""

    @property
    def element(self) -> Any:
        return self.code.real

    @property
    def _vector(self) -> Any:
        return ir.VectorType(self.element, self.code.width)

    def __getitem__(self, index: Index | int) -> Lanes:
        def broadcast(code: Code) -> Any:
            first = code.builder.insert_element(self._vector(None), self._load(index), INT32(0))
            return code.shuffled(first, first, [0] * code.width)

        return Lanes(broadcast)

    def __setitem__(self, index: Index | int, value: Number) -> None:
        self._store(index, value.value)

    def number(self, index: Index | int) -> Number:
        return Number(self.code, self._load(index))

    def gather(self, indices: Sequence[Index]) -> Lanes:
        """self[indices[lane]] in each lane."""

        def emit(code: Code) -> Any:
            vector = self._vector(None)
            for lane, index in enumerate(indices):
                vector = code.builder.insert_element(vector, self._load(index), INT32(lane))
            return vector

        return Lanes(emit)

    def rows(self, starts: Real, count: int) -> list[Lanes]:
        """self[start + k] for k < count, where each lane has its own start.

        Sixteen bytes are read at once, which takes far fewer instructions than `gather`.

        Args:
            starts: A list of indices, or `Lanes` that yields one.
        """
        given = starts if isinstance(starts, Lanes) else Lanes(lambda code: starts)
        width, size = self.code.width, 2 if self.element == DOUBLE else 4
        whole = count // size * size if width.bit_count() == 1 and width >= size else 0
        groups = [Lanes(partial(self.at(k)._entries, size), (given,)) for k in range(0, whole, size)]
        return [Lanes(lambda code, each, k=k: each[k], (group,)) for group in groups for k in range(size)] + [
            Lanes(lambda code, each, k=k: code.value(self.at(k).gather(each)), (given,))
            for k in range(whole, count)
        ]

    def _entries(self, size: int, code: Code, starts: Sequence[Index]) -> list[Any]:
        def joined(parts: list[Any]) -> Any:
            if not (half := len(parts) // 2):
                return parts[0]
            return code.shuffled(joined(parts[:half]), joined(parts[half:]), range(size * len(parts)))

        short = ir.VectorType(self.element, size)
        loaded = [code.builder.load(self._address(start), typ=short, align=4) for start in starts]
        return code.transposed([joined(loaded[first::size]) for first in range(size)])

    def scatter_add(self, indices: Sequence[Index], value: Real) -> None:
        """self[indices[lane]] += value, lane after lane, so indices may repeat."""
        for index, scalar in zip(indices, self._scalars(value), strict=True):
            self._store(index, self.code.builder.fadd(self._load(index), scalar))

    def add_to_rows(self, starts: Sequence[Index], values: Sequence[Real]) -> None:
        """`scatter_add` of values[k] at start + k, with two or four at once."""
        code, size = self.code, min(1 << len(values).bit_length() - 1, 4)
        if size == 1 or code.width % size:
            size = 1
            self.scatter_add(starts, values[0])
        else:
            squares = code.transposed([code.value(value) for value in values[:size]])
            for lane, start in enumerate(starts):
                square, first = squares[lane % size], lane // size * size
                added = code.converted(
                    code.shuffled(square, square, range(first, first + size)), self.element
                )
                old = code.builder.load(self._address(start), typ=added.type, align=4)
                code.builder.store(code.builder.fadd(old, added), _untyped(self._address(start)), align=4)
        if values[size:]:
            self.at(size).add_to_rows(starts, values[size:])

    def add_total(self, index: Index | int, value: Real) -> None:
        """self[index] += the sum over the lanes."""
        add, parts = self.code.builder.fadd, self._scalars(value)
        while len(parts) > 1:  # by halves, which the CPU adds at once
            half = len(parts) // 2
            parts = [*map(add, parts[:half], parts[half:]), *parts[2 * half :]]
        self._store(index, add(self._load(index), parts[0]))

    def _scalars(self, value: Real) -> list[Any]:
        vector = self.code.converted(self.code.value(value), self.element)
        return [self.code.builder.extract_element(vector, INT32(lane)) for lane in range(self.code.width)]


class Doubles(Scalars):
    """Doubles in a kernel of either precision. What is read meets other numbers through `narrowed` or `widened`."""

    dtype, element = np.float64, DOUBLE


def narrowed(value: Real) -> Lanes:
    """In the kernel's own precision."""
    return Lanes(lambda code, own: code.converted(own, code.real), (value,))


def widened(value: Real) -> Lanes:
    """In double precision."""
    return Lanes(lambda code, own: code.converted(own, DOUBLE), (value,))


def _untyped(pointer: Any) -> Any:
    pointer.type = POINTER
    return pointer


class LaneScalars:
    """`Scalars` whose beginning differs from lane to lane."""

    def __init__(self, array: Scalars, starts: Sequence[Index]) -> None:
        self._array, self._starts = array, starts

    def __getitem__(self, index: int) -> Lanes:
        return self._array.at(index).gather(self._starts)

    def at(self, offset: int) -> LaneScalars:
        return LaneScalars(self._array.at(offset), self._starts)

    def rows(self, starts: Lanes, count: int) -> list[Lanes]:
        moved = Lanes(lambda code, each: list(map(Index.__add__, self._starts, each)), (starts,))
        return self._array.rows(moved, count)


class Picked(LaneScalars):
    """The same, where the lanes begin in a few places only. One permutation then stands for a load in each lane.

    Args:
        options: For each of the first `count` entries, a vector of its values in all those places.
        choices: The place of each lane.
    """

    def __init__(self, plain: LaneScalars, options: Vectors, count: int, choices: Lanes) -> None:
        self._plain, self._options, self._count, self._choices = plain, options, count, choices

    def __getitem__(self, index: int) -> Lanes:
        return picked(self._options[index], self._choices) if index < self._count else self._plain[index]

    def at(self, offset: int) -> Picked:
        return Picked(self._plain.at(offset), self._options.at(offset), self._count - offset, self._choices)

    def rows(self, starts: Lanes, count: int) -> list[Lanes]:
        return self._plain.rows(starts, count)


def picked(options: Lanes, choices: Lanes) -> Lanes:
    """options[choices[lane]] in each lane, with choices from `Integers.choices`."""

    def emit(code: Code, values: Any, places: list[Any]) -> Any:
        builder, words = code.builder, ir.VectorType(ir.FloatType(), len(places))
        values, result = builder.bitcast(values, words), words(None)
        for word, place in enumerate(places):
            result = builder.insert_element(result, builder.extract_element(values, place), INT32(word))
        return builder.bitcast(result, code.vector)

    return Lanes(emit, (options, choices))


class Vectors(Memory):
    """Real numbers in rows of one for each lane."""

    @property
    def element(self) -> Any:
        return self.code.vector

    def __getitem__(self, index: Index | int) -> Lanes:
        return Lanes(lambda code: self._load(index))

    def __setitem__(self, index: Index | int, value: Real) -> None:
        self._store(index, self.code.value(value))

    def take(self, count: int) -> list[Lanes]:
        """The first rows."""
        return [self[row] for row in range(count)]

    def clear(self, count: Index | int) -> None:
        """Zero the first rows."""
        for row in range(count) if isinstance(count, int) else self.code.loop(0, count):
            self[row] = 0.0


def local(code: Code, kind: type[M], count: int) -> M:
    """An array on the stack. Rows that are only indexed by constants live in registers."""
    array = kind(code, None)
    with code.builder.goto_entry_block():
        code.builder.position_at_start(code.builder.block)
        array.pointer = _untyped(code.builder.alloca(ir.ArrayType(array.element, max(count, 1))))
    return array


def accumulators(code: Code, count: int) -> Vectors:
    """Local vectors that start at zero."""
    totals = local(code, Vectors, count)
    totals.clear(count)
    return totals


def address_of(values: np.ndarray) -> int:
    """`values.ctypes.data`, by a quicker way where there is one."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(values))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only or empty
        return values.ctypes.data


def empty_vectors(simd: Simd, *shape: int) -> Array:
    """An uninitialised array with a last axis of lanes. It starts on a cache line, so no vector straddles two."""
    size = prod(shape) * simd.width
    raw: Array = np.empty(size + CACHE_LINE // 4, simd.dtype)
    skip = -address_of(raw) % CACHE_LINE // raw.itemsize
    return raw[skip : skip + size].reshape(*shape, simd.width)


class Packed:
    """The table of addresses that a kernel receives. It keeps their arrays alive."""

    def __init__(self, entries: list[int], owners: object) -> None:
        self._table, self._owners = array("q", entries), owners
        self.address: int = self._table.buffer_info()[0]

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a prepared batch or kernel holds addresses, and cannot be copied; copy the model instead"
        )


class Bundle:
    """Named arguments of a kernel. A subclass declares fields: `Index`, kinds of `Memory`, or other bundles.

    `Subclass.pack(**fields)` is the caller's side, and `Subclass(address)` the kernel's.
    """

    def __init__(self, address: Index) -> None:
        code = address.code
        table = Addresses(code, code.builder.inttoptr(address.value, POINTER))
        for position, (name, kind) in enumerate(fields_of(type(self)).items()):
            entry: Any = table.follow(position, kind) if issubclass(kind, Memory) else table[position]
            setattr(self, name, kind(entry) if issubclass(kind, Bundle) else entry)

    @classmethod
    def pack(cls, real: type = np.float64, /, **fields: Any) -> Packed:
        """For a kernel of that precision. Arrays of the right type are shared; others are converted, so read-only.

        Further keywords are only kept alive.
        """
        entries = []
        for name, kind in fields_of(cls).items():
            entry = fields[name]
            if type(entry) is Packed:
                entry = entry.address
            elif kind is not Index:
                fields[name] = kind.holding(entry, real)
                entry = address_of(fields[name])
            entries.append(entry)
        return Packed(entries, fields)


fields_of: Callable[[type], dict[str, Any]] = cache(get_type_hints)
