"""What every reader is given: a file, its neighbours, and the user's options."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tnmlip.arrays import Indices
from tnmlip.data.labels import Labeller
from tnmlip.data.species import NUMBERS
from tnmlip.errors import InputError
from tnmlip.files import decode

Loader = Callable[[int | None], bytes]
"""Gives a file's unpacked content, or at least as many of its first bytes as are asked for."""


class NoFramesError(InputError):
    """A sound file has nothing to fit to. That ends a reading only if no other file has anything."""


@dataclass(frozen=True)
class Member:
    """A file.

    Attributes:
        name: For messages.
        data: Its unpacked content.
        beside: Gives the files of its folder and of that folder's own folders, by their paths from there.
        is_named: Whether the user named it, rather than its folder.
    """

    name: str
    data: bytes
    beside: Callable[[], Mapping[str, Loader]]
    is_named: bool

    @cached_property
    def text(self) -> str:
        return decode(self.data, self.name)

    @property
    def output_text(self) -> str:
        """The text of a program's output."""
        return decode(self.data, self.name, padded=True)


@dataclass
class Context:
    """One reading.

    Attributes:
        unconverged: The places of the steps whose SCF did not converge.
    """

    labeller: Labeller
    species: tuple[str, ...] | None
    cfg_stress: str | None
    cfg_types: str | None
    keep_unconverged: bool
    random_alloy: bool
    unconverged: list[str] = field(default_factory=list)

    def admits(self, origin: str, *, converged: bool) -> bool:
        """Whether to keep a step of a DFT run."""
        if not converged:
            self.unconverged.append(origin)
        return converged or self.keep_unconverged

    def warn_unfinished(self, name: str) -> None:
        self.labeller.warn(
            name, "the run is unfinished or the file is truncated; only complete steps are read"
        )

    def named(self, types: Indices, first: int, place: str) -> Indices:
        """The atomic numbers of types that are numbered from `first`, by `--species`."""
        if self.species is None:
            listed = ", ".join(map(str, np.unique(types)[:12]))
            raise InputError(
                f"{place}: the atom types ({listed}) name no elements; give their symbols in order from type {first}, "
                "such as --species Mo,Nb"
            )
        if strangers := sorted(set(types.tolist()) - set(range(first, first + len(self.species)))):
            raise InputError(
                f"{place}: atom type {strangers[0]}, but --species names only {', '.join(self.species)}, "
                f"from type {first} on"
            )
        return atomic_numbers(self.species, place)[types - first]


def labelled_numbers(labels: Sequence[str], place: str) -> Indices:
    """Of labels that begin with an element's symbol, such as Fe1, O_surface or Ni:up."""
    symbols = {label: re.split(r"[^A-Za-z]", label)[0][:2].capitalize() for label in set(labels)}
    known = {label: symbol if symbol in NUMBERS else symbol[:1] for label, symbol in symbols.items()}
    return atomic_numbers([known[label] if known[label] in NUMBERS else label for label in labels], place)


def atomic_numbers(symbols: Sequence[object], place: str) -> Indices:
    """Of element symbols, in any case."""
    numbers = [NUMBERS.get(str(symbol).strip().capitalize(), 0) for symbol in symbols]
    if 0 in numbers:
        raise InputError(
            f"{place}: {str(symbols[numbers.index(0)])[:40]!r} is not an element; write symbols such as Mo"
        )
    return np.array(numbers, dtype=int)
