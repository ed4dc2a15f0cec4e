"""MLIP's `.cfg`: records from BEGIN_CFG to END_CFG."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data.formats.cfg_legacy import read_old_record
from tnmlip.data.formats.cfg_record import KEY_ESCAPES, Record, split_word, take_numbers
from tnmlip.data.formats.cfg_types import SPECIES_FEATURE
from tnmlip.data.formats.text import Lines, format_row
from tnmlip.data.frame import Frame
from tnmlip.data.labels import FORCE_WEIGHTS, annotations
from tnmlip.data.species import type_table
from tnmlip.data.values import VOIGT, components, symmetric_tensor

_SYNONYMS = {"SuperCell": "Supercell", "Atomic_data:": "AtomData:"}
_STRESS_SECTIONS = ("PlusStress:", "Stress:", "Virial:")
_CARTESIAN = ("cartes_x", "cartes_y", "cartes_z")
_FRACTIONAL = ("direct_x", "direct_y", "direct_z")
_FORCES = ("fx", "fy", "fz")
_UNUSED = "site_en charge nbh_grades magmom_x magmom_y magmom_z en_der_mx en_der_my en_der_mz"
_COLUMNS = {"id", "type", "ghost", *_CARTESIAN, *_FRACTIONAL, *_FORCES, *_UNUSED.split()}


def read_cfg(text: str, name: str, stress_sign: str | None) -> Iterator[Frame]:
    """The frames of a file, whose `numbers` are still its types.

    Args:
        stress_sign: What `Stress:` and `Virial:` hold: "plus" for W, "minus" for −W, or "ignore".
    """
    lines = Lines(re.sub(r"(?m)^[ \t]*#.*", "", text) if "#" in text else text, name)
    while lines.peek():
        lines.frame += 1
        opening = lines.take("BEGIN_CFG")
        if opening == "BEGIN_CFG":
            yield _read_record(lines, stress_sign).to_frame()
        elif opening == "BEGIN":
            yield read_old_record(lines).to_frame()
        else:
            raise lines.error(f"expected BEGIN_CFG, but found {opening[:40]!r}")


def _read_record(lines: Lines, stress_sign: str | None) -> Record:
    record = Record(lines.place())
    seen = set()
    while (line := lines.take("END_CFG")) != "END_CFG":
        section, rest = split_word(line)
        section = _SYNONYMS.get(section, section)
        kind = "a stress" if section in _STRESS_SECTIONS else section
        if kind in seen and not section.startswith("Feature"):
            raise lines.error(f"{kind} occurs twice in one record")
        seen.add(kind)
        if section == "Size":
            record.size = lines.atom_count(rest or lines.take("the number of atoms"))
        elif section == "Supercell":
            vectors = take_numbers(lines, section, rest, (0, 3, 6, 9)).reshape(-1, 3)
            record.cell[: len(vectors)] = vectors
        elif section == "AtomData:":
            _read_atoms(lines, record, rest.split())
        elif section == "Energy":
            record.energy = float(take_numbers(lines, section, rest, (1,))[0])
        elif section in _STRESS_SECTIONS:
            record.virial = _read_virial(lines, section, rest.split(), stress_sign)
        elif section == "Feature":
            record.add_feature(*split_word(rest))
        elif section == "Features:":
            _read_features(lines, record, rest.split())
        elif section == "BEGIN_CFG":
            raise lines.error("a new record begins before END_CFG; complete or remove this frame")
        elif section[0].isalpha():
            raise lines.error(f"unknown section {section[:40]!r}")
        else:
            raise lines.error(f"expected a section, but found {line[:40]!r}; check Size against the rows")
    return record


def _read_atoms(lines: Lines, record: Record, names: list[str]) -> None:
    if not record.size:
        raise lines.error("AtomData comes before Size")
    for name in names:
        if name not in _COLUMNS:
            raise lines.error(f"unknown column {name[:40]!r} in AtomData")
        if names.count(name) > 1:
            raise lines.error(f"AtomData names the column {name} twice")
    groups = {
        group: [names.index(name) for name in group if name in names]
        for group in (_CARTESIAN, _FRACTIONAL, _FORCES)
    }
    for group, columns in groups.items():
        if len(columns) not in (0, 3):
            raise lines.error(f"AtomData needs all or none of {', '.join(group)}")
    if bool(groups[_CARTESIAN]) == bool(groups[_FRACTIONAL]):
        raise lines.error(f"AtomData needs either {', '.join(_CARTESIAN)} or {', '.join(_FRACTIONAL)}")

    table = lines.table(record.size, len(names), "AtomData")
    record.fractional = bool(groups[_FRACTIONAL])
    record.positions = table.numbers(groups[_CARTESIAN] or groups[_FRACTIONAL])
    if groups[_FORCES]:
        record.forces = table.numbers(groups[_FORCES])
    if "type" in names:
        record.types = table.numbers([names.index("type")])[:, 0]
    if "id" in names:
        wrong = table.numbers([names.index("id")])[:, 0] != np.arange(1, record.size + 1)
        if wrong.any():
            row = int(wrong.argmax())
            raise table.error(f"expected id {row + 1}; ids must run from 1 to Size in order", row)
    if "ghost" in names:
        for row, word in enumerate(table.words(names.index("ghost"))):
            if word not in ("false", "0"):
                raise table.error("ghost atoms are not supported; give the whole structure", row)


def _read_virial(lines: Lines, section: str, order: list[str], sign: str | None) -> Array | None:
    if sorted(order) != sorted(VOIGT):
        raise lines.error(f"{section} must name each of {' '.join(VOIGT)} once")
    sign = "plus" if section == "PlusStress:" else sign
    if sign is None:
        raise lines.error(
            f"files disagree on the sign of {section!r}; give --cfg-stress plus if it is positive under "
            "compression (mlearn), minus if under tension (old MLIP), or ignore"
        )
    tensor = symmetric_tensor(take_numbers(lines, section, "", (6,)), order)
    return {"plus": tensor, "minus": -tensor, "ignore": None}[sign]


def _read_features(lines: Lines, record: Record, keys: list[str]) -> None:
    values: list[str] = []
    while len(values) < len(keys):
        values += lines.take("the values of Features:").split()
    if len(values) != len(keys):
        raise lines.error(f"Features: has {len(keys)} keys, but {len(values)} values")
    for key, value in zip(keys, values, strict=True):
        record.add_feature(key, value)


def write_cfg(frames: Iterable[Frame], species: Sequence[str]) -> str:
    """Text that MLIP-2 and MLIP-3 read. Types are indices into `species`, which a feature records."""
    types = type_table(species)
    lines = []
    for frame in frames:
        lines += ["BEGIN_CFG", " Size", f"    {len(frame)}"]
        if any(frame.pbc):
            lines += [" Supercell", *map(format_row, np.where(np.c_[list(frame.pbc)], frame.cell, 0.0))]
        names = _CARTESIAN if frame.forces is None else _CARTESIAN + _FORCES
        values = frame.positions if frame.forces is None else np.hstack([frame.positions, frame.forces])
        lines.append(" AtomData:  id type " + " ".join(f"{name:>22}" for name in names))
        for index, (kind, row) in enumerate(zip(types[frame.numbers].tolist(), values.tolist(), strict=True)):
            lines.append(f"{index + 1:14} {kind:4} {format_row(row)}")
        if frame.energy is not None:
            lines += [" Energy", format_row([frame.energy])]
        if frame.virial is not None:
            lines += [" PlusStress:  " + " ".join(VOIGT), format_row(components(frame.virial))]
        if frame.force_weights is not None:
            lines.append(f" Feature   {FORCE_WEIGHTS}\t{format_row(frame.force_weights, 0)}")
        for key, value in (annotations(frame) | {SPECIES_FEATURE: ",".join(species)}).items():
            escaped = key.translate(str.maketrans(KEY_ESCAPES))
            lines += [f" Feature   {escaped}\t{line}" for line in str(value).splitlines() or [""]]
        lines += ["END_CFG", ""]
    return "\n".join(lines)
