"""One record of a `.cfg` file, in whichever of its three forms, while it is being read."""

import re
from dataclasses import dataclass, field

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data.formats.text import Lines
from tnmlip.data.frame import Frame
from tnmlip.data.labels import is_weight, read_weights
from tnmlip.errors import InputError

KEY_ESCAPES = {" ": r"\_", "\t": r"\t", "\n": r"\n", "\r": r"\r"}

_NUMBER_START = re.compile(r"[-+.\d*]|nan|inf", re.IGNORECASE)


@dataclass
class Record:
    """The sections found so far, which may come in any order."""

    origin: str
    size: int = 0
    cell: Array = field(default_factory=lambda: np.zeros((3, 3)))
    types: Array | None = None
    positions: Array | None = None
    fractional: bool = False
    energy: float | None = None
    forces: Array | None = None
    virial: Array | None = None
    features: dict[str, str] = field(default_factory=dict)

    def add_feature(self, key: str, value: str) -> None:
        """A repeated key adds a line to its value."""
        for character, escape in KEY_ESCAPES.items():
            key = key.replace(escape, character)
        self.features[key] = f"{self.features[key]}\n{value}" if key in self.features else value

    def to_frame(self) -> Frame:
        """The frame, whose `numbers` are still the file's types. A zero lattice vector is not periodic."""
        if self.positions is None:
            raise InputError(f"{self.origin}: the record has no atoms; it needs Size and AtomData")
        types = np.zeros(self.size) if self.types is None else self.types
        wrong = (types != np.round(types)) | (types < 0) | (types >= 2**31)
        if wrong.any():
            atom = wrong.argmax()
            raise InputError(
                f"{self.origin}: atom {atom + 1} has type {types[atom]:g}; types are integers from 0"
            )
        first, second, third = (bool(vector.any()) for vector in self.cell)
        if self.fractional and not (first and second and third):
            raise InputError(f"{self.origin}: direct_x, direct_y and direct_z need three lattice vectors")
        positions = self.positions @ self.cell if self.fractional else self.positions
        return Frame(
            types.astype(int),
            positions,
            self.cell,
            (first, second, third),
            self.energy,
            self.forces,
            self.virial,
            read_weights(list(self.features.items()), self.origin),
            self.origin,
            {key: value for key, value in self.features.items() if not is_weight(key)},
        )


def split_word(text: str) -> tuple[str, str]:
    """The first word, and the rest."""
    word, rest, *_ = *text.split(None, 1), "", ""
    return word, rest


def take_numbers(lines: Lines, section: str, rest: str, sizes: tuple[int, ...]) -> Array:
    """The numbers of a section: the `rest` of its own line, and the lines up to the next keyword."""
    line = lines.number
    values = [lines.number_at(word) for word in rest.split()]
    while _NUMBER_START.match(lines.peek()):
        values += [lines.number_at(word) for word in lines.take("a number").split()]
    if len(values) not in sizes:
        raise lines.error(f"{section} has {len(values)} numbers, not {' or '.join(map(str, sizes))}", line)
    return np.array(values)
