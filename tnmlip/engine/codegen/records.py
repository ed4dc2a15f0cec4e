"""A model's tables as plain data, which is either laid out in this process or written into an object file."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from tnmlip.engine.codegen.code import ENTRY_POINT, Index
from tnmlip.engine.codegen.compiler import Kernel
from tnmlip.engine.codegen.memory import Bundle, Packed, fields_of


class Routine(NamedTuple):
    """LLVM assembly for a function of three addresses. As a field, it stands for that function's address."""

    assembly: str


class Record:
    """A bundle's fields: numbers, arrays, routines, records, or lists of records."""

    def __init__(self, kind: type[Bundle], **fields: Any) -> None:
        self.kind, self.fields = kind, fields

    @np.errstate(over="ignore")
    def pack(self, real: type, known: dict["Record", Packed] | None = None) -> Packed:
        """Lay it out in that precision, and compile its routines. A record that occurs twice is laid out once."""
        known = {} if known is None else known
        if self not in known:
            owners: list[Any] = []

            def placed(value: Any) -> Any:
                if isinstance(value, Record | Routine):
                    owners.append(value.pack(real, known) if isinstance(value, Record) else _compiled(value))
                    return owners[-1] if isinstance(value, Record) else owners[-1].address
                return [placed(each).address for each in value] if _are_records(value) else value

            fields = {name: placed(value) for name, value in self.fields.items()}
            known[self] = self.kind.pack(real, **fields, owners=owners)
        return known[self]

    def modules(self, symbol: str, real: type) -> Iterator[str]:
        """LLVM modules that together define `symbol` as what `pack` would make."""
        writer = _Writer(symbol, real)
        writer.lines.append(f"@{symbol} = hidden alias i64, ptr {writer.record(self)}")
        yield "\n".join(writer.lines)
        for routine, name in writer.routines.items():
            yield renamed(routine.assembly, name)


def renamed(assembly: str, symbol: str) -> str:
    """A kernel's assembly with another name, which is not seen outside its library."""
    for entry in (f"@{ENTRY_POINT}(", f'@"{ENTRY_POINT}"('):
        assembly = assembly.replace(f"define void {entry}", f"define hidden void @{symbol}(")
    return assembly


@lru_cache(maxsize=64)
def _compiled(routine: Routine) -> Kernel:
    return Kernel(routine.assembly, 3)


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(each, Record) for each in value)


class _Writer:
    """Each method defines a global and returns its name."""

    def __init__(self, prefix: str, real: type) -> None:
        self._real = real
        self.lines: list[str] = []
        self.routines: dict[Routine, str] = {}
        self._records: dict[Record, str] = {}
        self._names = (f"{prefix}_{number}" for number in count())

    def record(self, record: Record) -> str:
        if record not in self._records:
            kinds = fields_of(record.kind).items()
            self._records[record] = self._table(
                [self._entry(kind, record.fields[name]) for name, kind in kinds]
            )
        return self._records[record]

    @np.errstate(over="ignore")
    def _entry(self, kind: Any, value: Any) -> str:
        if isinstance(value, Record):
            name = self.record(value)
        elif isinstance(value, Routine):
            name = self._routine(value)
        elif kind is Index:
            return f"i64 {int(value)}"
        elif _are_records(value):
            name = self._table([self._entry(None, each) for each in value])
        else:
            content = kind.holding(value, self._real).tobytes() or bytes(8)
            escaped = content.hex("\\")
            name = self._define(f'[{len(content)} x i8] c"\\{escaped}"')
        return f"i64 ptrtoint (ptr {name} to i64)"

    def _routine(self, routine: Routine) -> str:
        if routine not in self.routines:
            self.routines[routine] = name = next(self._names)
            self.lines.append(f"declare hidden void @{name}(ptr, ptr, ptr)")
        return f"@{self.routines[routine]}"

    def _table(self, entries: list[str]) -> str:
        return self._define(f"[{len(entries)} x i64] [{', '.join(entries)}]")

    def _define(self, value: str) -> str:
        name = f"@{next(self._names)}"
        self.lines.append(f"{name} = internal constant {value}, align 64")
        return name
