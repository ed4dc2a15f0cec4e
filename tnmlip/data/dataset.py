"""A sequence of frames, with the order of their species."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np
from ase import Atoms
from numpy.typing import NDArray

from tnmlip.data.atoms import frame_to_atoms
from tnmlip.data.frame import Frame
from tnmlip.data.species import NUMBERS, SYMBOLS, parse_species
from tnmlip.errors import InputError, UnlistedElementError


class Dataset(Sequence[Frame]):
    """An immutable sequence of frames.

    An integer selects a frame. A slice, an index array or a boolean mask selects a dataset, which keeps
    all the species.

    Args:
        frames: The frames. `read` takes files and ASE's `Atoms` too, and checks their numbers.
        species: Symbols in type order. By default, the elements that occur, by atomic number.
    """

    def __init__(self, frames: Iterable[Frame], species: str | Iterable[str] | None = None) -> None:
        self._frames = tuple(frames)
        first_frames: dict[int, Frame] = {}
        for frame in self._frames:
            if not isinstance(frame, Frame):
                raise InputError(f"a Dataset holds frames, not {type(frame).__name__}; use tnmlip.read")
            for number in set(frame.numbers.tolist()):
                first_frames.setdefault(number, frame)
        given = None if species is None else parse_species(species)
        for number, frame in first_frames.items():
            if not 0 < number < len(SYMBOLS):
                raise InputError(f"{frame.origin}: atomic number {number} is not an element")
            if given is not None and SYMBOLS[number] not in given:
                raise UnlistedElementError(
                    f"{frame.origin}: {SYMBOLS[number]} is not among the species ({', '.join(given)}) "
                    "of --species or of the model",
                    frame.origin,
                    SYMBOLS[number],
                )
        self._species = given or tuple(SYMBOLS[number] for number in sorted(first_frames))

    @property
    def species(self) -> tuple[str, ...]:
        """Element symbols in type order."""
        return self._species

    @property
    def atom_count(self) -> int:
        """The atoms of all frames together."""
        return sum(map(len, self._frames))

    def unlabelled(self) -> Dataset:
        """The bare structures."""
        return self._with(frame.unlabelled() for frame in self)

    def to_atoms(self) -> list[Atoms]:
        """ASE structures, whose calculators hold the labels."""
        return [frame_to_atoms(frame) for frame in self]

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[Frame]:
        return iter(self._frames)

    @overload
    def __getitem__(self, index: int | np.integer[Any]) -> Frame: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | NDArray[Any]) -> Dataset: ...
    def __getitem__(self, index: Any) -> Frame | Dataset:
        if isinstance(index, int | np.integer):
            return self._frames[index]
        if isinstance(index, slice):
            return self._with(self._frames[index])
        chosen = np.arange(len(self))[np.asarray(index)] if len(index) else ()
        return self._with(self._frames[position] for position in chosen)

    def __add__(self, other: Dataset) -> Dataset:
        """Both sets' frames. New species go last, unless both sets are ordered by atomic number."""
        if not isinstance(other, Dataset):
            return NotImplemented
        species = list(dict.fromkeys(self.species + other.species))
        if all(list(part.species) == sorted(part.species, key=NUMBERS.__getitem__) for part in (self, other)):
            species.sort(key=NUMBERS.__getitem__)
        return Dataset(self._frames + other._frames, species or None)

    def __repr__(self) -> str:
        energies, forces, stresses = (
            sum(getattr(frame, label) is not None for frame in self)
            for label in ("energy", "forces", "virial")
        )
        return (
            f"<Dataset of {'-'.join(self.species) or 'nothing'}: {len(self)} frames, "
            f"{self.atom_count} atoms; {energies} with energy, {forces} with forces, {stresses} with stress>"
        )

    def _with(self, frames: Iterable[Frame]) -> Dataset:
        """Frames that are known to hold only these species, so nothing is checked again."""
        subset = Dataset(())
        subset._frames, subset._species = tuple(frames), self._species
        return subset
