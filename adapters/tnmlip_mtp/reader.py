"""Reads `.mtp` and `.almtp`: more forgiving of spacing than MLIP, and stricter about content."""

import logging
import re
import warnings
from collections.abc import Callable
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from tnmlip import InputError, TnmlipWarning
from tnmlip.arrays import Arrays
from tnmlip.errors import UnnamedTypesError
from tnmlip.files import decode, parse_float
from tnmlip_mtp.radial import Radial
from tnmlip_mtp.table import MomentTable

logger = logging.getLogger("tnmlip.mtp")  # under tnmlip's logger, so that its command line shows it

_KEY = re.compile(r"^[^\S\n]*(radial_coeffs\b|[A-Za-z_]\w*(?=[^\S\n]*=))[^\S\n]*=?", re.MULTILINE)
_SYNONYMS = {"min_val": "min_dist", "max_val": "max_dist", "basis_size": "radial_basis_size"}
_KEYS = {
    *("version", "potential_name", "potential_tag", "scaling", "second scaling", "species_count"),
    *(
        "radial_basis_type",
        "min_dist",
        "max_dist",
        "radial_basis_size",
        "radial_funcs_count",
        "radial_coeffs",
    ),
    *("alpha_moments_count", "alpha_index_basic_count", "alpha_index_basic", "alpha_index_times_count"),
    *("alpha_index_times", "alpha_scalar_moments", "alpha_moment_mapping", "species_coeffs", "moment_coeffs"),
}
_BRACES = re.compile(r"\{([^{}]*)\}")


class MTPFile(NamedTuple):
    species: tuple[str, ...]
    radial: Radial
    table: MomentTable
    arrays: Arrays


def read_mtp(content: bytes, place: str, species: tuple[str, ...] | None) -> MTPFile:
    """Parse a file. MLIP-3's active-learning state, from `#MVS` on, is not part of the model."""
    fields = _Fields(decode(content.partition(b"#MVS")[0], place), place)
    if fields.text("version") != "1.1.0":
        raise fields.error("version", f"it is {fields.text('version')[:20]!r}; only 1.1.0 is supported")
    if "radial_coeffs" not in fields or "species_coeffs" not in fields:
        missing = "species_coeffs" if "radial_coeffs" in fields else "radial_coeffs"
        raise InputError(
            f"{place}: it has no {missing}, so it is truncated or an untrained template; "
            "`tnmlip fit --level N` needs no template"
        )
    count = fields.value("species_count", _whole)
    scaling = np.prod([fields.value(key, _real) for key in ("scaling", "second scaling") if key in fields])
    basis = fields.text("radial_basis_type"), fields.value("radial_basis_size", _whole)
    interval = fields.value("min_dist", _real), fields.value("max_dist", _real)
    table = MomentTable(
        fields.rows("alpha_index_basic", fields.value("alpha_index_basic_count", _whole)),
        fields.rows("alpha_index_times", fields.value("alpha_index_times_count", _whole)),
        fields.vector("alpha_moment_mapping", fields.value("alpha_scalar_moments", _whole), _whole),
    )
    try:
        radial = Radial(*basis, *interval, float(scaling))
        table.validate()
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if table.moment_count > fields.value("alpha_moments_count", _whole):
        raise fields.error(
            "alpha_moments_count", f"the tables use {table.moment_count} moments, which is more"
        )
    if table.function_count != fields.value("radial_funcs_count", _whole):
        raise fields.error("radial_funcs_count", f"alpha_index_basic uses {table.function_count} functions")

    labels, coefficients = _radial_coefficients(fields, count, table.function_count, radial.size)
    species, order = _name_types(fields, labels, species)
    logger.info(
        "%s: types %s", place, ", ".join(f"{labels[s]} = {z}" for s, z in zip(order, species, strict=True))
    )
    arrays = {
        "radial": coefficients[np.ix_(order, order)],
        "species": fields.vector("species_coeffs", count, _real)[order],
        "moments": fields.vector("moment_coeffs", len(table.mapping), _real),
    }
    return MTPFile(species, radial, table, arrays)


def _whole(token: str) -> int:
    if not re.fullmatch(r"[+-]?[0-9]{1,15}", token.strip()):
        raise InputError(f"{token.strip()[:40]!r} is not a whole number")
    return int(token)


def _real(token: str) -> float:
    if not isfinite(value := parse_float(token)):
        raise InputError(f"it holds {value}, so the fit that wrote it failed")
    return value


class _Fields:
    """The text after each key, and the line where it starts."""

    def __init__(self, text: str, place: str) -> None:
        self.place = place
        self._fields: dict[str, tuple[int, str]] = {}
        head, *parts = _KEY.split(text)
        if head.split() != ["MTP"]:
            raise InputError(f"{place}, line 1: an .mtp file starts with the line MTP, and then its version")
        line = head.count("\n") + 1
        for key, value in zip(parts[::2], parts[1::2], strict=True):
            key = "second scaling" if key == "scaling" and key in self else _SYNONYMS.get(key, key)
            if "mag" in key.split("_") or key.startswith("magnetic"):
                raise InputError(f"{place}, line {line}: magnetic MTPs ({key}) are not supported")
            if key in self or key not in _KEYS:
                raise InputError(
                    f"{place}, line {line}: {'repeated' if key in self else 'unknown'} field {key}"
                )
            self._fields[key] = line, value.strip()
            line += value.count("\n")

    def __contains__(self, key: str) -> bool:
        return key in self._fields

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.place}, line {self._fields[key][0]}, {key}: {cause}")

    def text(self, key: str) -> str:
        if key not in self:
            raise InputError(f"{self.place}: the field {key} is missing; the file is truncated or damaged")
        return self._fields[key][1]

    def value(self, key: str, parse: Callable[[str], Any]) -> Any:
        return self.numbers(key, self.text(key), 1, parse, separator="\0")[0]

    def numbers(
        self, key: str, text: str, count: int, parse: Callable[[str], Any], separator: str = ","
    ) -> list[Any]:
        tokens = text.split(separator) if text.strip() else []
        if len(tokens) != count:
            raise self.error(key, f"{len(tokens)} numbers where {count} were expected")
        try:
            return [parse(token) for token in tokens]
        except InputError as error:
            raise self.error(key, str(error)) from None

    def _inside_braces(self, key: str) -> str:
        text = self.text(key)
        if not (text.startswith("{") and text.endswith("}")):
            raise self.error(key, "expected a list in braces; the file is truncated or damaged")
        return text[1:-1]

    def vector(self, key: str, count: int, parse: Callable[[str], Any]) -> Any:
        return np.array(self.numbers(key, self._inside_braces(key), count, parse))

    def rows(self, key: str, count: int) -> Any:
        text = self._inside_braces(key)
        rows = _BRACES.findall(text)
        if len(rows) != count or _BRACES.sub("", text).replace(",", "").strip():
            raise self.error(key, f"expected {count} rows of four numbers in braces, and found {len(rows)}")
        return np.array([self.numbers(key, row, 4, _whole) for row in rows], dtype=int).reshape(-1, 4)


def _radial_coefficients(fields: _Fields, count: int, functions: int, size: int) -> tuple[list[int], Any]:
    """The label of each slot, and the coefficients by position."""
    key = "radial_coeffs"
    parts = _BRACES.split(fields.text(key))
    rows, between = parts[1::2], ["".join(part.split()) for part in parts[::2]]
    if count < 1 or len(rows) != count**2 * functions:
        raise fields.error(
            key, f"{len(rows)} rows, but {count} species with {functions} functions were declared"
        )
    found = [re.fullmatch(r"([0-9]{1,9})-([0-9]{1,9})", text) for text in between[:-1:functions]]
    pairs = [(int(match[1]), int(match[2])) for match in found if match]
    labels = [neighbour for _, neighbour in pairs[:count]]
    expected = [(centre, neighbour) for centre in labels for neighbour in labels]
    if pairs != expected or len(set(labels)) < count or sum(map(bool, between)) != count**2:
        raise fields.error(
            key, f"each block of {functions} rows needs its label: 0-0, 0-1 and so on, in order"
        )
    values = [fields.numbers(key, row, size, _real) for row in rows]
    return labels, np.array(values).reshape(count, count, functions, size)


def _name_types(
    fields: _Fields, labels: list[int], species: tuple[str, ...] | None
) -> tuple[tuple[str, ...], list[int]]:
    """The species in type order, and the slot of each."""
    count, place = len(labels), fields.place
    by_label = sorted(range(count), key=labels.__getitem__)
    counting = sorted(labels) in (list(range(count)), list(range(1, count + 1)))
    if species and sorted(atomic_numbers[symbol] for symbol in species) == sorted(labels):
        return species, [labels.index(atomic_numbers[symbol]) for symbol in species]
    if not counting and 0 < min(labels) <= max(labels) < len(chemical_symbols):
        named = tuple(chemical_symbols[label] for label in labels)
        if species and not set(named) <= set(species):
            raise InputError(
                f"{place}: its types are the atomic numbers of {', '.join(named)}, "
                f"but --species names {', '.join(species)}"
            )
        return named, list(range(count))

    name = fields.text("potential_name") if "potential_name" in fields else ""
    written = tuple(name.removeprefix("tnmlip_").split("-")) if name.startswith("tnmlip_") else ()
    if len(set(written) & set(chemical_symbols[1:])) != count or len(written) != count:
        written = ()
    if species and written and species != written:
        warnings.warn(
            f"{place} was exported with the types {', '.join(written)}, but --species names {', '.join(species)}",
            TnmlipWarning,
            stacklevel=2,
        )
    species = species or written
    if len(species) != count:
        given = (
            f"--species names {len(species)} ({', '.join(species)})" if species else "stores no element names"
        )
        message = f"{place}: it has {count} types, but {given}; give --species with {count}, in type order"
        if species and len(species) > count:
            message += ". A fitted model cannot gain a new element, even with --start"
        raise InputError(message) if species else UnnamedTypesError(message, count)
    return species, by_label
