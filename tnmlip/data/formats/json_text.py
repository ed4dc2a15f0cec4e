"""JSON as training sets hold it: a list, a lone object, or one object on each line."""

import json
import re
from collections.abc import Iterator
from typing import Any

from tnmlip.errors import InputError

_SPACE = re.compile(r"(?:\s|#.*)*+")  # FitSNAP begins with a comment


def documents(text: str, name: str) -> Iterator[Any]:
    """The top-level objects."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        if len(fields) < len(pairs):
            for key, value in pairs:
                if fields[key] != value:
                    raise InputError(f"{name}: an object has two values for {key!r}; remove the wrong one")
        return fields

    decoder = json.JSONDecoder(object_pairs_hook=without_conflicts, strict=False)
    end = 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        try:
            value, end = decoder.raw_decode(text, space.end())
        except InputError:
            raise
        except json.JSONDecodeError as error:
            is_cut = not text.rstrip().endswith(("}", "]")) or error.pos >= len(text.rstrip())
            raise InputError(
                f"{name}, line {error.lineno}, column {error.colno}: "
                f"the JSON is {'truncated or ' * is_cut}invalid ({error.msg})"
            ) from None
        except (RecursionError, ValueError):
            raise InputError(
                f"{name}: the JSON is nested too deeply, or has a number that is too long"
            ) from None
        yield from value if isinstance(value, list) else [value]


def field(parent: Any, key: str, kind: type, place: str, default: Any = None) -> Any:
    """A value of an object, which must be of that kind."""
    value = parent.get(key) if isinstance(parent, dict) else None
    value = default if value is None else value
    if not isinstance(value, kind):
        raise InputError(f"{place}: the field {key!r} is missing or is no {kind.__name__}")
    return value
