"""The small cells that are made from a user's structure."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import product

import numpy as np
import spglib
from ase import Atoms
from ase.build import make_supercell
from ase.data import covalent_radii

from tnmlip.arrays import Array
from tnmlip.crystals.defects import crowded, eased, hop_into
from tnmlip.crystals.structures import dimensions, slab_of, standard_cell, totals, with_spglib
from tnmlip.data.species import is_non_metal
from tnmlip.errors import InputError

SITUATIONS = ("solid", "melt", "surface", "vacancy", "hop", "interstitial", "antisite")
_TURNS = (
    "solid",
    "melt",
    "hop",
    "interstitial",
    "surface",
    "vacancy",
    "melt",
    "antisite",
    "solid",
    "hop",
    "interstitial",
)
DEFECTS = SITUATIONS[3:]
HELD = "held"
"""In a hop's `arrays`: the direction in which a run is not to move, so that the atom stays on its way."""
_TETRELS = {"Si", "Ge", "Sn"}  # they mix with each other all the same
_FACES = ((1, 1, 1), (1, 0, 0), (1, 1, 0), (0, 0, 1))
_SLAB, _VACUUM = 10.0, 6.0  # Å; the last on each side
_RATTLED_LATTICE = 0.5  # Å by which an alloy's atoms may lie off their sites
_ALIKE = 12.0  # the larger, the less a cell's composition strays from the alloy's


def parse_situations(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """From words or text, in the singular or the plural. None stands for all."""
    words = (
        given.replace(",", " ").split() if isinstance(given, str) else SITUATIONS if given is None else given
    )
    names = tuple(str(word).lower().replace("cies", "cy").removesuffix("s") for word in words)
    if not names or not set(names) <= set(SITUATIONS):
        raise InputError(f"--explore is {given!r}; choose from {','.join(SITUATIONS)}")
    return names


class Material:
    """A crystal, an alloy, a molecule, a wire or a slab. The last three keep their box, if they have one.

    Args:
        atoms: About this many in a cell.
        situations: Those of a bulk material that are to be explored.

    Attributes:
        kinds: Of the runs that explore it, in their turns.
    """

    def __init__(self, given: Atoms, atoms: int, situations: Iterable[str] = SITUATIONS) -> None:
        self._given, self._atoms, extent = given, atoms, dimensions(given)
        self.is_bulk, self.is_alloy = extent == 3, False
        if not self.is_bulk:
            self.kinds = ["as given" if extent else "molecule"]
            return
        self._order = standard_cell(given, primitive=False)
        lattice = _lattice_of_alloy(given)
        self._unit, self.is_alloy = lattice or self._order, lattice is not None
        self.is_compound = len(set(given.numbers)) > 1 and not self.is_alloy
        self.kinds = [
            each for each in _TURNS if each in situations and (each != "antisite" or self.is_compound)
        ]
        if not self.kinds:
            raise InputError(
                f"--explore: {given.symbols} is no compound, so it has no antisites; name other situations"
            )

    def cell(self, kind: str, turn: int, rng: np.random.Generator) -> Atoms:
        """For a run of that kind. `turn` counts such runs. The elements are in the user's order, as a POTCAR is."""
        if not self.is_bulk:
            return self._given.copy()
        elements = list(dict.fromkeys(self._given.numbers))
        is_ordered = turn // len(elements) % 3 < 2 if kind in DEFECTS else turn % 3 == 2
        keeps_order = self.is_alloy and is_ordered and len(self._order) <= self._atoms
        unit = self._order if keeps_order else self._unit
        if kind == "surface":
            is_cubic = np.allclose(unit.cell.cellpar(), [unit.cell.lengths()[0]] * 3 + [90] * 3, atol=0.01)
            atoms = _repeated(_narrowest_slab(unit, _FACES[turn % (len(_FACES) - is_cubic)]), self._atoms, 2)
        else:
            atoms = _roundest(unit, self._atoms) if kind in DEFECTS else _repeated(unit, self._atoms, 3)
        if self.is_alloy and not keeps_order:
            volume, atoms = atoms.get_volume(), self._mixed(atoms, rng)
            (unit := unit.copy()).set_cell(unit.cell * np.cbrt(atoms.get_volume() / volume), scale_atoms=True)
        atoms.info = self._given.info | totals(self._given, len(atoms))
        if kind in DEFECTS and len(atoms) > 2:
            sites = np.flatnonzero(atoms.numbers == elements[turn % len(elements)])
            atoms = _with_defect(kind, atoms, unit, int(rng.choice(sites if len(sites) else len(atoms))), rng)
        return atoms[np.argsort([elements.index(each) for each in atoms.numbers], kind="stable")]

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


def _repeated(unit: Atoms, atoms: int, axes: int) -> Atoms:
    """Along that many of its axes, to about that many atoms."""
    repeats = np.ones(3, dtype=int)
    while len(unit) * repeats.prod() < 0.7 * atoms:
        repeats[np.argmin((repeats * unit.cell.lengths())[:axes])] += 1
    return unit.repeat(repeats)


def _roundest(unit: Atoms, atoms: int) -> Atoms:
    """The supercell that keeps a defect farthest from its images, with up to half as many atoms again."""
    smallest, found = standard_cell(unit, primitive=True), [_repeated(unit, atoms, 3)]
    shapes = np.eye(3), 1 - np.eye(3), 1 - 2 * np.eye(3)
    for base, shape, size in product((unit, smallest), shapes, range(1, 6)):
        if len(base) * abs(np.linalg.det(size * shape)) < 1.5 * atoms + 0.5:
            found.append(make_supercell(base, size * shape))
    return max(found, key=lambda each: (each.cell.minkowski_reduce()[0].lengths().min().round(2), -len(each)))


def _with_defect(kind: str, whole: Atoms, unit: Atoms, site: int, rng: np.random.Generator) -> Atoms:
    """At that site of a supercell of `unit`. An antisite comes with its opposite, which keeps the composition."""
    if kind == "interstitial":
        places = list(crowded(whole, unit, site))
        return places[rng.integers(len(places))]
    atoms = whole.copy()
    if kind == "antisite":
        other = rng.choice(np.flatnonzero(whole.numbers != whole.numbers[site]))
        atoms.positions[[site, other]] = whole.positions[[other, site]]
        return atoms
    del atoms[site]
    if kind == "hop" and whole.numbers[site] in atoms.numbers:
        (mover, step, bow), share = hop_into(whole, site), rng.choice([0.5, 0.5, 0.35])
        atoms.positions[mover] += share * step + bow
        atoms = eased(
            atoms, 0.8 * whole.get_distances(site, np.delete(range(len(whole)), site), mic=True).min()
        )
        held: Array = np.outer((np.arange(len(atoms)) == mover) - 1 / len(atoms), step)
        atoms.set_array(HELD, held / np.linalg.norm(held))
    return atoms


def _lattice_of_alloy(given: Atoms) -> Atoms | None:
    """Its sites without their elements, if these can trade places."""
    symbols = set(given.symbols)
    if len(symbols) == 1 or not (not is_non_metal(given.numbers).any() or symbols <= _TETRELS):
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
