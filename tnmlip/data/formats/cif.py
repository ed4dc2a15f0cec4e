"""CIF and magnetic CIF. gemmi parses the text, and knows the space groups."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias, cast

import gemmi
import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.checks import check_atom_count
from tnmlip.data.formats.context import Context, Member
from tnmlip.data.formats.text import refuse_cut
from tnmlip.data.frame import MOMENTS, Frame
from tnmlip.data.labels import as_moments
from tnmlip.data.occupancy import Sites, closest_approach, merged, ordered, random_alloy
from tnmlip.data.species import NUMBERS, SYMBOLS
from tnmlip.data.units import NATIVE
from tnmlip.errors import InputError

_Block: TypeAlias = dict[str, list[str]]
"""The values of each tag. Tags are in lower case, with `_` for the `.` of the newer dictionaries."""
_Operations: TypeAlias = list[tuple[gemmi.Op, int]]
"""Each with −1 if it reverses time, and so the magnetic moments."""

_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_OPERATIONS = (
    "_space_group_symop_magn_operation_xyz",
    "_space_group_symop_operation_xyz",
    "_symmetry_equiv_pos_as_xyz",
)
_ITEM = re.compile(
    r"(?im)^[ \t]*(?:loop_(?:(?:\s|#.*)*_\S+)*|_).*(?:\n;(?s:.*?)\n;.*|\n(?![ \t]*(?:_|loop_|data_)).*)*+"
)
"""A tag or a loop, with its values."""
_USED = re.compile(
    r"(?i)(?<!\S)_(?:cell[._][la]|atom_site[._](?!aniso)|s(?:ymmetry|pace_group)|chemical_formula.sum)"
)
_SHARE = re.compile(r"(\d*\.\d+)(?:\(\d+\))?([A-Z]\w*)")
"""Of a mixed site as the Pauling File names it: 0.8Nb + 0.2Zr."""


def read_cif(member: Member, context: Context) -> Iterator[Frame]:
    """A frame for each data block that has atoms."""
    refuse_cut(member.text, member.name)
    try:
        document = gemmi.cif.read_string(_ITEM.sub(_if_used, member.text), check_level=0)
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^\w+:(\d+)\S*", r"line \1:", str(error))
        raise InputError(f"{member.name}: this breaks the syntax of CIF ({cause}); correct it") from None
    blocks = [_values(block) for block in document]
    blocks = [block for block in blocks if block.keys() & {"_atom_site_fract_x", "_atom_site_cartn_x"}]
    for number, block in enumerate(blocks, 1):
        origin = f"{member.name}, frame {number}"
        # A name such as F d -3 m leaves the origin open, and the wrong one crowds the atoms.
        choices = [_sites(block, each, origin) for each in _symmetries(block, origin)]
        sites = max(choices, key=closest_approach) if len(choices) > 1 else choices[0]
        frame = random_alloy(sites) if context.random_alloy else ordered(sites)
        if absent := [each for each in _formula(block, sites) if NUMBERS[each] not in frame.numbers]:
            context.labeller.warn(
                origin, f"the structure lacks {', '.join(absent)}, which has no site or too low an occupancy"
            )
        yield context.labeller.label(frame, [], known=NATIVE)


def _if_used(item: re.Match[str]) -> str:
    """Databases break the syntax in their citations and remarks, so those become blank lines."""
    return item[0] if _USED.search(item[0]) else "\n" * item[0].count("\n")


def _values(block: gemmi.cif.Block) -> _Block:
    found = {}
    for item in block:
        if item.pair:
            tag, value = cast(tuple[str, str], item.pair)
            found[tag] = [value]
        elif loop := item.loop:
            values = loop.values
            found |= {tag: values[column :: loop.width()] for column, tag in enumerate(loop.tags)}
    return {
        tag.lower().replace(".", "_"): [gemmi.cif.as_string(value).strip() for value in values]
        for tag, values in found.items()
        if not all(map(gemmi.cif.is_null, values))
    }


def _first(block: _Block, *tags: str) -> list[str]:
    return next((block[tag] for tag in tags if tag in block), [])


def _numbers(block: _Block, tags: list[str], origin: str) -> Array:
    """Shape (rows, tags), without the uncertainties in brackets."""
    for tag in tags:
        if len(block.get(tag, ())) != len(block.get(tags[0], [""])):
            raise InputError(f"{origin}: {tag} is missing or incomplete; add it")
        for row, word in enumerate(block[tag], 1):
            if not np.isfinite(gemmi.cif.as_number(word)):
                raise InputError(
                    f"{origin}: {tag} is {repr(word[:40]) if word else 'unknown'} in row {row}; write a number"
                )
    return np.array([[gemmi.cif.as_number(word) for word in block[tag]] for tag in tags]).T


def _cell(block: _Block, origin: str) -> Array:
    """Zero for a molecule, which has Cartesian positions alone."""
    if not block.keys() & {"_cell_length_a", "_atom_site_fract_x"}:
        return np.zeros((3, 3))
    parameters = _numbers(block, [f"_cell_{name}" for name in _CELL], origin)[0]
    if parameters.min() <= 0 or parameters[3:].max() >= 180 or not gemmi.UnitCell(*parameters).volume > 0:
        raise InputError(f"{origin}: no cell has the lengths and angles {parameters.tolist()}; correct them")
    return np.array(gemmi.UnitCell(*parameters).orth.mat.tolist()).T


def _symmetries(block: _Block, origin: str) -> list[_Operations]:
    """The operations that are listed, or else those of each setting that the space group's name allows."""
    if any("_ssg_" in tag for tag in block):
        raise InputError(
            f"{origin}: the structure is modulated, so it has no cell; give a periodic approximant"
        )
    hall = _first(block, "_space_group_name_hall", "_symmetry_space_group_name_hall")
    name = _first(block, "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
    number = _first(block, "_space_group_it_number", "_symmetry_int_tables_number")
    try:
        if listed := _first(block, *_OPERATIONS):
            centrings = block.get("_space_group_symop_magn_centering_xyz", ["x,y,z"])
            pairs = [(_operation(first), _operation(second)) for first in centrings for second in listed]
            return [[(first * second, sign * other) for (first, sign), (second, other) in pairs]]
        if hall:
            return [[(each, 1) for each in gemmi.symops_from_hall(hall[0])]]
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{origin}: its symmetry cannot be read ({error}); correct it") from None
    magnetic = _first(block, "_space_group_magn_name_bns", "_space_group_magn_number_bns")
    (text, *_) = magnetic or name or number or ["P 1"]
    angles = _numbers(block, ["_cell_angle_alpha", "_cell_angle_gamma"], origin)[0] if name or number else ()
    if text.isdecimal() and (numbered := gemmi.find_spacegroup_by_number(int(text[:4]))):
        text = numbered.hm
    groups = [gemmi.find_spacegroup_by_name(text, *angles, prefer=choice) for choice in "12"]  # type: ignore[misc]
    if magnetic or None in groups:
        raise InputError(
            f"{origin}: the space group {text[:40]!r} is not in the tables; save the file with its symmetry operations"
        )
    return [[(each, 1) for each in group.operations()] for group in dict.fromkeys(groups)]


def _operation(text: str) -> tuple[gemmi.Op, int]:
    words = text.split(",")
    return gemmi.Op(",".join(words[:3])), -1 if "-" in "".join(words[3:]) else 1


def _sites(block: _Block, operations: _Operations, origin: str) -> Sites:
    """Every image of every row, in the order of the rows."""
    cell, is_fractional = _cell(block, origin), "_atom_site_fract_x" in block
    basis = cell if cell.any() else np.eye(3)
    tags = [f"_atom_site_{'fract' if is_fractional else 'cartn'}_{axis}" for axis in "xyz"]
    block = _atom_rows(block, tags[0], origin)
    fractions = _numbers(block, tags, origin) @ (np.eye(3) if is_fractional else np.linalg.inv(basis))
    occupancies, labels = _numbers(block, ["_atom_site_occupancy"], origin)[:, 0], block["_atom_site_label"]
    numbers = _elements(block["_atom_site_type_symbol"], labels, _formula(block), origin)
    rows = np.flatnonzero(occupancies > 0)

    matrices = np.array([operation.float_seitz() for operation, _ in operations])
    rotations, shifts = matrices[:, :3, :3], matrices[:, :3, 3]
    images = (np.einsum("oij,rj->roi", rotations, fractions[rows]) + shifts).reshape(-1, 3)
    is_periodic = bool(cell.any())
    positions = (images % 1 if is_periodic else images) @ basis
    frame = Frame(numbers[rows].repeat(len(operations)), positions, cell, (is_periodic,) * 3, origin=origin)
    if (moments := _moments(block, labels, origin)[rows]).any():
        signs = np.linalg.det(rotations) * [sign for _, sign in operations]  # a moment is an axial vector
        turned = np.einsum("o,oij,rj->roi", signs, rotations, moments / np.linalg.norm(basis, axis=1))
        frame = replace(frame, initial={MOMENTS: as_moments(turned.reshape(-1, 3) @ basis)})
    return merged(frame, rows.repeat(len(operations)), occupancies, labels)


def _atom_rows(block: _Block, first_tag: str, origin: str) -> _Block:
    """With a whole row for each element of each site, and none for dummies."""
    tags = [f"_atom_site_{name}" for name in ("type_symbol", "label", "occupancy", "calc_flag")]
    tags += [first_tag[:-1] + axis for axis in "xyz"]
    columns = [block.get(tag, [""] * len(block[first_tag])) for tag in tags]
    if len(set(map(len, columns))) > 1:
        raise InputError(f"{origin}: the atoms' labels, positions and occupancies must stand in one loop")
    rows = [
        [name, label or name, share, flag, *position]
        for symbol, label, occupancy, flag, *position in zip(*columns, strict=True)
        if flag.lower() != "dum"
        for share, name in _SHARE.findall(symbol) or [(occupancy or "1", symbol)]
    ]
    check_atom_count(len(rows), origin)
    return block | dict(zip(tags, map(list, zip(*rows, strict=True)), strict=True))


def _moments(block: _Block, labels: list[str], origin: str) -> Array:
    """In Bohr magnetons along the cell's axes, shape (rows, 3)."""
    if "_atom_site_moment_label" not in block:
        return np.zeros((len(labels), 3))
    values = _numbers(block, [f"_atom_site_moment_crystalaxis_{axis}" for axis in "xyz"], origin)
    by_label = dict(zip(block["_atom_site_moment_label"], values, strict=False))
    return np.array([by_label.get(label, np.zeros(3)) for label in labels])


def _formula(block: _Block, sites: Sites | None = None) -> list[str]:
    """The elements that the file's formula names, and those of the sites."""
    words = re.findall(r"[A-Z][a-z]?", " ".join(block.get("_chemical_formula_sum", ())))
    words += [] if sites is None else [SYMBOLS[number] for number in sites.frame.numbers]
    return [word for word in dict.fromkeys(words) if word in NUMBERS]


def _elements(types: list[str], labels: list[str], formula: list[str], origin: str) -> Indices:
    """By types such as Fe3+, or else by labels such as CA2 or Wat1. The formula says whether CA is calcium."""
    numbers = []
    for kind, label in zip(types, labels, strict=True):
        name = kind or label
        letters = re.sub(r"^Wat", "O", re.sub(r"^D(?![ybs])", "H", name.capitalize()))
        symbols = [symbol for symbol in (letters[:2], letters[:1]) if symbol in NUMBERS]
        if not symbols or re.fullmatch(
            r"H[23]O\W*|[CNO]-?H\d?\W*", kind
        ):  # a group's hydrogens have no places
            raise InputError(
                f"{origin}: the site {name[:40]!r} is no single element; write symbols such as Mo"
            )
        numbers.append(NUMBERS[next((symbol for symbol in symbols if symbol in formula), symbols[0])])
    return np.array(numbers, dtype=int)
