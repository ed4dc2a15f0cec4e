"""Checked access to a mapping from a file: YAML's text or JSON's numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

from tnmlip import InputError
from tnmlip.files import parse_float

LARGEST = 1e100
"""No sound file has a number of larger magnitude, and products of a few such numbers stay finite."""


class Fields:
    """Each method returns a valid value, or raises an `InputError` that names the field.

    Args:
        place: The file.
        path: The keys that lead to the mapping.
    """

    def __init__(self, mapping: Any, place: str, path: tuple[str, ...] = ()) -> None:
        self._place, self._path, self._mapping = place, path, mapping
        if not isinstance(mapping, Mapping):
            raise InputError(f"{self.place}: expected `name: value` fields, so it is truncated or damaged")

    @property
    def place(self) -> str:
        """The file, the line if it is known, and the path."""
        line = getattr(self._mapping, "line", None) if self._path else None
        return ", ".join([self._place, *([f"line {line}"] if line else []), *self._path])

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.place}, {key}: {cause}")

    def value(self, key: str, default: Any = None) -> Any:
        """The field as it is. Without a default it is required."""
        if key not in self._mapping and default is None:
            raise self.error(key, "it is missing, so the file is truncated or incomplete")
        return self._mapping.get(key, default)

    def section(self, key: str, only: Sequence[str] | None = None) -> "Fields":
        """A nested mapping, which may have `only` those keys."""
        section = Fields(self.value(key), self._place, (*self._path, key))
        if only is not None and (extra := set(section._mapping) - set(only)):
            raise section.error(min(extra)[:40], "`elements` has no such element")
        return section

    def sections(self, key: str) -> list["Fields"]:
        """A list of mappings."""
        return [Fields(item, self._place, (*self._path, key)) for item in self.items(key)]

    def items(self, key: str) -> Sequence[Any]:
        """A list of anything."""
        return self._list(key, self.value(key))

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        value = self.value(key, default)
        if value not in choices:
            raise self.error(key, f"{_shown(value)} is not supported, only {', '.join(choices)}")
        return value

    def number(self, key: str, low: float = -LARGEST, high: float = LARGEST, default: Any = None) -> float:
        return self._number(key, self.value(key, default), low, high)

    def whole(self, key: str, low: int, high: int) -> int:
        return self._whole(key, self.value(key), low, high)

    def numbers(self, key: str, *shape: int) -> list[float]:
        """The numbers of nested lists with that shape, flat."""
        return [self._number(key, value, -LARGEST, LARGEST) for value in self._flat(key, shape)]

    def wholes(self, key: str, count: int) -> list[int]:
        return [self._whole(key, value, -(2**31), 2**31) for value in self._flat(key, (count,))]

    def _list(self, key: str, value: Any) -> Sequence[Any]:
        if not isinstance(value, list | tuple):
            raise self.error(key, f"expected a list, not {_shown(value)}")
        return value

    def _flat(self, key: str, shape: Sequence[int]) -> list[Any]:
        values = [self.value(key)]
        for length in shape:
            for row in values:
                if len(self._list(key, row)) != length:
                    expected = " × ".join(map(str, shape))
                    raise self.error(key, f"a list of {len(row)}, but the other fields call for {expected}")
            values = [value for row in values for value in row]
        return values

    def _number(self, key: str, value: Any, low: float, high: float) -> float:
        if isinstance(value, str):
            try:
                value = parse_float(value)
            except InputError as error:
                raise self.error(key, str(error)) from None
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.error(key, f"expected a number, not {_shown(value)}")
        if not low <= value <= high:
            raise self.error(key, f"{_shown(value)} is outside the range {low:g} to {high:g}")
        return float(value)

    def _whole(self, key: str, value: Any, low: int, high: int) -> int:
        number = self._number(key, value, low, high)
        if not number.is_integer():
            raise self.error(key, f"{number:g} is not a whole number")
        return int(number)


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple | Mapping):
        return "a mapping" if isinstance(value, Mapping) else "a list"
    return repr(value)[:40].removesuffix(".0")
