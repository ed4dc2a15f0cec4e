"""The phonon dispersion, by phonopy."""

import warnings
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array
from tnmlip.crystals.crystal import Crystal, NoSenseError, repeats_for
from tnmlip.crystals.structures import kinds
from tnmlip.terms.ewald import COULOMB

_SUPERCELL, _DISPLACEMENT = 14.0, 0.01  # Å
_POINTS, _NEAR_GAMMA = 160, 0.05


class Phonons(NamedTuple):
    """Frequencies in THz, shape (points, branches), with imaginary ones as negative.

    Attributes:
        places: Of the points along the path through the Brillouin zone, from 0 to 1.
        corners: The places of its named points, and `names` their names.
        splitting: For a model with charges, the most by which they raise a branch at Γ: LO less TO.
    """

    frequencies: Array
    places: Array
    corners: Array
    names: list[str]
    splitting: float | None = None

    def __repr__(self) -> str:
        return f"<phonons from {self.frequencies.min():.2f} to {self.frequencies.max():.2f} THz>"


def phonons(crystal: Crystal) -> Phonons:
    """From finite displacements. Only a model with charges has the field that splits LO from TO."""
    try:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms
    except ImportError:
        raise NoSenseError(
            "they need phonopy; install tnmlip with its extra: pip install '.[phonons]'"
        ) from None
    crystal.refuse_large()
    cell, small = crystal.conventional, crystal.primitive
    unit = PhonopyAtoms(  # phonopy takes atoms of one number for alike, whatever their moments
        numbers=kinds(cell).tolist(),
        masses=cell.get_masses(),
        cell=cell.cell.array,
        scaled_positions=cell.get_scaled_positions(),
    )
    to_primitive = np.linalg.inv(np.rint(cell.cell.array @ np.linalg.inv(small.cell.array))).T
    with warnings.catch_warnings(action="ignore"):  # they are for phonopy's own users
        work = Phonopy(unit, np.diag(repeats_for(cell, _SUPERCELL)), to_primitive, symprec=1e-3)
        work.generate_displacements(_DISPLACEMENT, is_plusminus=True)
        whole = cell[[work.supercell.u2u_map[each] for each in work.supercell.s2u_map]]
        path = small.cell.bandpath(npoints=_POINTS, eps=1e-3)

    charges, points = crystal.born_charges(whole), path.kpts.copy()
    if charges is not None:
        born = np.multiply.outer(charges[work.primitive.p2s_map], np.eye(3))
        work.nac_params = {"born": born, "dielectric": np.eye(3), "factor": COULOMB}
        for place in np.flatnonzero(~points.any(axis=1)):  # that field depends on the way to Γ
            points[place] = _NEAR_GAMMA * points[place + 1 if place + 1 < len(points) else place - 1]

    def frequencies(other: Crystal) -> Array:
        """By that crystal's calculator, at its volume. Finding the symmetry again would take most of the time."""
        forces, scale = [], np.cbrt(other.volume / crystal.volume)
        with warnings.catch_warnings(action="ignore"):
            for moved in work.supercells_with_displacements or ():
                whole.cell, whole.positions = scale * moved.cell, scale * moved.positions
                forces.append(other.attached(whole).get_forces() / scale)
            work.forces = np.array(forces)
            work.produce_force_constants(calculate_full_force_constants=False)
            work.symmetrize_force_constants(show_drift=False)
            work.run_qpoints(points)
        assert work.qpoints is not None
        return work.qpoints.frequencies

    crystal.kept["phonons"] = frequencies
    places, corners, names = path.get_linear_kpoint_axis()
    found = Phonons(frequencies(crystal), places / places[-1], corners / places[-1], list(names))
    if charges is None:
        return found
    with warnings.catch_warnings(action="ignore"):
        work.run_qpoints(np.vstack([np.zeros(3), points[~path.kpts.any(axis=1)]]))
    assert work.qpoints is not None
    return found._replace(splitting=float((work.qpoints.frequencies - work.qpoints.frequencies[0]).max()))
