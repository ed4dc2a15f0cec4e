"""Neighbour lists for any cell."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from vesin import NeighborList

from tnmlip import limits
from tnmlip.arrays import Array
from tnmlip.data.checks import check_geometry
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError

_CHEAP_SEARCH = 2_000_000
"""Candidate pairs that cost so little that the search may run before its result is known to be sane."""

_MANY_IMAGES = 1_000
"""Periodic images beyond which it pays to look for shorter lattice vectors."""


class Pairs(NamedTuple):
    """Every ordered pair within the cutoff, periodic images included, sorted by centre.

    Attributes:
        centre: Shape (pairs,).
        neighbour: Shape (pairs,).
        shift: The neighbour's image, in lattice vectors, shape (pairs, 3).
        vector: x_neighbour − x_centre + shift @ cell, shape (pairs, 3).
    """

    centre: NDArray[np.int32]
    neighbour: NDArray[np.int32]
    shift: NDArray[np.int32]
    vector: Array


def neighbour_list(frame: Frame, cutoff: float) -> Pairs:
    """The pairs closer than `cutoff`. The same frame always gives the same order.

    Raises:
        InputError: The cell is degenerate, two atoms coincide, or an atom has too many neighbours.
    """
    return search(frame, cutoff, refuse_coincident=True)


def search(frame: Frame, cutoff: float, *, refuse_coincident: bool) -> Pairs:
    """`neighbour_list`, which can also keep coincident atoms for a summary to report."""
    if not limits.MIN_DISTANCE <= cutoff <= limits.MAX_COORDINATE:
        raise InputError(f"the cutoff is {cutoff}; give a positive distance in Å, such as 5")
    check_geometry(frame)
    positions = np.asarray(frame.positions, dtype=float)
    box = _periodic_box(frame, cutoff)
    reduction = None
    if _image_count(box, cutoff) > _MANY_IMAGES:
        from ase.geometry import minkowski_reduce

        reduction = minkowski_reduce(box, frame.pbc)[1].astype(np.int32)
        box = reduction @ box
    if len(frame) ** 2 * _image_count(box, cutoff) > _CHEAP_SEARCH or reduction is not None:
        _probe_crowding(frame, box, cutoff)

    finder = NeighborList(cutoff=cutoff, full_list=True, sorted=True, n_threads=1)
    try:
        indices, shift, vector = finder.compute(positions, box, True, "PSD", copy=False)
        shift = shift.copy() if reduction is None else shift @ reduction
        pairs = Pairs(indices[:, 0].astype(np.int32), indices[:, 1].astype(np.int32), shift, vector.copy())
    except (RuntimeError, MemoryError) as error:
        raise InputError(
            f"{frame.origin}: the neighbour search failed ({error}); use a smaller cutoff"
        ) from error

    if len(pairs.centre) > limits.MAX_NEIGHBOURS and np.bincount(pairs.centre).max() > limits.MAX_NEIGHBOURS:
        raise _crowded(frame, cutoff)
    if refuse_coincident and len(pairs.centre):
        squares = np.einsum("ij,ij->i", pairs.vector, pairs.vector)
        closest = squares.argmin()
        if squares[closest] < limits.MIN_DISTANCE**2:
            raise _coincident(frame, int(pairs.centre[closest]), int(pairs.neighbour[closest]))
    return pairs


def _periodic_box(frame: Frame, cutoff: float) -> Array:
    """The cell, with each open direction replaced by a normal vector too long for any pair to cross."""
    box = np.array(frame.cell, dtype=float)
    if not all(frame.pbc):
        periodic = np.array(frame.pbc, dtype=bool)
        normals = np.linalg.svd(box[periodic])[2][periodic.sum() :] if periodic.any() else np.eye(3)
        lengths = np.ptp(frame.positions @ normals.T, axis=0) + 1.01 * cutoff
        box[~periodic] = lengths[:, None] * normals
    return box


def _reach(box: Array, cutoff: float) -> Array:
    """The cutoff over the box's height, for each lattice vector."""
    return cutoff * np.sqrt((np.linalg.inv(box) ** 2).sum(axis=0))


def _image_count(box: Array, cutoff: float) -> float:
    """How many copies of the box a search has to look through."""
    return float((2 * np.ceil(_reach(box, cutoff)) + 1).prod())


def _probe_crowding(frame: Frame, box: Array, cutoff: float) -> None:
    """Count the neighbours of one atom in the most crowded place, in linear time and memory.

    No other atom can have many times more, so a frame that passes is safe to search.
    """
    # In a reduced cell a good share of the images lie within the cutoff.
    if _image_count(box, cutoff) > 100 * limits.MAX_NEIGHBOURS:
        raise _crowded(frame, cutoff)
    reach = _reach(box, cutoff)
    fractions = frame.positions @ np.linalg.inv(box) % 1
    bins = np.clip(np.floor(2 / reach), 1, 2**20).astype(np.int64)
    keys = np.ravel_multi_index(tuple((fractions * bins).astype(np.int64).T), tuple(bins), mode="clip")
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    probe = int(firsts[counts.argmax()])

    offsets = (fractions - fractions[probe] + 0.5) % 1 - 0.5
    near = np.flatnonzero((np.abs(offsets) <= reach).all(axis=1))
    vectors = offsets[near] @ box
    twins = near[((vectors**2).sum(axis=1) < limits.MIN_DISTANCE**2) & (near != probe)]
    images = (
        np.array(list(product(*(range(-extent, extent + 1) for extent in (reach + 0.5).astype(int))))) @ box
    )
    neighbours = -1
    for some in np.array_split(vectors, 1 + len(vectors) * len(images) // _CHEAP_SEARCH):
        neighbours += int((((some[:, None] + images) ** 2).sum(axis=2) < cutoff**2).sum())
        if neighbours > limits.MAX_NEIGHBOURS:
            raise _coincident(frame, probe, int(twins[0])) if len(twins) else _crowded(frame, cutoff)


def _crowded(frame: Frame, cutoff: float) -> InputError:
    return InputError(
        f"{frame.origin}: an atom has more than the limit of {limits.MAX_NEIGHBOURS} neighbours within "
        f"{cutoff:g} Å; check that the cell, the positions and the cutoff are in Å"
    )


def _coincident(frame: Frame, first: int, second: int) -> InputError:
    first, second = sorted((first, second))
    return InputError(
        f"{frame.origin}: atoms {first + 1} and {second + 1} coincide "
        f"(closer than {limits.MIN_DISTANCE:g} Å, perhaps across the cell); remove one of them"
    )
