"""Every other format, read by ASE: `vasprun.xml`, `.traj`, `.db` and more."""

import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from tnmlip.data.atoms import labelled_frame
from tnmlip.data.formats.context import Context, Member, NoFramesError
from tnmlip.data.formats.convergence import convergence_test, has_failure, vasprun_steps
from tnmlip.data.formats.detect import plain_name
from tnmlip.data.frame import Frame
from tnmlip.data.magnitudes import bond_ratios
from tnmlip.data.units import NATIVE, units_named
from tnmlip.errors import InputError

_UNSAFE = {"bundletrajectory", "gpw", "mariadb", "mysql", "postgresql"}
"""Formats whose readers may unpickle or contact a server."""

_CONTAINERS = {"traj", "db", "json", "extxyz", "xyz"}
"""They hold whatever was put in. Other formats fix their units, and are their programs' own."""

_SQUEEZED = 0.7
"""The bond ratio that lies between a real one and one of Å taken for Bohr radii."""


def read_through_ase(member: Member, context: Context, kind: str) -> list[Frame]:
    """The frames of a file in the format that ASE calls `kind`."""
    if kind in _UNSAFE:
        raise InputError(
            f"{member.name}: the {kind} format is not read, since it could run code; convert it to extxyz"
        )
    if kind in _SPECIAL:
        return _SPECIAL[kind](member, context)
    if kind.startswith("lammps"):
        raise InputError(
            f"{member.name}: LAMMPS types name no elements; write a text dump, or pass ASE Atoms"
        )
    if kind in _CONTAINERS:
        return [labelled_frame(*each, context.labeller) for each in _parse(member, member.data, kind)]
    text = member.data.decode("latin-1")
    try:
        steps = _parse(
            member, member.data, kind, **({"non_convergence_ok": True} if kind == "aims-output" else {})
        )
    except InputError:
        if not has_failure(kind, text):
            raise
        steps = []
    converged, frames = convergence_test(kind, text), []
    earlier = len(context.unconverged)
    for atoms, origin in steps:
        results = getattr(atoms.calc, "results", {})
        if context.admits(origin, converged=converged(results.get("free_energy", results.get("energy")))):
            frames.append(labelled_frame(atoms, origin, context.labeller, known=NATIVE, is_raw=True))
    if has_failure(kind, text) and len(context.unconverged) == earlier:  # that step has no results
        context.labeller.warn(member.name, "an SCF did not converge, and its step is left out")
    if not steps:
        raise NoFramesError(
            f"{member.name}: the file holds no structures"
            + ", since its SCF did not converge" * has_failure(kind, text)
        )
    return frames


def _vasprun(member: Member, context: Context) -> list[Frame]:
    text, converged = vasprun_steps(member.text)
    if "</modeling>" not in member.text:
        context.warn_unfinished(member.name)
    if not converged:
        raise NoFramesError(f"{member.name}: no DFT step in it is complete")
    steps = _parse(member, text.lstrip().encode("ascii", errors="replace"), "vasp-xml")
    if len(steps) != len(converged):
        raise InputError(f"{member.name}, frame {len(steps) + 1}: the XML is damaged; copy it again")
    return [
        labelled_frame(atoms, origin, context.labeller, known=NATIVE, is_raw=True)
        for (atoms, origin), is_sound in zip(steps, converged, strict=True)
        if context.admits(origin, converged=is_sound)
    ]


def _n2p2(member: Member, context: Context) -> list[Frame]:
    """The format has no units. RuNNer's are Hartree and Bohr radii, but many files are in eV and Å."""
    try:
        from ase.io.runner.runneratoms import Units
    except ImportError:
        raise InputError(
            f"{member.name}: n2p2's format needs a newer ASE; pip install --upgrade ase"
        ) from None
    labeller, assumed = context.labeller, units_named(energy="hartree", length="bohr")
    steps = _parse(member, member.text.encode(), "runnerdata", input_units=Units.ASE)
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


def _dump(member: Member, context: Context) -> list[Frame]:
    """It has no energies, though ASE gives each frame one of zero."""
    style = re.search(r"ITEM:\s+UNITS\s+(\w+)", member.text)
    text = re.sub(r"ITEM:\s+(?:UNITS|TIME)[ \t]*\n.*\n", "", member.text)
    is_numbered = not re.search(r"ITEM:\s+ATOMS.*\s(?:element|mass)\b", text)
    frames = []
    for atoms, origin in _parse(
        member, text.encode(), "lammps-dump-text", units=style[1] if style else "metal"
    ):
        if atoms.calc:
            atoms.calc.results.pop("energy", None)
        frame = labelled_frame(atoms, origin, context.labeller, known=NATIVE if style else None)
        if is_numbered:
            if context.species is None:
                origin += ": LAMMPS types are only numbers"
            frame = replace(
                frame, numbers=context.named(frame.numbers, 1, origin), type_names=context.species
            )
        frames.append(frame)
    return frames


_SPECIAL: dict[str, Callable[[Member, Context], list[Frame]]] = {
    "vasp-xml": _vasprun,
    "runnerdata": _n2p2,
    "lammps-dump-text": _dump,
}


def _parse(member: Member, data: bytes, kind: str, **options: Any) -> list[tuple[Atoms, str]]:
    """Each structure and its place.

    ASE gets a plain copy in a folder of its own, so it takes no name for an address or an index, unpacks
    nothing, and neither reads nor changes anything beside the original.
    """
    steps: list[tuple[Atoms, str]] = []
    try:
        with tempfile.TemporaryDirectory(prefix="tnmlip-") as folder:
            (copy := Path(folder, "data")).write_bytes(data)
            for atoms in _structures(copy, kind, options):
                steps.append((atoms, f"{member.name}, frame {len(steps) + 1}"))
    except Exception as error:  # ASE's readers fail in every way there is
        raise InputError(
            f"{member.name}, frame {len(steps) + 1}: ASE cannot read it as {kind} ({type(error).__name__}: {error}); "
            "it is damaged, or has a layout that ASE does not know"
        ) from error
    return steps


def guess_format(name: str, head: bytes) -> str | None:
    """What ASE takes a file for, by its name and its first bytes."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    with tempfile.TemporaryDirectory(prefix="tnmlip-") as folder:
        copy = Path(folder, re.sub(r"[^\w.-]", "_", plain_name(name)).strip(".")[-200:] or "data")
        copy.write_bytes(head)
        try:
            kind = filetype(str(copy))
        except UnknownFileTypeError:
            return None
    return str(kind) if kind in _UNSAFE or (kind in ioformats and ioformats[kind].can_read) else None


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
