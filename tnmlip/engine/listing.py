"""A frame's neighbour lists as a simulation keeps them: periodic images are *points* like the atoms."""

import numpy as np

from tnmlip import limits
from tnmlip.arrays import Array, Indices
from tnmlip.data import Frame, neighbour_list
from tnmlip.data.neighbours import Bins, Pairs
from tnmlip.engine.codegen.memory import address_of
from tnmlip.engine.engine import compiled
from tnmlip.engine.kernels.search import Search, trace_search

_BATCH = 2**22  # candidates that are tested at once


class Listing:
    """The points within `reach` of each atom.

    Attributes:
        frame: A copy of the structure.
        owners: The atom of which each point is an image.
        centres: The points that are the atoms themselves, in the order of their bins.
        counts: The length of each point's list; only the centres have one.
        addresses: Where each point's list is.
    """

    def __init__(self, frame: Frame, reach: float) -> None:
        bins = Bins(frame, reach)
        if bins.candidates.max() > limits.MAX_NEIGHBOURS:
            neighbour_list(frame, reach)  # refuses a frame that is too crowded
        self.frame = Frame(frame.numbers.copy(), frame.positions.copy(), frame.cell.copy(), frame.pbc)
        self.owners = bins.atoms.astype(np.intp)
        self._shifts = bins.shifts
        self._offsets = bins.shifts @ frame.cell
        self.centres = bins.centres.astype(np.int32)
        self.counts = np.zeros(len(self.owners), np.int32)
        self.addresses = np.zeros(len(self.owners), np.int64)
        points, self._lists = np.ascontiguousarray(bins.points.T), []
        batch_of_centre = bins.candidates[self.owners[self.centres]].cumsum() // _BATCH
        for centres in np.split(self.centres, np.flatnonzero(np.diff(batch_of_centre)) + 1):
            atoms = self.owners[centres]
            counts, found = np.empty(len(centres), np.int32), np.empty(bins.candidates[atoms].sum(), np.int32)
            runs = {"starts": bins.run_starts[atoms], "lengths": bins.run_lengths[atoms]}
            given = {"points": points, "reach": [reach], "centre_count": len(centres), "centres": centres}
            compiled(trace_search)(Search.pack(**given, **runs, counts=counts, neighbours=found))
            self._lists.append(found := found[: counts.sum()].copy())
            self.counts[centres] = counts
            self.addresses[centres] = address_of(found) + found.itemsize * (counts.cumsum() - counts)

    def points(self, frame: Frame) -> Array:
        """Where they are for these positions and this cell."""
        offsets = self._offsets if _same(frame.cell, self.frame.cell) else self._shifts @ frame.cell
        return frame.positions.take(self.owners, axis=0) + offsets

    def pairs(self, frame: Frame, cutoff: float) -> Pairs:
        """What `neighbour_list` would give, in another order within each centre."""
        centre: Indices = self.centres.repeat(self.counts[self.centres])
        neighbour, points = np.concatenate(self._lists), self.points(frame)
        vector = points[neighbour] - points[centre]
        kept = np.flatnonzero(np.einsum("ij,ij->i", vector, vector) < cutoff**2)
        kept = kept[np.argsort(self.owners[centre[kept]], kind="stable")]
        centre, neighbour = centre[kept], neighbour[kept]
        whole = self.owners[centre], self.owners[neighbour], self._shifts[neighbour] - self._shifts[centre]
        first, second, shift = (part.astype(np.int32) for part in whole)
        return Pairs(first, second, shift, vector[kept])

    def covers(self, frame: Frame, cutoff: float, reach: float) -> bool:
        """An unlisted pair was at least `reach` long. Strain and motion must not have brought it to the cutoff."""
        listed = self.frame
        if frame.pbc != listed.pbc or not _same(frame.numbers, listed.numbers):
            return False
        moves, stretch = frame.positions - listed.positions, 1.0
        if not _same(frame.cell, listed.cell):
            if not np.isfinite(frame.cell).all():
                return False
            periodic = list(frame.pbc)
            strain = np.linalg.pinv(listed.cell[periodic]) @ (frame.cell - listed.cell)[periodic]
            moves, stretch = moves - listed.positions @ strain, np.linalg.svdvals(np.eye(3) + strain)[-1]
        farthest = np.sqrt(np.einsum("ij,ij->i", moves, moves).max())
        return bool(stretch * reach - 2 * farthest >= cutoff)


def _same(first: Array | Indices, second: Array | Indices) -> bool:
    """Bit for bit, which for short arrays is ten times as quick as `np.array_equal`."""
    return first.dtype == second.dtype and first.tobytes() == second.tobytes()
