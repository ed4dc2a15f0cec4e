"""Point defects: vacancies and their hops, interstitials, and Frenkel pairs. Their cell stays fixed."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from ase.mep import NEB
from ase.optimize import FIRE
from scipy.spatial import KDTree, Voronoi

from tnmlip.arrays import Array
from tnmlip.crystals.crystal import COARSE, MOST_STEPS, Crystal, NoSenseError, NotRelaxedError, repeats_for
from tnmlip.data import frame_from_atoms, neighbour_list

_SUPERCELL = 12.0  # Å
_MOST_SITES, _MOST_HOLES = 4, 3
_ROUGH = 0.03  # eV/Å: enough to rank the sites, and for a barrier to a meV
_HEALED = 0.02  # eV: what a relaxation may leave above the perfect crystal
_SQUEEZED, _PUSHES = 0.85, 8  # the first is of a bond: about as near as an interstitial's neighbours end up
_DUMBBELLS = np.tril(np.ones((3, 3)))
_IMAGES = 4
"""Between the ends of a hop. An even number puts none in the middle, which may be a dip between two barriers."""


def vacancies(crystal: Crystal) -> dict[str, float]:
    """E(N − 1) − (N − 1) / N · E(N) in eV, at the lowest of its sites."""
    if len(set(crystal.primitive.numbers)) > 1:
        raise NoSenseError("in a compound it depends on where the atom goes; the Frenkel pair does not")
    return _by_element(
        crystal, "the {} vacancy", lambda each: (crystal.excess(each.vacancy[1]), each.vacancy[1])
    )


def migration(crystal: Crystal) -> dict[str, float]:
    """The barrier in eV for the nearest atom of the same element to hop into a vacancy."""
    crystal.refuse_large()
    return _by_element(crystal, "the hop of the {} vacancy", _Defects.hop)


def interstitials(crystal: Crystal) -> dict[str, float]:
    """E(N + 1) − (N + 1) / N · E(N) in eV, at the lowest of the widest holes and of three dumbbells."""
    crystal.refuse_large()
    return _by_element(
        crystal, "the {} interstitial", lambda each: (crystal.excess(each.interstitial), each.interstitial)
    )


def frenkel(crystal: Crystal) -> dict[str, float]:
    """In eV: that interstitial, and a vacancy as far from it as the cell allows."""
    crystal.refuse_large()
    return _by_element(crystal, "the {} Frenkel pair", _Defects.pair)


def _by_element(
    crystal: Crystal, subject: str, measure: Callable[["_Defects"], tuple[float, Atoms]]
) -> dict[str, float]:
    """`measure` gives an energy, and the structure that it rests on."""
    found = {}
    for symbol in dict.fromkeys(map(str, crystal.conventional.symbols)):
        with crystal.studying(subject.format(symbol)) as visited:
            found[symbol], decisive = measure(crystal.kept.setdefault(symbol, _Defects(crystal, symbol)))
            visited[:] = [decisive]
    return found


class _Defects:
    """Of one element. Each is relaxed once, whichever property asks first."""

    def __init__(self, crystal: Crystal, symbol: str) -> None:
        cell, self._crystal = crystal.conventional, crystal
        self._whole = cell.repeat(repeats_for(cell, _SUPERCELL))
        self._own = np.flatnonzero(self._whole.symbols == symbol)
        self._sites = np.intersect1d(crystal.symmetry.equivalent_atoms, self._own)[:_MOST_SITES]

    @cached_property
    def vacancy(self) -> tuple[int, Atoms]:
        """Its site, and its cell."""
        cells = {site: self._crystal.relaxed(_without(self._whole, site), COARSE) for site in self._sites}
        return min(cells.items(), key=lambda each: self._crystal.excess(each[1]))

    @cached_property
    def interstitial(self) -> Atoms:
        """The added atom is the last."""
        rough = (
            self._crystal.relaxed(each, _ROUGH)
            for each in crowded(self._whole, self._crystal.conventional, self._sites[0])
        )
        return self._crystal.relaxed(min(rough, key=self._crystal.excess), COARSE)

    def hop(self) -> tuple[float, Atoms]:
        """By a nudged elastic band with a climbing image, from the lower of its ends."""
        site, start = self.vacancy
        end, (mover, step, bow) = _without(self._whole, site), hop_into(self._whole, site)
        end.positions[mover] += step
        images = [start, *(start.copy() for _ in range(_IMAGES)), self._crystal.relaxed(end, COARSE)]
        for image, share in zip(images[1:-1], np.linspace(0, 1, _IMAGES + 2)[1:-1], strict=True):
            image.positions += share * (images[-1].positions - start.positions)
            image.positions[mover] += np.sin(np.pi * share) * bow
            image.calc = self._crystal.calculator()
        band: Any = NEB(images, k=1.0, climb=True, method="improvedtangent")
        if not FIRE(band, logfile=None).run(_ROUGH, MOST_STEPS):
            raise NotRelaxedError(f"its path does not settle within {MOST_STEPS} steps")
        energies = list(map(self._crystal.excess, images))
        return max(energies) - min(energies[0], energies[-1]), images[np.argmax(energies)]

    def pair(self) -> tuple[float, Atoms]:
        """In one cell, which stays neutral, so that DFT gives the two their charges."""
        filled = self.interstitial
        sites = self._own[np.isin(self._kinds[self._own], self._kinds[self.vacancy[0]])]
        site = sites[
            find_mic(self._whole.positions[sites] - filled.positions[-1], self._whole.cell)[1]
            .round(3)
            .argmax()
        ]
        pair = filled[:-1]
        pair.positions[site] = filled.positions[-1]  # so the atom keeps its moment and its charge
        pair = self._crystal.relaxed(pair, COARSE)
        if abs(energy := self._crystal.excess(pair)) < _HEALED:
            raise NoSenseError("its two halves recombine by themselves")
        return energy, pair

    @property
    def _kinds(self) -> Array:
        """The same number for sites that are alike."""
        return np.resize(self._crystal.symmetry.equivalent_atoms, len(self._whole))


def hop_into(whole: Atoms, site: int) -> tuple[int, Array, Array]:
    """Once that site is empty: the index of the nearest atom of its element, its way there, and how far that swerves.

    It swerves a little, so that no symmetry holds it, or around an atom in its way.
    """
    others = np.setdiff1d(np.flatnonzero(whole.numbers == whole.numbers[site]), site)
    steps, lengths = find_mic(whole.positions[site] - whole.positions[others], whole.cell)
    mover, step = others[nearest := lengths.round(3).argmin()], steps[nearest]
    bows = np.cross(np.random.default_rng(0).normal(size=(100, 3)), step)
    bows *= (np.linspace(0.02, 0.4, len(bows)) * np.linalg.norm(step) / np.linalg.norm(bows, axis=1))[:, None]
    around = np.delete(whole.positions, [site, mover], axis=0) - whole.positions[mover] - step / 2
    room = KDTree(find_mic(around, whole.cell)[0]).query(bows)[0]
    return mover - (mover > site), step, bows[np.argmax(room - np.linalg.norm(bows, axis=1) / 2)]


def crowded(whole: Atoms, unit: Atoms, site: int) -> Iterator[Atoms]:
    """A supercell of `unit` with one more atom like that one, at each place that is tried. It is the last."""
    bond = np.sort(find_mic(whole.positions - whole.positions[site], whole.cell)[1])[1]
    for hole in _holes(unit):
        (atoms := whole + whole[[site]]).positions[-1] = hole
        yield eased(atoms, _SQUEEZED * bond)
    for axis in _DUMBBELLS @ unit.cell.array:
        atoms = whole + whole[[site]]
        atoms.positions[[site, -1]] += np.outer([-0.5, 0.5], _SQUEEZED * bond * axis / np.linalg.norm(axis))
        yield eased(atoms, _SQUEEZED * bond)


def _without(atoms: Atoms, index: int) -> Atoms:
    return atoms[np.arange(len(atoms)) != index]


def _holes(cell: Atoms) -> Array:
    """The middles of the widest holes of different sizes, which are corners of the atoms' Voronoi cells."""
    margin = repeats_for(cell, _SUPERCELL / 2)
    points = cell.repeat(2 * margin + 1).get_positions(wrap=True) - margin @ cell.cell
    corners = Voronoi(points).vertices
    corners = corners[(np.abs(cell.cell.scaled_positions(corners) - 0.5) < 0.51).all(axis=1)]
    room = KDTree(points).query(corners)[0]
    return corners[np.unique(-room.round(1), return_index=True)[1][:_MOST_HOLES]]


def eased(atoms: Atoms, least: float) -> Atoms:
    """With pairs pushed apart to about that distance, or a model would be judged on an absurd start."""
    for _ in range(_PUSHES):
        centre, _, _, vectors = neighbour_list(frame_from_atoms(atoms), least)
        np.add.at(
            atoms.positions, centre, vectors * (1 - least / np.linalg.norm(vectors, axis=1))[:, None] / 4
        )
    return atoms
