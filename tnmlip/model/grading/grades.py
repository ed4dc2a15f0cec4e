"""Extrapolation grades, by D-optimality."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tnmlip.arrays import Array, Indices
from tnmlip.data import Frame, Source, read
from tnmlip.errors import InputError
from tnmlip.memory import memory_limit
from tnmlip.model.grading.maxvol import Rows, maxvol
from tnmlip.model.grading.tangent import Tangent
from tnmlip.model.parameters import Parametrised
from tnmlip.threads import map_in_order, thread_count

_RANGE = 1e-8  # singular values below this share of the largest count as null
_PIECE_ATOMS = 2000
NEW = 1.01
"""Above this grade a frame has something that the training data lacks."""


class Grades:
    """As `ActiveSet`.

    Attributes:
        frames: The index in `train` of each active atom's frame. There is one for each direction that the
            training data can tell apart.
        places: Each active atom's frame and its index there, in the order of the coefficients.
    """

    def __init__(self, model: Parametrised, train: Source, *, threads: int | None = None) -> None:
        self.model = model
        self._threads, self._tangent = thread_count(threads), checked_tangent(model, "site_gradients")
        data = read(train, model.species)
        batches, starts = list(self._batches(data)), np.cumsum([0, *map(len, data)])
        triangle = np.empty((0, self._tangent.dimension))
        with one_blas_thread():
            for piece in self._pieces(batches):  # QR, since JᵀJ would lose half of the digits
                if not np.isfinite(piece.values).all():
                    raise InputError("the model's derivatives on the training data are not finite")
                triangle = np.asarray(np.linalg.qr(np.vstack([triangle, piece.values]), mode="r"))
            scales = self._tangent.scales(np.sum(triangle**2, axis=0))
            _, values, directions = np.linalg.svd(triangle * scales)
            rank, directions = int(np.sum(values > _RANGE * values[0])), directions.T * scales[:, None]
            whitening = directions[:, :rank] / values[:rank]
            active = maxvol(lambda: self._pieces(batches, whitening), rank)
            self._coefficients = np.linalg.solve(active.values.T, whitening.T).T
        # No training atom has more than the cut's singular value outside the range.
        self._outside = directions[:, rank:] / (_RANGE * values[0])
        frames = np.searchsorted(starts, active.owners, side="right") - 1
        self.places: list[tuple[int, int]] = list(
            zip(frames.tolist(), (active.owners - starts[frames]).tolist(), strict=True)
        )
        self.frames: Indices = np.sort(frames)

    def __len__(self) -> int:
        return len(self.frames)

    def grade(self, data: Source) -> Array:
        """Each frame's grade, which is the largest of its atoms'."""
        return np.array([grades.max() for grades in self.site_grades(data)])

    def site_grades(self, data: Source) -> list[Array]:
        """For each frame, the grades of its atoms."""
        frames = read(data, self.model.species)
        with one_blas_thread():
            grades = np.concatenate([self._grades(piece) for piece in self._pieces(self._batches(frames))])
        return np.split(grades, np.cumsum([len(frame) for frame in frames])[:-1])

    def matrices(self, columns: Indices) -> tuple[Array, Array]:
        """Times these, a gradient by those parameters gives its coefficients, and its part outside the data's range."""
        projected = self._tangent.project(columns, np.eye(len(columns)))
        return projected @ self._coefficients, projected @ self._outside

    def _frame_grades(self, frame: Frame) -> Array:
        return self._grades(next(self._pieces(self._batches([frame]))))

    @np.errstate(over="ignore", invalid="ignore")
    def _grades(self, piece: Rows) -> Array:
        """What lies outside the training data's range, such as an unseen pair of elements, counts too."""
        inside = np.abs(piece.values @ self._coefficients).max(axis=1)
        outside = np.linalg.norm(piece.values @ self._outside, axis=1)
        return np.nan_to_num(np.maximum(inside, outside), nan=np.inf, posinf=np.inf)

    def _batches(self, frames: Sequence[Frame]) -> Iterator[tuple[Any, Indices]]:
        """Prepared frames, and the number of each of their atoms among all."""
        sizes = np.array([len(frame) for frame in frames])
        for part in np.split(
            np.arange(len(sizes)), np.flatnonzero(np.diff(np.cumsum(sizes) // _PIECE_ATOMS)) + 1
        ):
            yield (
                self.model.potential.prepare([frames[index] for index in part]),
                sizes[: part[0]].sum() + np.arange(sizes[part].sum()),
            )

    def _pieces(self, batches: Any, whitening: Array | None = None) -> Iterator[Rows]:
        def piece(batch: tuple[Any, Indices]) -> Rows:
            rows = self._tangent.project(*self.model.potential.site_gradients(self.model.arrays, batch[0]))
            return Rows(rows if whitening is None else rows @ whitening, batch[1])

        return map_in_order(piece, batches, self._threads)


def checked_tangent(model: Parametrised, method: str) -> Tangent:
    """The model's tangent space, unless its adapter lacks that method or matrices over it would not fit."""
    if not model.potential.provides(method):
        raise InputError(f"the adapter of {model.potential.name} has no `{method}`, which this needs")
    if (needed := 8 * 8 * model.counts.total**2) > memory_limit():
        raise InputError(
            f"a model of {model.counts.total} parameters needs {needed / 1e9:.0f} GB for this; compress or prune it"
        )
    return Tangent(model)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Our own threads do the sharing, and a choice between rows then repeats exactly."""
    return threadpool_limits(1, user_api="blas")
