"""Predictions along a trajectory, with one neighbour list for many steps."""

from collections.abc import Callable

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data import Frame
from tnmlip.data.neighbours import Pairs, neighbour_list
from tnmlip.engine.codegen.memory import aligned_empty
from tnmlip.engine.engine import Engine, compiled
from tnmlip.engine.kernels.move import Motion, trace_move
from tnmlip.engine.layout import Layout
from tnmlip.engine.results import Prediction
from tnmlip.threads import map_quickly

_ATOMS_FOR_A_THREAD = 256


class Follower:
    """Lists the neighbours within cutoff + skin, and lists them anew only when a pair may have been missed.

    Args:
        types_of: A frame's species indices.
        check: Called at every step with the frame, its types and its pairs within the cutoff.
    """

    def __init__(
        self,
        engine: Engine,
        parameters: Array,
        types_of: Callable[[Frame], Indices],
        check: Callable[[Frame, Indices, Pairs], None] | None,
        skin: float,
        threads: int,
    ) -> None:
        self._engine, self._parameters, self._types_of, self._check = engine, parameters, types_of, check
        self._cutoff, self._skin, self._threads = engine.description.cutoff, skin, threads
        self._listed: Frame | None = None

    def __call__(self, frame: Frame) -> Prediction:
        prediction = self._predict(frame) if self._covers(frame) else None
        if prediction is None or not np.isfinite(
            prediction.forces.sum()
        ):  # a new list names coincident atoms
            self._list_neighbours(frame)
            prediction = self._predict(frame)
        return prediction

    def _covers(self, frame: Frame) -> bool:
        """An unlisted pair was at least cutoff + skin long. Strain and motion must not have taken off the skin."""
        listed = self._listed
        if listed is None or frame.pbc != listed.pbc or not np.array_equal(frame.numbers, listed.numbers):
            return False
        moves, stretch = frame.positions - listed.positions, 1.0
        if not np.array_equal(frame.cell, listed.cell):
            if not np.isfinite(frame.cell).all():
                return False
            periodic = list(frame.pbc)
            strain = np.linalg.pinv(listed.cell[periodic]) @ (frame.cell - listed.cell)[periodic]
            moves, stretch = moves - listed.positions @ strain, np.linalg.svdvals(np.eye(3) + strain)[-1]
        farthest = np.sqrt(np.einsum("ij,ij->i", moves, moves).max())
        return bool(stretch * (self._cutoff + self._skin) - 2 * farthest >= self._cutoff)

    def _list_neighbours(self, frame: Frame) -> None:
        self._listed = None
        self._types, pairs = self._types_of(frame), neighbour_list(frame, self._cutoff + self._skin)
        self._pairs = pairs if self._check else None
        layout = self._engine.layout([self._types], [pairs])
        self._images = aligned_empty(layout.slot_count, 4, layout.width)
        self._images[...] = 0.0
        layout.fill(self._images, [*pairs.shift.T, 1.0])
        self._parts = layout.split(min(self._threads, 1 + len(frame) // (2 * _ATOMS_FOR_A_THREAD)))
        self._listed = Frame(frame.numbers.copy(), frame.positions.copy(), frame.cell.copy(), frame.pbc)

    def _predict(self, frame: Frame) -> Prediction:
        if self._check and self._pairs:
            centre, neighbour, shift, _ = self._pairs
            vector = frame.positions[neighbour] - frame.positions[centre] + shift @ frame.cell
            inside = np.einsum("ij,ij->i", vector, vector) < self._cutoff**2
            self._check(
                frame, self._types, Pairs(*(part[inside] for part in (centre, neighbour, shift, vector)))
            )
        motion = Motion.pack(
            positions=frame.positions, cell=frame.cell, cutoff=[self._cutoff], images=self._images
        )
        move = compiled(trace_move, self._engine.width)

        def predict_part(part: Layout) -> Prediction:
            move(part.blocks, motion)
            return self._engine.predict(self._parameters, part)

        total, *others = map_quickly(predict_part, self._parts, len(self._parts))
        for other in others:
            for whole, share in zip(total, other, strict=True):
                whole += share  # type: ignore[operator]
        return total
