"""The small cells that are made from a user's structure."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.build import surface
from ase.data import covalent_radii

from tnmlip.crystals.crystal import NotRelaxedError, standard_cell
from tnmlip.data import Frame, parse_species
from tnmlip.data.atoms import frame_to_atoms

_NON_METALS = parse_species("H,He,B,C,N,O,F,Ne,P,S,Cl,Ar,As,Se,Br,Kr,Te,I,Xe")
_FACES = ((1, 1, 1), (1, 0, 0), (1, 1, 0), (0, 0, 1))
_SLAB, _VACUUM = 10.0, 6.0  # Å; the last on each side
_RATTLED_LATTICE = 0.5  # Å by which an alloy's atoms may lie off their sites
_ALIKE = 12.0  # the larger, the less a cell's composition strays from the alloy's


class Material:
    """A crystal, an alloy, a molecule, or something that is only periodic in part.

    Args:
        atoms: About this many in a cell.

    Attributes:
        kinds: Of the runs that explore it, in their turns.
    """

    def __init__(self, frame: Frame, atoms: int) -> None:
        self._given = self._unit = given = frame_to_atoms(frame.unlabelled())
        self._atoms, self.is_bulk, symbols = atoms, all(frame.pbc), set(given.symbols)
        self.is_alloy = self.is_bulk and len(symbols) > 1 and symbols.isdisjoint(_NON_METALS)
        self.kinds = ["solid", "melt", "surface", "vacancy", "melt", "solid", "surface", "melt"]
        if not self.is_bulk:
            self.kinds = ["as given" if any(frame.pbc) else "molecule"]
            return
        lattice = (
            Atoms(np.ones(len(given)), given.positions, cell=given.cell, pbc=True) if self.is_alloy else given
        )
        with suppress(NotRelaxedError):
            self._unit = standard_cell(
                lattice, primitive=False, tolerance=_RATTLED_LATTICE if self.is_alloy else 0.01
            )
        self._order = standard_cell(given, primitive=False)

    def cell(self, kind: str, turn: int, rng: np.random.Generator) -> Atoms:
        """For a run of that kind. `turn` counts such runs."""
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
            self._mix(atoms, rng)
        if kind == "vacancy" and len(atoms) > 2:
            del atoms[int(rng.integers(len(atoms)))]
        return atoms

    def first_cells(self, count: int, rng: np.random.Generator) -> Iterator[Atoms]:
        """Rattled a little or more, and strained over a range of volumes, so that a first model knows its pressure."""
        for turn, share in enumerate(np.linspace(0.88, 1.24, count)):
            atoms = self.cell("solid", turn, rng)
            distances = atoms.get_all_distances(mic=True) + 2.5 * np.eye(len(atoms))
            atoms.rattle((0.01, 0.04, 0.025)[turn % 3] * distances.min(), rng=rng)
            yield strained(atoms, share, 0.02, rng) if self.is_bulk else atoms

    def _mix(self, atoms: Atoms, rng: np.random.Generator) -> None:
        """At random, near the alloy's composition. The volume follows the atoms' sizes."""
        elements, counts = np.unique(self._given.numbers, return_counts=True)
        shares = rng.dirichlet(_ALIKE * len(elements) * counts / counts.sum())
        places = (np.arange(len(atoms)) + rng.uniform()) / len(atoms)
        atoms.numbers = rng.permutation(elements[np.searchsorted(shares.cumsum()[:-1], places)])
        growth = covalent_radii[atoms.numbers].mean() / covalent_radii[self._given.numbers].mean()
        atoms.set_cell(growth * atoms.cell, scale_atoms=True)


def _narrowest_slab(crystal: Atoms, face: tuple[int, int, int]) -> Atoms:
    """With the smallest cell in its plane, since DFT pays for all of its vacuum."""
    layers = np.ceil(_SLAB * np.linalg.norm(face @ crystal.cell.reciprocal().array))
    slab = standard_cell(surface(crystal, face, int(layers), vacuum=_VACUUM, periodic=True), primitive=True)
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
    return atoms
