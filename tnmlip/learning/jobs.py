"""Labels from a user's queue: a folder for each structure, in which an output appears."""

import io
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.geometry import complete_cell, find_mic

from tnmlip.data import Frame, read
from tnmlip.errors import InputError
from tnmlip.files import write_atomic
from tnmlip.logs import muted
from tnmlip.model.checks import warn

_STRUCTURE = "structure.extxyz"
_OURS = {_STRUCTURE, "POSCAR", "MAGMOM"}
_SAME = 2e-3  # Å
_AGREEMENT = {"energies": 1e-4, "forces": 2e-3, "stresses": 1e-4}
"""In eV an atom, eV/Å and eV/Å³. Two files of one calculation differ by less, through their rounding."""


def as_text(structures: Atoms | list[Atoms], kind: str = "extxyz", **options: bool) -> str:
    """By ASE, which keeps every array and value of a structure."""
    ase.io.write(text := io.StringIO(), structures, format=kind, **options)
    return text.getvalue()


def ask(atoms: Atoms, folder: Path) -> None:
    """Write its job, unless that is there."""
    if (folder / _STRUCTURE).exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    if atoms.cell.rank == 3:
        write_atomic(folder / "POSCAR", as_text(atoms, "vasp", direct=True))
        if (moments := atoms.get_initial_magnetic_moments()).any():
            mode = "ISPIN = 2" if moments.ndim == 1 else "LNONCOLLINEAR = .TRUE."
            write_atomic(
                folder / "MAGMOM", f"{mode}\nMAGMOM = {' '.join(f'{each:g}' for each in moments.flat)}\n"
            )
    write_atomic(folder / _STRUCTURE, as_text(atoms))


def output_for(atoms: Atoms, folder: Path) -> Frame | None:
    """Its label, if the folder has one.

    Raises:
        InputError: It has two that disagree.
    """
    if not folder.is_dir() or {path.name for path in folder.iterdir()} <= _OURS:
        return None
    try:
        with muted("tnmlip.data"):
            found = [each for each in read(folder) if each.energy is not None and each.forces is not None]
    except InputError as error:
        warn(f"{error}; this output is not used")
        return None
    if not (own := [each for each in found if _is_same(each, atoms)]):
        if found:
            warn(f"{found[0].origin}: this is not the structure of {folder / _STRUCTURE}, so it is left out")
        return None
    best = max(own, key=lambda each: each.virial is not None)
    for other in own:
        for (name, tolerance), ours, theirs in zip(
            _AGREEMENT.items(), _sizes(best), _sizes(other), strict=True
        ):
            if ours is not None and theirs is not None and np.abs(ours - theirs).max() > tolerance:
                raise InputError(
                    f"{best.origin} and {other.origin} are of one structure, but their {name} disagree; "
                    "remove the wrong one"
                )
    return best


def _sizes(frame: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Its labels, as far as they do not depend on how it is turned."""
    stresses = (
        None if frame.virial is None or not frame.volume else np.linalg.eigvalsh(frame.virial) / frame.volume
    )
    return np.array(frame.energy) / len(frame), np.linalg.norm(np.array(frame.forces), axis=1), stresses


def _is_same(found: Frame, asked: Atoms) -> bool:
    """A program may turn the structure, shift it, give its vacuum a box, and move atoms back into the cell."""
    if not np.array_equal(found.numbers, asked.numbers) or (asked.pbc & ~np.array(found.pbc)).any():
        return False
    for edges in (asked.cell.any(axis=1), asked.pbc):
        theirs, ours = (np.array(each.cell) * edges[:, None] for each in (found, asked))
        if np.abs(theirs @ theirs.T - ours @ ours.T).max() <= 2 * _SAME * np.abs(ours).max():
            moves = found.positions - asked.positions @ np.linalg.solve(
                complete_cell(ours), complete_cell(theirs)
            )
            if find_mic(moves - moves[0], found.cell, found.pbc)[1].max() < _SAME:
                return True
    if asked.pbc.any():
        return False
    distances = np.linalg.norm(found.positions[:, None] - found.positions, axis=2)
    return bool(np.abs(distances - asked.get_all_distances()).max() < _SAME)
