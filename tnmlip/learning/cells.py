"""The small cells that are made from a user's structure."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import spglib
from ase import Atoms
from ase.data import covalent_radii

from tnmlip.crystals.structures import dimensions, slab_of, standard_cell, totals, with_spglib
from tnmlip.data import parse_species
from tnmlip.errors import InputError

_NON_METALS = parse_species("H,He,B,C,N,O,F,Ne,Si,P,S,Cl,Ar,Ge,As,Se,Br,Kr,Sb,Te,I,Xe,Bi")
"""With a metal each of these makes a compound, in which it keeps to its own sites."""
_TETRELS = {"Si", "Ge", "Sn"}  # they mix with each other all the same
_FACES = ((1, 1, 1), (1, 0, 0), (1, 1, 0), (0, 0, 1))
_SLAB, _VACUUM = 10.0, 6.0  # Å; the last on each side
_RATTLED_LATTICE = 0.5  # Å by which an alloy's atoms may lie off their sites
_ALIKE = 12.0  # the larger, the less a cell's composition strays from the alloy's


class Material:
    """A crystal, an alloy, a molecule, a wire or a slab. The last three keep their box, if they have one.

    Args:
        atoms: About this many in a cell.

    Attributes:
        kinds: Of the runs that explore it, in their turns.
    """

    def __init__(self, given: Atoms, atoms: int) -> None:
        self._given, self._atoms, extent = given, atoms, dimensions(given)
        self.is_bulk, self.is_alloy = extent == 3, False
        self.kinds = ["solid", "melt", "surface", "vacancy", "melt", "solid", "surface", "melt"]
        if not self.is_bulk:
            self.kinds = ["as given" if extent else "molecule"]
            return
        self._order = standard_cell(given, primitive=False)
        lattice = _lattice_of_alloy(given)
        self._unit, self.is_alloy = lattice or self._order, lattice is not None

    def cell(self, kind: str, turn: int, rng: np.random.Generator) -> Atoms:
        """For a run of that kind. `turn` counts such runs. The elements are in the user's order, as a POTCAR is."""
        if not self.is_bulk:
            return self._given.copy()
        keeps_order = self.is_alloy and turn % 3 == 2 and len(self._order) <= self._atoms
        atoms = self._order if keeps_order else self._unit
        if kind == "surface":
            is_cubic = np.allclose(atoms.cell.cellpar(), [atoms.cell.lengths()[0]] * 3 + [90] * 3, atol=0.01)
            atoms = _narrowest_slab(atoms, _FACES[turn % (len(_FACES) - is_cubic)])
        atoms, repeats = atoms.copy(), np.ones(3, dtype=int)
        while len(atoms) * repeats.prod() < 0.7 * self._atoms:
            repeats[np.argmin((repeats * atoms.cell.lengths())[: 2 if kind == "surface" else 3])] += 1
        atoms = atoms.repeat(repeats)
        if self.is_alloy and not keeps_order:
            atoms = self._mixed(atoms, rng)
        atoms.info = self._given.info | totals(self._given, len(atoms))
        if kind == "vacancy" and len(atoms) > 2:
            del atoms[int(rng.integers(len(atoms)))]
        places = {number: place for place, number in enumerate(dict.fromkeys(self._given.numbers))}
        return atoms[np.argsort([places[each] for each in atoms.numbers], kind="stable")]

    def first_cells(self, count: int, rng: np.random.Generator) -> Iterator[Atoms]:
        """Rattled a little or more, and strained over a range of volumes, so that a first model knows its pressure."""
        for turn, share in enumerate(np.linspace(0.88, 1.24, count)):
            atoms = self.cell("solid", turn, rng)
            distances = atoms.get_all_distances(mic=True) + 2.5 * np.eye(len(atoms))
            atoms.rattle((0.01, 0.04, 0.025)[turn % 3] * distances.min(), rng=rng)
            yield strained(atoms, share, 0.02, rng) if self.is_bulk else atoms

    def _mixed(self, lattice: Atoms, rng: np.random.Generator) -> Atoms:
        """At random, near the alloy's composition. Each atom brings its moment, and the volume follows their sizes."""
        given = self._given.numbers
        elements, counts = np.unique(given, return_counts=True)
        shares = rng.dirichlet(_ALIKE * len(elements) * counts / counts.sum())
        places = (np.arange(len(lattice)) + rng.uniform()) / len(lattice)
        numbers, originals = elements[np.searchsorted(shares.cumsum()[:-1], places)], list[int]()
        for element in elements:
            originals += list(
                np.resize(rng.permutation(np.flatnonzero(given == element)), sum(numbers == element))
            )
        atoms = self._given[rng.permutation(originals)]
        growth = covalent_radii[numbers].mean() / covalent_radii[given].mean()
        atoms.cell, atoms.positions = growth * lattice.cell, growth * lattice.positions
        return atoms


def _lattice_of_alloy(given: Atoms) -> Atoms | None:
    """Its sites without their elements, if these can trade places."""
    symbols = set(given.symbols)
    if len(symbols) == 1 or not (symbols.isdisjoint(_NON_METALS) or symbols <= _TETRELS):
        return None
    lattice = Atoms(np.ones(len(given)), given.positions, cell=given.cell, pbc=True, info=given.info)
    with suppress(InputError):
        symmetry = with_spglib(spglib.get_symmetry_dataset, lattice, _RATTLED_LATTICE)
        kinds, sites = (
            len(set(each)) for each in (symmetry.crystallographic_orbits, symmetry.mapping_to_primitive)
        )
        if 1 < kinds < sites:  # an order that shows without the elements, as in MgCu₂
            return None
        lattice = standard_cell(lattice, primitive=False, tolerance=_RATTLED_LATTICE)
    return lattice


def _narrowest_slab(crystal: Atoms, face: tuple[int, int, int]) -> Atoms:
    """With the smallest cell in its plane, since DFT pays for all of its vacuum."""
    slab = standard_cell(slab_of(crystal, face, _SLAB, _VACUUM), primitive=True)
    edges = np.array(slab.cell.minkowski_reduce()[0])
    edges = edges[np.argsort(np.abs(edges[:, 2]))]
    slab.set_cell(edges * np.sign(np.linalg.det(edges)))
    slab.wrap()
    return slab


def strained(atoms: Atoms, share: float, size: float, rng: np.random.Generator) -> Atoms:
    """With that share of its volume, and a random change of shape of about that size."""
    noise = size * rng.normal(size=(3, 3))
    deformation = np.eye(3) + (noise + noise.T) / 2
    atoms.set_cell(atoms.cell @ deformation * np.cbrt(share / np.linalg.det(deformation)), scale_atoms=True)
    atoms.wrap(eps=0)
    return atoms
