"""What ASE reads for us: its own containers, n2p2's format, and files of bare structures such as `POSCAR`."""

import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from tnmlip.data.atoms import labelled_frame
from tnmlip.data.formats.context import Context, Member
from tnmlip.data.formats.detect import plain_name
from tnmlip.data.formats.text import CutShortError, refuse_cut
from tnmlip.data.frame import Frame
from tnmlip.data.magnitudes import bond_ratios
from tnmlip.data.units import NATIVE, units_named
from tnmlip.errors import InputError
from tnmlip.files import decode

_UNSAFE = {"bundletrajectory", "gpw", "mariadb", "mysql", "postgresql"}
"""Formats whose readers may unpickle or contact a server."""

_CONTAINERS = {"traj", "db", "json"}
"""They hold whatever was put in."""

_OUTPUTS = re.compile(
    r".*-out(?:put)?|castep-(?:castep|md|geom)|vasp-xml|gamess-us-punch|runnerdata|qbox|(?:ext)?xyz"
)
"""Formats that only their content can show. ASE would take any `.out` or `.log` for one of them."""

_OPTIONS = {"castep-cell": {"calculator_args": {"keyword_tolerance": 3}}}
"""Otherwise ASE would start CASTEP to ask for its keywords."""

_WAY_OUT = "if it is whole and of another format, convert it to extxyz"
_END = re.compile(r"(?m)^[ \t]*end\b")

_SQUEEZED = 0.7
"""The bond ratio that lies between a real one and one of Å taken for Bohr radii."""


def read_through_ase(member: Member, context: Context, kind: str) -> list[Frame]:
    """The frames of a file in the format that ASE calls `kind`. Only ASE's own formats keep their labels."""
    if kind in _UNSAFE:
        raise InputError(
            f"{member.name}: the {kind} format is not read, since it could run code; convert it to extxyz"
        )
    if kind.startswith("lammps"):
        raise InputError(
            f"{member.name}: LAMMPS types name no elements; write a text dump, or pass ASE Atoms"
        )
    if kind in _CONTAINERS:
        return [labelled_frame(*each, context.labeller) for each in _parse(member, member.data, kind)]
    try:
        text = member.text
    except InputError:  # a binary format
        text = ""
    steps = _parse(member, text.encode() or member.data, kind, **_OPTIONS.get(kind, {}))
    if not all(len(atoms) for atoms, _ in steps):
        raise InputError(
            f"{member.name}: it looks like the format {kind}, but has no atoms in that; {_WAY_OUT}"
        )
    refuse_cut(text, member.name)
    for atoms, origin in steps:
        if {"energy", "forces", "stress"} & getattr(atoms.calc, "results", {}).keys():
            context.labeller.warn(
                origin,
                f"the labels are left out, since ASE's reader of {kind} has not been checked for them; "
                "if ase.io.read gives the file's own values, pass its Atoms",
            )
        atoms.calc = None
        if kind == "espresso-in":
            atoms.set_initial_magnetic_moments(_espresso_moments(text, len(atoms)))
    return [labelled_frame(*each, context.labeller, known=NATIVE) for each in steps]


def _espresso_moments(text: str, count: int) -> list[float]:
    """By each atom's label. ASE goes by its element, and so gives Fe1 the moment of Fe2."""
    from ase.io.espresso import get_atomic_species, read_fortran_namelist

    namelists, cards = read_fortran_namelist(io.StringIO(text))
    system = namelists["system"]
    species = enumerate(get_atomic_species(cards, system["ntyp"]), 1)
    moments = {label: system.get(f"starting_magnetization({kind})", 0.0) for kind, (label, *_) in species}
    start = next(
        index for index, card in enumerate(cards, 1) if card.strip().upper().startswith("ATOMIC_POS")
    )
    labels = [card.split()[0] for card in cards[start:] if card.strip()[:1] not in "#!"]
    return [moments.get(label, 0.0) for label in labels[:count]]


def read_n2p2(member: Member, context: Context) -> list[Frame]:
    """The format has no units. RuNNer's are Hartree and Bohr radii, but many files are in eV and Å."""
    try:
        from ase.io.runner.runneratoms import Units
    except ImportError:
        raise InputError(
            f"{member.name}: n2p2's format needs a newer ASE; pip install --upgrade ase"
        ) from None
    labeller, assumed = context.labeller, units_named(energy="hartree", length="bohr")
    steps = _parse(member, _whole_records(member, context).encode(), "runnerdata", input_units=Units.ASE)
    frames = [labelled_frame(*each, labeller, assumed=assumed) for each in steps]
    if "length" not in labeller.units and (ratios := bond_ratios(frames)) and np.median(ratios) < _SQUEEZED:
        raise InputError(
            f"{member.name}: n2p2's format has no units, and in the usual Bohr radii its bonds would be "
            f"{np.median(ratios):.2g} times their usual length; "
            "name them, such as --length-unit angstrom --energy-unit eV"
        )
    if missing := [quantity for quantity in assumed if quantity not in labeller.units]:
        taken = " and ".join(f"--{quantity}-unit {assumed[quantity].name}" for quantity in missing)
        labeller.warn(
            member.name, f"n2p2's format has no units, so it is read with {taken}; name them to be sure"
        )
    return frames


def _whole_records(member: Member, context: Context) -> str:
    """Of n2p2's format, from `begin` to `end`."""
    *records, rest = re.split(r"(?m)^(?=[ \t]*begin\b)", member.text)
    for number, record in enumerate(records[1:], 1):
        if not _END.search(record):
            raise InputError(f"{member.name}, frame {number}: it has no `end`; complete or remove this frame")
    if end := _END.search(rest):
        records.append(rest[: end.end()])
        rest = rest[end.end() :]
    if len(records) < 2:
        raise CutShortError(f"{member.name}, frame 1: the file ends before `end`; it is truncated")
    if re.sub(r"#.*", "", rest).strip():
        context.warn_unfinished(member.name)
    return "".join(records) + "\n"


def _parse(member: Member, data: bytes, kind: str, **options: Any) -> list[tuple[Atoms, str]]:
    """Each structure and its place.

    ASE gets a plain copy in a folder of its own, so it takes no name for an address or an index, unpacks
    nothing, and neither reads nor changes anything beside the original.
    """
    steps: list[tuple[Atoms, str]] = []
    try:
        with (
            tempfile.TemporaryDirectory(prefix="tnmlip-") as folder,
            warnings.catch_warnings(action="ignore", category=FutureWarning),  # they are for ASE's own users
        ):
            (copy := Path(folder, "data")).write_bytes(data)
            for atoms in _structures(copy, kind, options):
                steps.append((atoms, f"{member.name}, frame {len(steps) + 1}"))
    except Exception as error:  # ASE's readers fail in every way there is
        raise InputError(
            f"{member.name}, frame {len(steps) + 1}: ASE cannot read it as {kind} ({type(error).__name__}: {error}); "
            f"{_WAY_OUT}"
        ) from error
    return steps


def guess_format(name: str, head: bytes) -> str | None:
    """What ASE takes a file for, by its name and its first bytes."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    text = decode(head, name, padded=True)
    if re.search(r"(?im)^[ \t]*&system\b", text) and "atomic_positions" in text.lower():
        return "espresso-in"
    with tempfile.TemporaryDirectory(prefix="tnmlip-") as folder:
        copy = Path(folder, re.sub(r"[^\w.-]", "_", plain_name(name)).strip(".")[-200:] or "data")
        copy.write_bytes(head)
        try:
            kind = filetype(str(copy))
        except UnknownFileTypeError:
            return None
    if kind == "aims" and not re.search(r"(?m)^[ \t]*atom(_frac)?\s", text):  # ASE takes any `.in` for it
        return None
    if kind == "vasp-out" or kind in _UNSAFE:  # the head of an OUTCAR may be lost
        return str(kind)
    return (
        str(kind) if kind in ioformats and ioformats[kind].can_read and not _OUTPUTS.fullmatch(kind) else None
    )


def _structures(path: Path, kind: str, options: dict[str, Any]) -> Iterator[Atoms]:
    if kind in ("db", "json"):
        from ase.db import connect

        # `ase.io` would drop each row's own keys, where labels and weights may be.
        for row in connect(path, type=kind, use_lock_file=False).select():
            atoms = row.toatoms()
            atoms.info |= {**row.data, **row.key_value_pairs}
            yield atoms
    else:
        from ase.io import iread

        yield from iread(path, ":", format=kind, parallel=False, do_not_split_by_at_sign=True, **options)
