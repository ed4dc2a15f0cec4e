"""The options of a new ACE."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple, Self

from tnmlip import InputError
from tnmlip.adapter import Option
from tnmlip_ace.bond import MAX_SIZE
from tnmlip_ace.matrices import FOLDINGS

_MAX_ORDER = 4
_MAX_N = 16
_MAX_L = 6


def whole_numbers(text: str) -> tuple[int, ...]:
    """From text such as "3,2"."""
    return tuple(int(word) for word in text.split(","))


OPTIONS = (
    Option("order", int, 3, "densities in the longest product, 2 to 4; the body order is one more"),
    Option(
        "n_max",
        whole_numbers,
        None,
        "radial functions for each l: one number, or one for each order from 2; "
        "by default 3,3,1 for one species, 3,2,1 for two and 3,1,1 for more",
    ),
    Option("l_max", whole_numbers, None, "the highest l, given in the same way; by default 2,2,1"),
    Option("radial_basis_size", int, 9, "basis functions in each radial function"),
    Option(
        "folding", str, "pair", "pair: a radial matrix for each pair of species; joint: one tensor for all"
    ),
)


class Choices(NamedTuple):
    """The options, checked and completed. The limits are for the orders 2, 3 and so on."""

    n_max: tuple[int, ...]
    l_max: tuple[int, ...]
    size: int
    folding: str

    @classmethod
    def of(cls, options: Mapping[str, Any], species_count: int) -> Self:
        order = _whole("order", options["order"], 2, _MAX_ORDER)
        size = _whole("radial_basis_size", options["radial_basis_size"], 1, MAX_SIZE)
        usual_n = tuple(min(n, size) for n in (3, max(1, 4 - species_count), 1))
        n_max = _by_order("n_max", options["n_max"], usual_n[: order - 1], 1, _MAX_N)
        l_max = _by_order("l_max", options["l_max"], (2, 2, 1)[: order - 1], 0, _MAX_L)
        if max(n_max) > size:
            raise InputError(
                f"n_max is {max(n_max)}, but {size} basis functions give only {size} independent radial "
                "functions; lower it or raise radial_basis_size"
            )
        if not isinstance(folding := options["folding"], str) or folding not in FOLDINGS:
            raise InputError(f"folding is {folding!r}; choose {' or '.join(FOLDINGS)}")
        return cls(n_max, l_max, size, folding)


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} is {value!r}; give a whole number from {low} to {high}")
    return int(value)


def _by_order(name: str, value: Any, default: tuple[int, ...], low: int, high: int) -> tuple[int, ...]:
    if value is None:
        return default
    values = tuple(value) if isinstance(value, list | tuple) else (value,)
    if len(values) not in (1, len(default)):
        raise InputError(
            f"{name} has {len(values)} numbers, but order is {len(default) + 1}; "
            "give one number, or one for each order from 2"
        )
    return tuple(_whole(name, each, low, high) for each in values) * (len(default) // len(values))
