"""Small periodic cells around single atoms of a frame that is too large for DFT."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations, islice

import numpy as np
from ase.data import covalent_radii
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

from tnmlip.arrays import Array, Indices
from tnmlip.data import Dataset, Frame, neighbour_list
from tnmlip.data.species import is_non_metal
from tnmlip.errors import InputError
from tnmlip.logs import now_and_then
from tnmlip.model import Model

logger = logging.getLogger(__name__)

CUT_ATOMS, MOST_ATOMS = 64, 130
"""In a cut cell: by default, and at most. A frame of no more than the second stays whole."""
_BOND = 1.2  # times the sum of two covalent radii
_CLASH = 0.85  # of the shortest distance of their kind nearby: atoms that are closer across a face clash
_GROWTHS = np.array([1, 1.5, 2, 3])
"""Of a cell, in turn, until its formula takes few atoms away."""
_EDGES = 24  # that are tried in all their triples
_RIM_MOVE, _RIM_STEPS = 0.5, 15  # Å along an axis


def error_bars(model: Model, frames: Dataset, threads: int | None) -> list[Array]:
    """Of each atom's force, with signs of life."""
    shown = now_and_then(logger, "looked at %d of %d frames", frames, len(frames))
    return [each.forces for each in model.each_error_bar(shown, threads)]


def most_doubtful(
    model: Model, frames: Dataset, doubts: Sequence[Array], least: float, atoms: int, most: int, in_all: int
) -> Dataset:
    """At most so many cells from each frame, and in all. The frames take turns, the most doubtful first."""
    order = np.argsort([-each.max() for each in doubts], kind="stable")
    sources = [islice(cut_cells(model, frames[each], doubts[each], least, atoms), most) for each in order]
    cells = islice(in_turns(sources), in_all)
    return Dataset(now_and_then(logger, "cut %d of at most %d cells", cells, in_all), model.species)


def in_turns(given: Iterable[Iterator[Frame]]) -> Iterator[Frame]:
    sources = list(given)
    while sources:
        if (cell := next(source := sources.pop(0), None)) is not None:
            sources.append(source)
            yield cell


def cut_cells(
    model: Model | None, frame: Frame, doubts: Array, least: float = -np.inf, atoms: int = CUT_ATOMS
) -> Iterator[Frame]:
    """Cells around the atoms whose `doubts` are above `least`, the most doubtful first. That atom comes first in each.

    An atom within the core of an earlier cell gets none. A small frame is given once, as it is.
    """
    if not (isinstance(atoms, int | np.integer) and 2 <= atoms <= MOST_ATOMS):
        raise InputError(f"a cut cell cannot have {atoms!r} atoms; ask for 2 to {MOST_ATOMS}")
    is_open, cutter = doubts > least, _Cutter(frame, atoms)
    if len(frame) <= MOST_ATOMS:
        yield from [frame.unlabelled()] * bool(is_open.any())
        return
    for atom in np.argsort(-doubts, kind="stable").tolist():
        if is_open[atom]:
            cell, owners, is_core = cutter.cell(atom)
            is_open[owners[is_core]] = False
            yield _with_rim_relaxed(model, cell, ~is_core) if model else cell


class _Cutter:
    """It cuts between *units*: small molecules and molecular ions, and else single atoms."""

    def __init__(self, frame: Frame, atoms: int) -> None:
        self._frame, self._atoms = frame, atoms

    def cell(self, atom: int) -> tuple[Frame, Indices, np.ndarray]:
        """Also which of the frame's atoms it has, and whether each lies in its core."""
        frame, (units, _) = self._frame, self._units
        owners, vectors, groups = self._around(atom)
        for atoms in np.unique(np.minimum(self._atoms * _GROWTHS, MOST_ATOMS - 10).astype(int)):
            side = 2 * np.sort(np.abs(vectors).max(axis=1))[atoms]
            edges = _edges(frame.numbers[owners], vectors, side, atoms)
            full = self._filled(frame.numbers[owners], vectors, groups, edges)
            kept = _in_proportion(full, self._kinds[units[owners[[each[0] for each in full]]]], self._shares)
            if len(kept) > _CLASH * len(full):
                break
        chosen = np.concatenate(kept)
        chosen = chosen[np.argsort(np.linalg.norm(vectors[chosen], axis=1), kind="stable")]
        owners, vectors = owners[chosen], vectors[chosen]
        cell = Frame(
            frame.numbers[owners],
            vectors + edges.sum(axis=0) / 2,
            edges,
            (True,) * 3,
            origin=f"{frame.origin}, around atom {atom + 1}",
            initial={name: values[owners] for name, values in frame.initial.items()},
        )
        return cell, owners, np.linalg.norm(vectors, axis=1) < 0.37 * np.cbrt(cell.volume)

    @cached_property
    def _units(self) -> tuple[Indices, Array]:
        """Each atom's unit, and its place with every unit in one piece. A network is no unit."""
        frame, radii = self._frame, covalent_radii[self._frame.numbers] * is_non_metal(self._frame.numbers)
        first, second, _, vectors = neighbour_list(frame, max(2 * _BOND * radii.max(), 0.1))
        is_bond = np.linalg.norm(vectors, axis=1) < _BOND * (radii[first] + radii[second])
        is_bond &= radii[first] * radii[second] > 0
        first, second, vectors = first[is_bond], second[is_bond], vectors[is_bond]
        graph = coo_array((np.ones(len(first)), (first, second)), shape=(len(frame),) * 2).tocsr()
        units = connected_components(graph, directed=False)[1]
        is_loose = np.bincount(units)[units] > self._atoms / 2
        _, roots, units, sizes = np.unique(
            np.where(is_loose, -1 - np.arange(len(frame)), units), True, True, True
        )
        positions = frame.positions.copy()
        steps = dict(zip(zip(first, second, strict=True), vectors, strict=True))
        for root in roots[sizes > 1]:
            order, parents = breadth_first_order(graph, root)
            for each in order[1:]:
                positions[each] = positions[parents[each]] + steps[parents[each], each]
        return units, positions

    @cached_property
    def _kinds(self) -> Indices:
        """The same number for units of one formula."""
        units, elements = self._units[0], np.unique(self._frame.numbers, return_inverse=True)[1]
        formulas = np.zeros((units.max() + 1, elements.max() + 1), dtype=int)
        np.add.at(formulas, (units, elements), 1)
        return np.unique(formulas, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def _shares(self) -> Array | None:
        """Of each kind among the units, in a compound. A metal may have any composition."""
        return (
            np.bincount(self._kinds) / len(self._kinds) if is_non_metal(self._frame.numbers).any() else None
        )

    def _around(self, atom: int) -> tuple[Indices, Array, Indices]:
        """The nearest atoms and images, that atom first: their indices, the vectors to them, and their units."""
        units, positions = self._units
        cell, vectors = self._frame.cell[np.array(self._frame.pbc)], positions - positions[atom]
        inverse, leaders = np.linalg.pinv(cell), np.unique(units, return_index=True)[1][units]
        vectors -= np.rint(vectors[leaders] @ inverse) @ cell
        count = min(12 * max(self._atoms, CUT_ATOMS), len(vectors) * 3 ** len(cell))
        near = np.arange(len(vectors))
        if len(vectors) > 8 * count:  # farther ones cannot be among the nearest, nor can their images
            near = np.argpartition(np.linalg.norm(vectors[leaders], axis=1), 2 * count)[: 2 * count]
        shifts = (np.array([*np.ndindex(*[3] * len(cell))]) - 1) @ cell
        owners, images = np.tile(near, len(shifts)), np.repeat(np.arange(len(shifts)), len(near))
        distances = np.linalg.norm(vectors[leaders[owners]] + shifts[images], axis=1)
        inside = np.flatnonzero(distances < np.partition(distances, count - 1)[count - 1])
        found = vectors[owners[inside]] + shifts[images[inside]]
        order = np.argsort(np.linalg.norm(found, axis=1), kind="stable")
        groups = (units[owners[inside]] * len(shifts) + images[inside])[order]
        return owners[inside][order], found[order], np.unique(groups, return_inverse=True)[1]

    def _filled(self, numbers: Indices, vectors: Array, groups: Indices, edges: Array) -> list[Indices]:
        """The atoms of each unit, from the centre outwards and a little past the faces, so that a layer on a face is
        neither doubled nor lost. One that would clash with another across a face is left out.
        """
        inverse, (kinds, least) = np.linalg.inv(edges), _least_distances(numbers, vectors)
        depths = np.bincount(groups, np.abs(vectors @ inverse).max(axis=1)) / np.bincount(groups)
        depths[groups[0]], kept, taken = 0.0, list[Indices](), np.zeros(0, dtype=int)
        for group in np.argsort(depths, kind="stable")[: np.sum(depths < 0.56)]:
            own = np.flatnonzero(groups == group)
            gaps = vectors[taken] - vectors[own, None]
            shifts = np.rint(gaps @ inverse)
            clashes = np.linalg.norm(gaps - shifts @ edges, axis=2) < least[kinds[own, None], kinds[taken]]
            if not (clashes & shifts.any(axis=2)).any() and len(taken) + len(own) <= MOST_ATOMS:
                kept, taken = [*kept, own], np.r_[taken, own]
        return kept


def _least_distances(numbers: Indices, vectors: Array) -> tuple[Indices, Array]:
    """Each atom's kind, and by kind what is no clash. Most atoms have their nearest of a kind farther off than that."""
    kinds = np.unique(numbers, return_inverse=True)[1]
    own = [vectors[kinds == kind] for kind in range(kinds.max() + 1)]
    nearest = [[KDTree(b).query(a, k=[1 + (a is b)])[0] for b in own] for a in own]
    typical = np.array([[np.quantile(each, 0.1, method="lower") for each in row] for row in nearest])
    return kinds, _CLASH * np.minimum(np.minimum(typical, typical.T), 3.0)


def _edges(numbers: Indices, vectors: Array, side: float, atoms: int) -> Array:
    """Of a cell of about that many atoms, near a cube, whose faces match as well as may be: a crystal's own periods."""
    tree, lengths = KDTree(vectors), np.linalg.norm(vectors, axis=1)
    tried = vectors[(numbers == numbers[0]) & (np.abs(lengths / side - 1.05) < 0.3)][: 20 * _EDGES]
    tried = np.vstack([side * np.eye(3), tried])
    faces = tree.query(-tried / 2, k=12)[1]
    for _ in range(2):  # the first pass averages the centre's own displacement out
        gaps, twins = tree.query(vectors[faces] + tried[:, None])
        is_twin = (gaps < 1.0) & (numbers[twins] == numbers[faces])
        moves = (vectors[twins] - vectors[faces] - tried[:, None]) * is_twin[..., None]
        tried = tried + moves.sum(axis=1) / np.maximum(is_twin.sum(axis=1), 1)[:, None]
    misses = np.where(is_twin, gaps, 1.0).mean(axis=1)
    best = np.union1d(
        range(3), np.argsort(misses + np.abs(np.linalg.norm(tried, axis=1) / side - 1))[:_EDGES]
    )
    triples = np.array([*combinations(best, 3)])
    cells = tried[triples]
    volumes = np.abs(np.linalg.det(cells))
    skews = 1 - volumes / np.linalg.norm(cells, axis=2).prod(axis=1)
    cells, triples, skews = (each[skews < 0.3] for each in (cells, triples, skews))
    near = vectors[: 4 * atoms] @ np.linalg.inv(cells)
    counts = np.clip(0.5 - (np.abs(near) - 0.5) * 5, 0, 1).prod(axis=2).sum(axis=1)  # one on a face is a half
    costs = misses[triples].sum(axis=1) + skews + np.abs(np.log(counts / atoms)) + 9 * (counts > MOST_ATOMS)
    edges = cells[costs.argmin()]
    return edges * np.sign(np.linalg.det(edges))


def _in_proportion(units: list[Indices], kinds: Indices, shares: Array | None) -> list[Indices]:
    """Without the outermost units of the kinds that are in excess. The first stays."""
    if shares is None:
        return units
    have, totals = np.bincount(kinds, minlength=len(shares)), np.arange(len(units), 0, -1)
    ideal = totals[:, None] * shares
    wanted = np.minimum(np.maximum(np.rint(ideal), np.arange(len(shares)) == kinds[0]), have)
    best = wanted[np.argmin(np.abs(wanted - ideal).sum(axis=1) + (1 - totals / len(units)) / 2)]
    ranks = [np.sum(kinds[:place] == kind) for place, kind in enumerate(kinds)]
    return [unit for unit, kind, rank in zip(units, kinds, ranks, strict=True) if rank < best[kind]]


def _with_rim_relaxed(model: Model, cell: Frame, is_rim: np.ndarray) -> Frame:
    """A few short steps, unless they lead into a hole."""
    predict, start = model.potential.predictor(model.arrays, min(1.0, model.cutoff), 1), cell.positions

    def moved(moves: Array) -> Frame:
        (positions := start.copy())[is_rim] += moves.reshape(-1, 3)
        return replace(cell, positions=positions)

    def energy(moves: Array) -> tuple[float, Array]:
        found = predict(moved(moves))
        return found.energies[0], -found.forces[is_rim].ravel()

    def closest(frame: Frame) -> float:
        first, second, _, vectors = neighbour_list(frame, 3.0)
        radii = covalent_radii[frame.numbers]
        return float(np.min(np.linalg.norm(vectors, axis=1) / (radii[first] + radii[second]), initial=1.0))

    if not (size := 3 * is_rim.sum()):
        return cell
    try:
        bounds, options = [(-_RIM_MOVE, _RIM_MOVE)] * size, {"maxiter": _RIM_STEPS}
        relaxed = moved(minimize(energy, np.zeros(size), jac=True, bounds=bounds, options=options).x)
    except InputError:  # the model refuses the structure
        return cell
    return relaxed if closest(relaxed) > _CLASH * closest(cell) else cell
