"""What kind of thing a user's structure is, and cells of it that keep all that a calculator reads from it."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import spglib
from ase import Atoms
from ase.build import surface
from ase.data import covalent_radii
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tnmlip.arrays import Indices
from tnmlip.data import frame_from_atoms, neighbour_list
from tnmlip.errors import InputError

SYMMETRY = 0.01  # Å
SHAPES = ("a molecule", "a wire", "a slab", "a crystal")
"""By the number of directions in which it goes on."""
_VACUUM = 3.5
"""Å between the atoms' covalent spheres. Graphite's layers have 1.8, and the molecules of solid hydrogen 2.7."""
_RESULTS = re.compile(
    r"(?i).*(energ|force|stress|virial|weight).*|momenta|magmom|read_as|spacegroup.*|unit_cell"
)
_MARKS = ("initial_magmoms", "initial_charges", "tags", "masses")
_NEUTRAL = {"charge": 0, "total_charge": 0, "uhf": 0, "spin": 1, "total_spin": 1, "multiplicity": 1}
"""Values of `info` that are of the whole cell, and what they are with no charge and no unpaired electron."""


def without_results(atoms: Atoms) -> Atoms:
    """A copy without what was true only of that one arrangement of its atoms."""
    atoms = atoms.copy()
    atoms.arrays = {name: each for name, each in atoms.arrays.items() if not _RESULTS.fullmatch(name)}
    atoms.info = {
        key: value
        for key, value in atoms.info.items()
        if not _RESULTS.fullmatch(str(key))
        and isinstance(value, str | int | float | np.generic | np.ndarray | list)
    }
    return atoms


def dimensions(atoms: Atoms) -> int:
    """In how many directions it goes on without a vacuum, whatever its box.

    In a cell that is doubled along each edge, a piece that goes on in d directions joins 2ᵈ of its own copies.
    """
    radii, size = covalent_radii[atoms.numbers], len(atoms)
    centre, neighbour, shift, vector = neighbour_list(frame_from_atoms(atoms), 2 * radii.max() + _VACUUM)
    is_near = np.linalg.norm(vector, axis=1) < radii[centre] + radii[neighbour] + _VACUUM
    copies, steps = np.arange(8)[:, None], shift[is_near] % 2 @ [1, 2, 4]
    ends = (size * copies + centre[is_near]).ravel(), (size * (copies ^ steps) + neighbour[is_near]).ravel()
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(8 * size, 8 * size))
    pieces = connected_components(graph, directed=False)[1].reshape(8, size)
    return int(np.log2((pieces == pieces[0]).sum(axis=0).max()))


def kinds(atoms: Atoms) -> Indices:
    """The same number, from 1, for atoms that a calculator cannot tell apart. Moments count to a tenth."""
    marks = [atoms.arrays[name].round(1) + 0.0 for name in _MARKS if name in atoms.arrays]
    return np.unique(np.column_stack([atoms.numbers, *marks]), axis=0, return_inverse=True)[1].ravel() + 1


def totals(given: Atoms, size: int) -> dict[str, Any]:
    """The charge and the spin in its `info`, if it has any, for a supercell of about that many atoms."""
    copies = max(1, round(size / len(given)))
    return {
        key: neutral + copies * (value - neutral)
        for key, neutral in _NEUTRAL.items()
        if isinstance(value := given.info.get(key), int | float | np.number) and value not in (0, neutral)
    }


def standard_cell(atoms: Atoms, *, primitive: bool, tolerance: float = SYMMETRY) -> Atoms:
    """The primitive or the conventional cell, in the same axes. A cell with `totals` cannot be divided, and stays."""
    if totals(atoms, len(atoms)):
        return atoms.copy()
    cell, scaled, found = with_spglib(
        spglib.standardize_cell, atoms, tolerance, to_primitive=primitive, no_idealize=True
    )
    standard = atoms[np.unique(kinds(atoms), return_index=True)[1][found - 1]]
    standard.cell, standard.pbc, standard.info = cell, True, dict(atoms.info)
    standard.set_scaled_positions(scaled)
    return standard


def slab_of(crystal: Atoms, face: tuple[int, ...], thickness: float, vacuum: float) -> Atoms:
    """At least so many Å thick, with so many of vacuum on each side."""
    layers = int(np.ceil(thickness * np.linalg.norm(face @ crystal.cell.reciprocal().array)))
    slab = surface(crystal, face, layers, vacuum=vacuum, periodic=True)
    slab.set_array("tags", None)  # ASE numbers the layers there
    if "tags" in crystal.arrays:
        slab.set_tags(np.tile(crystal.get_tags(), layers))
    return slab


def with_spglib(
    function: Callable[..., Any], atoms: Atoms, tolerance: float = SYMMETRY, **options: Any
) -> Any:
    found = None  # spglib raises or returns None, by a setting that other libraries change
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning), suppress(spglib.SpglibError):
        found = function(
            (atoms.cell.array, atoms.get_scaled_positions(), kinds(atoms)), symprec=tolerance, **options
        )
    if found is None:
        raise InputError("its atoms lie on top of each other")
    return found
