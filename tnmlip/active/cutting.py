"""Small periodic cells around single atoms of a frame that is too large for DFT."""

from collections.abc import Iterator

import numpy as np
from ase.data import covalent_radii
from scipy.spatial import KDTree

from tnmlip.arrays import Array, Indices
from tnmlip.data import Frame

_CHOICE = np.arange(0, 4, 0.05)  # Å that an edge may grow by, to suit a crystal's period


def cut_cells(frame: Frame, atoms: Indices, cutoff: float, closest: Array) -> Iterator[Frame]:
    """For each of those atoms in turn, unless one before it is within the cutoff, a cell in which it comes first.

    It keeps its whole neighbourhood, and no close pair is made across the cell's faces.

    Args:
        closest: For two atomic numbers, their least distance across the faces. Where it is 0, the least inside serves.
    """
    covered = np.zeros(len(frame), dtype=bool)
    for atom in atoms:
        if not covered[atom]:
            owners, vectors = _around(frame, int(atom), cutoff)
            covered[owners[np.linalg.norm(vectors, axis=1) < cutoff]] = True
            yield _cell(
                frame.numbers[owners], vectors, cutoff, closest, f"{frame.origin}, around atom {atom + 1}"
            )


def _around(frame: Frame, atom: int, cutoff: float) -> tuple[Indices, Array]:
    """The atoms and images in a generous cube about that atom, which is the first, and the vectors to them."""
    reach, periodic = 2 * cutoff + _CHOICE[-1], np.array(frame.pbc)
    vectors, cell = frame.positions - frame.positions[atom], frame.cell[periodic]
    inverse = np.linalg.pinv(cell)
    vectors -= np.rint(vectors @ inverse) @ cell
    counts = np.floor(reach * np.abs(inverse).sum(axis=0) + 0.5).astype(int)
    owners, found = [], []
    for shift in np.ndindex(*(2 * counts + 1)):
        moved = vectors + (np.array(shift) - counts) @ cell
        owners.append(np.flatnonzero(np.abs(moved).max(axis=1) < reach))
        found.append(moved[owners[-1]])
    order = np.argsort(np.abs(np.vstack(found)).max(axis=1), kind="stable")
    return np.concatenate(owners)[order], np.vstack(found)[order]


def _cell(numbers: Indices, vectors: Array, cutoff: float, closest: Array, origin: str) -> Frame:
    inner = np.abs(vectors).max(axis=1) < 1.5 * cutoff
    elements, kinds = np.unique(numbers, return_inverse=True)
    least = _least_distances(elements, kinds[inner], vectors[inner], closest)
    margin = least.max()
    edges = np.array([_edge(vectors, axis, 2 * cutoff + margin) for axis in range(3)])
    # From the centre outwards, and a little past the faces, so that a layer on a face is neither doubled nor lost.
    depths = (np.abs(vectors) - edges / 2).max(axis=1)
    depths[np.linalg.norm(vectors, axis=1) < cutoff] = -np.inf
    kept = list[int]()
    for index in np.argsort(depths, kind="stable")[: np.sum(depths < margin / 2)]:
        gaps = vectors[kept] - vectors[index]
        shifts = np.rint(gaps / edges)
        too_close = np.linalg.norm(gaps - shifts * edges, axis=1) < least[kinds[index], kinds[kept]]
        if not (too_close & shifts.any(axis=1)).any():
            kept.append(int(index))
    return Frame(
        numbers[kept], (vectors[kept] + edges / 2) % edges, np.diag(edges), (True,) * 3, origin=origin
    )


def _least_distances(elements: Indices, kinds: Indices, vectors: Array, closest: Array) -> Array:
    """By kind. Elements that are no neighbours here may come as close as a long bond."""
    least = 1.3 * np.add.outer(*[covalent_radii[elements]] * 2)
    first, second = KDTree(vectors).query_pairs(least.max(), output_type="ndarray").T
    np.minimum.at(
        least, (kinds[first], kinds[second]), np.linalg.norm(vectors[first] - vectors[second], axis=1)
    )
    given = closest[np.ix_(elements, elements)]
    return np.where(given > 0, given, np.minimum(least, least.T))


def _edge(vectors: Array, axis: int, shortest: float) -> float:
    """The length by which the atoms at one face are best carried onto those at the other, or else a short one."""
    tree, lengths = KDTree(vectors), shortest + _CHOICE
    face = vectors[(np.abs(vectors).max(axis=1) < shortest / 2 + 1) & (vectors[:, axis] < 2 - shortest / 2)]
    if not len(face):
        return shortest
    misses = np.array([tree.query(face + length * np.eye(3)[axis])[0].mean() for length in lengths])
    return float(lengths[np.argmin(misses + _CHOICE / 20)])
