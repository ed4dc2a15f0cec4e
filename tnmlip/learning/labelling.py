"""Gets labels: from a calculator here, from one on Dask's workers, or from files that a user's queue has written."""

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase.calculators.calculator import PropertyNotImplementedError
from ase.stress import voigt_6_to_full_3x3_stress

from tnmlip.data import Frame, read, write
from tnmlip.data.atoms import frame_to_atoms
from tnmlip.data.checks import check_frame
from tnmlip.errors import InputError
from tnmlip.files import write_atomic
from tnmlip.labellers import Labeller, describe
from tnmlip.model.checks import warn

Outcome = tuple[Frame, str]
"""A frame with its labels, or else without them and with the cause."""
_SAME = 2e-3  # Å
_workers = threading.local()


def labelled(frame: Frame, calculator: Any) -> Outcome:
    """The energy is the one that has these forces. The stress is asked for first, or many would calculate twice."""
    atoms, virial = frame_to_atoms(frame), None
    atoms.info, atoms.calc = {}, calculator
    try:
        if all(frame.pbc):
            with suppress(PropertyNotImplementedError):
                virial = -frame.volume * voigt_6_to_full_3x3_stress(atoms.get_stress().astype(float))
        forces, energy = atoms.get_forces().astype(float), atoms.get_potential_energy()
        energy = float(getattr(calculator, "results", {}).get("free_energy", energy))
        if getattr(calculator, "converged", None) is False:
            return frame, "it did not converge"
        check_frame(
            result := replace(frame, energy=energy, forces=forces, virial=virial, origin="its result")
        )
    except Exception as error:  # it is the user's code
        return frame, str(error) if isinstance(error, InputError) else describe(error)
    return result, ""


def label_here(frames: Sequence[Frame], labeller: Labeller, kept: dict[str, Any]) -> Iterator[Outcome]:
    """`kept` holds the calculator between calls. One that has failed is made anew."""
    for frame in frames:
        if labeller.name not in kept:
            kept[labeller.name] = labeller.calculator()
        if (outcome := labelled(frame, kept[labeller.name]))[1]:
            del kept[labeller.name]
        yield outcome


def label_on_workers(frames: Sequence[Frame], labeller: Labeller, client: Any) -> Iterator[Outcome]:
    """In the order in which they are ready. A worker that dies costs its frame."""
    from distributed import KilledWorker, as_completed

    futures = {client.submit(_on_worker, _Task(frame, labeller), pure=False): frame for frame in frames}
    for future in as_completed(futures):
        try:
            yield future.result()
        except KilledWorker as error:
            yield futures[future], describe(error)


class _Task:
    """Opaque, so that Dask does not take its parts apart."""

    def __init__(self, frame: Frame, labeller: Labeller) -> None:
        self.frame, self.labeller = frame, labeller


def _on_worker(task: _Task) -> Outcome:
    return next(label_here([task.frame], task.labeller, vars(_workers)))


def label_from_files(frames: Sequence[Frame], home: Path) -> Iterator[Frame]:
    """Each frame has a folder with its structure. This gives those in whose folders an output has appeared."""
    for frame in frames:
        folder = home / frame.tags["label"]
        if not (folder / "structure.extxyz").exists():
            _ask(frame, folder)
        if {path.name for path in folder.iterdir()} <= {"structure.extxyz", "POSCAR"}:
            continue
        try:
            found = [each for each in read(folder) if each.energy is not None and each.forces is not None]
        except InputError as error:
            warn(f"{error}; this structure has no label yet")
            continue
        if own := next((each for each in found if _is_same(each, frame)), None):
            yield replace(own, tags=frame.tags)
        elif found:
            warn(
                f"{found[0].origin}: this is not the structure of {folder / 'structure.extxyz'}, so it is left out"
            )


def _ask(frame: Frame, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if frame.volume:
        ase.io.write(text := io.StringIO(), frame_to_atoms(frame), format="vasp", direct=True)
        write_atomic(folder / "POSCAR", text.getvalue())
    write(folder / "structure.extxyz", frame)


def _is_same(found: Frame, asked: Frame) -> bool:
    """A program may turn the structure, shift it, and move atoms back into the cell."""
    if not np.array_equal(found.numbers, asked.numbers):
        return False
    if not all(asked.pbc):
        first, second = (
            np.linalg.norm(each.positions[:, None] - each.positions, axis=2) for each in (found, asked)
        )
        return bool(np.abs(first - second).max() < _SAME)
    first, second = (each.cell @ each.cell.T for each in (found, asked))
    if not all(found.pbc) or np.abs(first - second).max() > 2 * _SAME * np.abs(asked.cell).max():
        return False
    moves = found.positions @ np.linalg.inv(found.cell) - asked.positions @ np.linalg.inv(asked.cell)
    moves -= moves[0]
    return bool(np.abs((moves - np.rint(moves)) @ asked.cell).max() < _SAME)
