"""Extended XYZ, as ASE, MACE, GAP and GPUMD write it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import covalent_radii

from tnmlip.arrays import Array, Indices
from tnmlip.data.formats.text import MAY_BE_CUT, CutShortError, Lines, Table, format_row, is_cut
from tnmlip.data.frame import Frame
from tnmlip.data.labels import ATOM_KEYS, FORCE_WEIGHTS, Entries, Labeller, annotations
from tnmlip.data.neighbours import pair_batches
from tnmlip.data.species import NUMBERS, SYMBOLS
from tnmlip.data.values import as_numbers
from tnmlip.errors import InputError

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_ENTRY = re.compile(
    rf"""
    (?P<key> {_QUOTED} | [^\s=]++ )
    (?: \s*+ = (?: \s++ (?! [\w-]++ = ) )?      # spaces may surround =, but `a= b=1` leaves a empty
        (?P<value> {_QUOTED} | '[^']*+' | \{{ [^{{}}]*+ \}} | \[ (?: [^][] | \[ [^][]*+ \] )*+ \]
                 | \S*+ (?: \s++ (?: [-+.\d][-+.\deEdD]*+ | [TF] ) (?! \S | \s*+= ) )*+   # a bare list too
        )
    )?
    """,
    re.VERBOSE,
)
_PROPERTY = r"([^:]+):([RISLrisl]):([1-9][0-9]{0,5})"
_PLAIN_XYZ = "species:S:1:pos:R:3"
_STRUCTURE_KEYS = ("lattice", "pbc", "properties")
_BOOLEANS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


def read_extxyz(text: str, name: str, labeller: Labeller) -> Iterator[Frame]:
    """The frames of a file."""
    lines = Lines(text, name)
    while lines.peek():
        lines.frame += 1
        count = lines.atom_count(lines.take("the number of atoms"))
        origin = lines.place()
        comment = lines.take("the comment line", skip_blank=False)
        if not comment and "=" in lines.peek():
            comment = lines.take("the comment line")
        comment_place = lines.place()
        header, entries = _split_comment(comment, lines)
        pbc = _periodicity(header, lines)
        cell = as_numbers(header.get("lattice", np.zeros(9)), (9,), "Lattice", comment_place).reshape(3, 3)
        columns = _columns(header.get("properties", _PLAIN_XYZ), lines)
        by_name = {key.lower(): span for key, (_, span) in columns.items()}
        position_columns = by_name.get("pos") or by_name.get("positions")
        if len(position_columns or ()) != 3 or not by_name.keys() & {"species", "z", "numbers"}:
            raise lines.error("Properties must include species:S:1 and pos:R:3")
        layout = "Properties" if "properties" in header else "XYZ without Properties"
        table = lines.table(count, sum(len(span) for _, span in columns.values()), layout)
        if not lines.peek() and is_cut(text):
            if lines.frame == 1:
                raise CutShortError(f"{lines.place()}: {MAY_BE_CUT}")
            labeller.warn(lines.place(), f"this frame is left out: {MAY_BE_CUT}")
            return
        frame = Frame(
            _numbers(table, by_name), table.numbers(position_columns or ()), cell, pbc, origin=origin
        )
        vectors = [
            (key, table.numbers(span))
            for key, (kind, span) in columns.items()
            if kind in "RI" and (key.lower() in ATOM_KEYS or (len(span) == 3 and labeller.may_be_forces(key)))
        ]
        yield _refuse_false_pbc(labeller.label(frame, [*entries, *vectors]))


def _split_comment(comment: str, lines: Lines) -> tuple[dict[str, str], Entries]:
    """The keys that describe the structure, in lower case, and the other key=value pairs."""
    header: dict[str, str] = {}
    entries = []
    for match in _ENTRY.finditer(comment):
        if match["value"] is None:
            continue
        if match["value"].startswith('"') and not re.fullmatch(_QUOTED, match["value"]):
            raise lines.error(f"the quotation mark after {match['key']}= is never closed")
        key, value = _unquote(match["key"]), _unquote(match["value"])
        if key.lower() not in _STRUCTURE_KEYS:
            entries.append((key, value))
        elif (first := header.setdefault(key.lower(), value)) != value and not _agree(
            key, first, value, lines
        ):
            raise lines.error(f"{key} is given twice, with different values; remove the wrong one")
    return header, entries


def _agree(key: str, first: str, second: str, lines: Lines) -> bool:
    if key.lower() == "pbc":
        return _periodicity({"pbc": first}, lines) == _periodicity({"pbc": second}, lines)
    if key.lower() == "lattice":
        cells = [as_numbers(each, (9,), key, lines.place()) for each in (first, second)]
        return np.allclose(cells[0], cells[1], rtol=0, atol=1e-5)
    return first.lower() == second.lower()


def _refuse_false_pbc(frame: Frame) -> Frame:
    """GPUMD trains on every frame as periodic, whatever its `pbc` says, so its files may say anything."""
    if (
        all(frame.pbc)
        or frame.virial is None
        or not (frame.volume and frame.weights.stress and frame.virial.any())
    ):
        return frame
    reach = max(2.5 * covalent_radii[frame.numbers].max(), 3.0)  # a long bond, or a contact between molecules
    for pairs in pair_batches(replace(frame, pbc=(True, True, True)), reach, allow_coincident=True):
        if pairs.shift.compress(np.logical_not(frame.pbc), axis=1).any():
            raise InputError(
                f'{frame.origin}: it has pbc="{_spelt(frame.pbc)}" beside a lattice and a virial, and its atoms would '
                'touch their images, so it looks periodic, as GPUMD takes it; if so, write pbc="T T T", and if not, '
                "give --stress-key none"
            )
    return frame


def _spelt(pbc: Iterable[bool]) -> str:
    return " ".join("T" if periodic else "F" for periodic in pbc)


def _unquote(word: str) -> str:
    if len(word) < 2 or word[0] != word[-1] or word[0] not in "\"'":
        return word
    return re.sub(r'\\(["\\n])', lambda match: match[1].replace("n", "\n"), word[1:-1])


def _periodicity(header: dict[str, str], lines: Lines) -> tuple[bool, bool, bool]:
    words = re.findall(r"[^][{}\s,.]+", header.get("pbc", "T" if "lattice" in header else "F").lower())
    if len(words) not in (1, 3) or not all(word in _BOOLEANS for word in words):
        raise lines.error(f'pbc is {header["pbc"][:40]!r}; write three of T and F, such as pbc="T T F"')
    first, second, third = (_BOOLEANS[word] for word in words * (3 // len(words)))
    return first, second, third


def _columns(properties: str, lines: Lines) -> dict[str, tuple[str, range]]:
    """The kind and the columns of each property."""
    properties = "".join(properties.split())
    if not re.fullmatch(f"{_PROPERTY}(?::{_PROPERTY})*:?", properties):
        raise lines.error(f"Properties is {properties[:80]!r}; write name:kind:columns, such as {_PLAIN_XYZ}")
    columns: dict[str, tuple[str, range]] = {}
    start = 0
    for key, kind, width in re.findall(_PROPERTY, properties):
        if key in columns:
            raise lines.error(f"Properties names {key} twice")
        columns[key] = kind.upper(), range(start, start + int(width))
        start += int(width)
    return columns


def _numbers(table: Table, columns: dict[str, range]) -> Indices:
    """Atomic numbers. Integers count as such only under `Z`: under `species` they may be LAMMPS types."""
    if "species" in columns:
        words = table.words(columns["species"][0])
        known = {word: NUMBERS.get(word.strip('"').capitalize()) for word in dict.fromkeys(words)}
    else:
        words = table.words((columns.get("z") or columns["numbers"])[0])
        numerals = {str(number): number for number in NUMBERS.values()}
        known = {word: numerals.get(word) for word in dict.fromkeys(words)}
    for word, number in known.items():
        if number is None:
            raise table.error(f"{word[:40]!r} is not an element; write symbols such as Mo", words.index(word))
    return np.array([known[word] for word in words])


def write_extxyz(frames: Iterable[Frame], **by_atom: Sequence[Array]) -> str:
    """Text that ASE reads with the labels in the calculator. `by_atom` are further columns, an array for each frame."""
    lines = []
    for index, frame in enumerate(frames):
        entries: dict[str, Any] = {"Lattice": format_row(frame.cell.flat, 0)} if frame.cell.any() else {}
        columns = {
            _PLAIN_XYZ: frame.positions,
            "forces:R:3": frame.forces,
            f"{FORCE_WEIGHTS}:R:1": frame.force_weights,
            **{f"{name}:R:{each.size // len(frame)}": each for name, each in frame.initial.items()},
            **{f"{name}:R:1": each[index] for name, each in by_atom.items()},
        }
        entries["Properties"] = ":".join(name for name, values in columns.items() if values is not None)
        if frame.energy is not None:
            entries["energy"] = repr(float(frame.energy))
        if frame.virial is not None and frame.volume > 0:
            entries["stress"] = format_row((-frame.virial / frame.volume).flat, 0)
        elif frame.virial is not None:
            entries["virial"] = format_row(frame.virial.flat, 0)
        entries["pbc"] = _spelt(frame.pbc)
        entries |= {
            key: value for key, value in annotations(frame).items() if key.lower() not in _STRUCTURE_KEYS
        }
        lines += [str(len(frame)), " ".join(f"{_quote(key)}={_quote(str(entries[key]))}" for key in entries)]
        values = np.column_stack([values for values in columns.values() if values is not None])
        lines += [
            f"{SYMBOLS[number]:2} {format_row(row)}"
            for number, row in zip(frame.numbers.tolist(), values.tolist(), strict=True)
        ]
    return "\n".join(lines) + "\n"


def _quote(word: str) -> str:
    if re.fullmatch(r"[\w.:+-]+", word):
        return word
    return '"' + re.sub(r"\r\n?|\n", r"\\n", re.sub(r'["\\]', r"\\\g<0>", word)) + '"'
