"""YAML as plain lists, mappings and text, within stated limits.

The tree is built from the parser's events, so nothing in a file can name a constructor. Scalars stay text,
which keeps nobelium from turning into `False`, and it is several times faster than `yaml.safe_load`.
"""

from collections.abc import Iterator
from typing import Any

from tnmlip import InputError, limits

MAX_DEPTH = 16
_PLAIN_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map"))}


class LocatedMapping(dict[str, Any]):
    """A mapping, and the line where it starts. The key `[0,1]` becomes the text "[0, 1]"."""

    line: int


def load_yaml(text: str, place: str) -> Any:
    """The only document of `text`, or None if there is none. Tabs and no-break spaces count as spaces."""
    import yaml

    events = yaml.parse(text.replace("\xa0", " ").expandtabs(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    builder = _Builder(events, place)
    try:
        documents = [builder.node(next(events)) for event in events if _kind(event) == "DocumentStartEvent"]
    except yaml.YAMLError as error:
        mark = getattr(error, "context_mark", None) or getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise builder.error(
            mark, f"it is not valid YAML ({problem}), so it is truncated or damaged"
        ) from None
    documents = [document for document in documents if document]
    if len(documents) > 1:
        raise InputError(f"{place}: it holds {len(documents)} YAML documents; keep one in a file")
    return documents[0] if documents else None


def _kind(event: object) -> str:
    return type(event).__name__


class _Builder:
    """Builds nodes, and counts them as if every alias were written out."""

    def __init__(self, events: Iterator[Any], place: str) -> None:
        self._events, self._place = events, place
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._node_count = self._alias_count = 0
        self._path: list[str] = []

    def error(self, mark: Any, cause: str) -> InputError:
        parts = [self._place, *([f"line {mark.line + 1}"] if mark else []), *self._path]
        return InputError(f"{', '.join(parts)}: {cause}")

    def node(self, event: Any, depth: int = 0) -> Any:
        """The node that starts with `event`."""
        kind, first = _kind(event), self._node_count
        if kind == "AliasEvent":
            return self._alias(event)
        if event.tag not in _PLAIN_TAGS:
            raise self.error(event.start_mark, f"the YAML tag {event.tag[:60]} is not supported; remove it")
        if depth > MAX_DEPTH:
            raise self.error(event.start_mark, f"it is nested beyond the limit of {MAX_DEPTH} levels")
        self._count(event, 1)
        if kind == "ScalarEvent":
            value = event.value
        elif kind == "SequenceStartEvent":
            value = [self.node(item, depth + 1) for item in self._until("SequenceEndEvent")]
        else:
            value = self._mapping(event, depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._node_count - first
        return value

    def _until(self, end: str) -> Iterator[Any]:
        while _kind(event := next(self._events)) != end:
            yield event

    def _mapping(self, start: Any, depth: int) -> LocatedMapping:
        mapping = LocatedMapping()
        mapping.line = start.start_mark.line + 1
        for event in self._until("MappingEndEvent"):
            key = self.node(event, depth)
            if isinstance(key, list) and all(isinstance(item, str) for item in key):
                key = f"[{', '.join(key)}]"
            if not isinstance(key, str):
                raise self.error(event.start_mark, "a key must be a name, or a pair such as [0, 1]")
            if key in mapping:
                raise self.error(event.start_mark, f"{key[:40]} is given twice; keep one")
            self._path.append(key[:40])
            mapping[key] = self.node(next(self._events), depth)
            self._path.pop()
        return mapping

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise self.error(event.start_mark, f"the alias *{event.anchor[:40]} names nothing before it")
        self._alias_count += 1
        if self._alias_count > limits.MAX_YAML_ALIASES:
            raise self.error(event.start_mark, f"over the limit of {limits.MAX_YAML_ALIASES} YAML aliases")
        value, size = self._anchors[event.anchor]
        self._count(event, size)
        return value

    def _count(self, event: Any, nodes: int) -> None:
        self._node_count += nodes
        if self._node_count > limits.MAX_YAML_NODES:
            cause = f"with its aliases expanded, it is over the limit of {limits.MAX_YAML_NODES} YAML nodes"
            raise self.error(event.start_mark, cause)
