"""Conversion between frames and ASE's `Atoms`."""

from typing import Any

import numpy as np
from ase import Atoms

from tnmlip.data.checks import check_frame
from tnmlip.data.frame import Frame
from tnmlip.data.labels import ATOM_KEYS, FORCE_WEIGHTS, Labeller, annotations
from tnmlip.data.values import components


def frame_from_atoms(atoms: Atoms, *, labels: bool = False) -> Frame:
    """A copy of the structure and, if asked, of the labels stored with it. No calculation is run."""
    if not labels:
        return _structure(atoms, "structure")
    labeller = Labeller()
    with np.errstate(all="ignore"):  # an absurd number may overflow before the check reports it
        frame = labelled_frame(atoms, "structure", labeller)
    check_frame(frame)
    labeller.finish()
    return frame


def labelled_frame(atoms: Atoms, origin: str, labeller: Labeller, **source: Any) -> Frame:
    """The frame with the labels in its calculator's results, `info` and `arrays`. `source` is for `Labeller.label`."""
    # The stored results, unlike `get_forces`, keep the forces on fixed atoms.
    results: dict[str, Any] = getattr(atoms.calc, "results", None) or {}
    if results and not _same_structure(atoms, getattr(atoms.calc, "atoms", None)):
        labeller.warn(
            origin,
            "the calculator's results are for another structure and are left out; "
            "calculate again, and give each structure its own calculator",
        )
        results = {}
    entries = [
        *results.items(),
        *((str(key), value) for key, value in atoms.info.items()),
        *(
            (key, value)
            for key, value in atoms.arrays.items()
            if value.shape == (len(atoms), 3) or key.lower() in ATOM_KEYS
        ),
    ]
    return labeller.label(_structure(atoms, origin), entries, **source)


def frame_to_atoms(frame: Frame) -> Atoms:
    """The structure with its labels in a calculator, and its tags and weights in `info`."""
    from ase.calculators.singlepoint import SinglePointCalculator

    atoms = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.pbc, info=annotations(frame))
    for name, values in frame.initial.items():
        atoms.new_array(name, values)
    if frame.force_weights is not None:
        atoms.new_array(FORCE_WEIGHTS, frame.force_weights)
    stress = None
    if frame.virial is not None:
        if frame.volume > 0:
            stress = components(-frame.virial / frame.volume)
        else:
            atoms.info["virial"] = frame.virial.copy()
    if frame.labelled:
        atoms.calc = SinglePointCalculator(atoms, energy=frame.energy, forces=frame.forces, stress=stress)
    return atoms


def _structure(atoms: Atoms, origin: str) -> Frame:
    first, second, third = atoms.pbc.tolist()
    pbc = first, second, third
    return Frame(atoms.numbers.copy(), atoms.positions.copy(), atoms.cell.array.copy(), pbc, origin=origin)


def _same_structure(atoms: Atoms, calculated: Atoms | None) -> bool:
    return (
        calculated is not None
        and np.array_equal(atoms.numbers, calculated.numbers)
        and np.array_equal(atoms.pbc, calculated.pbc)
        and np.allclose(atoms.positions, calculated.positions, rtol=0, atol=1e-10, equal_nan=True)
        and np.allclose(atoms.cell.array, calculated.cell.array, rtol=0, atol=1e-10, equal_nan=True)
    )
