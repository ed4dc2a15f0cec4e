"""The two older forms of `.cfg`: text records from BEGIN to END, and binary records."""

from collections.abc import Iterator

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data.checks import check_atom_count
from tnmlip.data.formats.cfg_record import Record, split_word, take_numbers
from tnmlip.data.formats.text import Lines
from tnmlip.data.frame import Frame
from tnmlip.data.values import VASP_ORDER, symmetric_tensor
from tnmlip.errors import InputError

_STRESS_SECTIONS = {"MinusStress": (1, 6), "MinusStress9": (1, 9), "Stress": (-1, 6), "VirialStress": (-1, 6)}
"""The factor that turns each into W, and its count of numbers."""

_NUMBERS_PER_ATOM = {
    "AtomPos": 3,
    "AtomForces": 3,
    "AtomTypes": 1,
    "AtomData": 6,
    "AtmData": 6,
    "SiteEnergies": 1,
    "Charges": 1,
}


def read_old_record(lines: Lines) -> Record:
    """The record whose BEGIN was taken last."""
    record = Record(lines.place())
    seen = set()
    while (line := lines.take("END")) != "END":
        section, rest = split_word(line)
        if section in seen and section != "Feature":
            raise lines.error(f"{section} occurs twice in one record")
        seen.add(section)
        if section == "Size":
            record.size = lines.atom_count(rest or lines.take("the number of atoms"))
        elif section == "Lattice":
            record.cell = take_numbers(lines, section, rest, (9,)).reshape(3, 3)
        elif section == "Energy":
            record.energy = float(take_numbers(lines, section, rest, (1,))[0])
        elif section == "Feature":
            record.add_feature(*split_word(rest))
        elif section in _STRESS_SECTIONS:
            sign, size = _STRESS_SECTIONS[section]
            record.virial = sign * symmetric_tensor(take_numbers(lines, section, rest, (size,)), VASP_ORDER)
        elif section not in _NUMBERS_PER_ATOM:
            raise lines.error(f"unknown section {section[:40]!r}")
        elif not record.size:
            raise lines.error(f"{section} comes before Size")
        else:
            values = take_numbers(lines, section, rest, (record.size * _NUMBERS_PER_ATOM[section],))
            _store_rows(record, section, values.reshape(record.size, -1))
    return record


def _store_rows(record: Record, section: str, rows: Array) -> None:
    if section == "AtomPos":
        record.positions = rows
    elif section == "AtomForces":
        record.forces = rows
    elif section == "AtomTypes":
        record.types = rows[:, 0]
    elif section in ("AtomData", "AtmData"):
        record.positions, record.forces = rows[:, :3].copy(), rows[:, 3:].copy()


class _Bytes:
    """A cursor over a binary file."""

    def __init__(self, data: bytes, name: str) -> None:
        self._data = data
        self._name = name
        self.offset = 0
        self.frame = 0

    def place(self) -> str:
        return f"{self._name}, frame {self.frame} (byte {self.offset})"

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self.offset:
            raise InputError(f"{self.place()}: the binary record is truncated or damaged")
        self.offset += size
        return self._data[self.offset - size : self.offset]

    def integer(self) -> int:
        return int.from_bytes(self.take(4), "little", signed=True)

    def doubles(self, count: int) -> Array:
        return np.frombuffer(self.take(8 * count), "<f8").astype(float)

    def text(self) -> str:
        return self.take(self.integer()).decode(errors="replace")


def read_binary_cfg(data: bytes, name: str) -> Iterator[Frame]:
    """The frames of a file of binary records, whose `numbers` are still its types."""
    cursor = _Bytes(data, name)
    while cursor.offset < len(data):
        cursor.frame += 1
        record = Record(cursor.place())
        if cursor.take(1) != b"n":
            raise InputError(f"{record.origin}: expected a binary record; keep text records in another file")
        record.size = cursor.integer()
        check_atom_count(record.size, record.origin)
        while (tag := cursor.take(1)) != b"#":
            _read_field(cursor, record, tag)
        yield record.to_frame()


def _read_field(cursor: _Bytes, record: Record, tag: bytes) -> None:
    match tag:
        case b"l":
            record.cell = cursor.doubles(9).reshape(3, 3)
        case b"p":
            record.positions = cursor.doubles(3 * record.size).reshape(-1, 3)
        case b"t":
            record.types = np.frombuffer(cursor.take(4 * record.size), "<i4").astype(float)
        case b"f":
            record.forces = cursor.doubles(3 * record.size).reshape(-1, 3)
        case b"e":
            record.energy = float(cursor.doubles(1)[0])
        case b"s":
            record.virial = symmetric_tensor(cursor.doubles(6), VASP_ORDER)
        case b"F":
            record.add_feature(cursor.text(), cursor.text())
        case b"v" | b"c":  # site energies, charges
            cursor.doubles(record.size)
        case b"m" | b"d":  # magnetic moments, and the energy's derivatives by them
            cursor.doubles(3 * record.size)
        case b"g":
            if cursor.take(record.size).strip(b"\x000fF"):
                raise InputError(f"{record.origin}: ghost atoms are not supported; give the whole structure")
        case _:
            raise InputError(f"{cursor.place()}: unknown tag {tag!r}; the binary record is damaged")
