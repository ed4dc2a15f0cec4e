"""Extrapolation grades, by D-optimality."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from tnmlip.active.cutting import CUT_ATOMS, most_doubtful
from tnmlip.active.maxvol import Rows, maxvol
from tnmlip.active.tangent import Tangent
from tnmlip.arrays import Array, Indices
from tnmlip.data import Dataset, Frame, Source, read
from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.memory import memory_limit
from tnmlip.model import Model, load
from tnmlip.threads import map_in_order, thread_count

if TYPE_CHECKING:
    from tnmlip.active.calculator import GradingCalculator

_RANGE = 1e-8  # singular values below this share of the largest count as null
_PIECE_ATOMS = 2000
NEW = 1.01
"""Above this grade a frame has something that the training data lacks."""


class ActiveSet:
    """The training atoms whose site-energy gradients span the most volume, and the grades that follow.

    An atom's grade is the largest coefficient of its gradient in theirs. Up to 1 the model interpolates; MLIP's
    users commonly collect structures from 2 on, and stop a run at 10.

    Args:
        model: A model or its file.
        train: The structures that it was fitted to. Labels are not needed.

    Attributes:
        frames: The index in `train` of each active atom's frame. There is one for each direction that the
            training data can tell apart.
        places: Each active atom's frame and its index there, in the order of the coefficients.
    """

    def __init__(self, model: Model | PathLike, train: Source, *, threads: int | None = None) -> None:
        self.model = model = model if isinstance(model, Model) else load(model)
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

    def cut(self, data: Source, *, most: int = 50, atoms: int = CUT_ATOMS, in_all: int = 1000) -> Dataset:
        """Small periodic cells, fit for DFT, around the atoms of `data` that extrapolate most. They have no labels.

        That atom comes first, and keeps its nearest neighbours. A frame of at most 130 atoms is taken whole.

        Args:
            most: At most this many cells from each frame, and `in_all` from all.
            atoms: About this many in a cell.
        """
        frames = read(data, self.model.species)
        return most_doubtful(self.model, frames, self.site_grades(frames), NEW, atoms, most, in_all)

    def matrices(self, columns: Indices) -> tuple[Array, Array]:
        """Times these, a gradient by those parameters gives its coefficients, and its part outside the data's range."""
        projected = self._tangent.project(columns, np.eye(len(columns)))
        return projected @ self._coefficients, projected @ self._outside

    def calculator(
        self, *, threshold: float | None = None, interval: int = 1, skin: float = 0.4
    ) -> "GradingCalculator":
        """The model's ASE calculator, with the further results "grade" and "grades".

        Args:
            threshold: Above this grade it raises `ExtrapolationError`, which holds the structure.
            interval: Grade only every so many structures, since that costs many times the forces.
        """
        from tnmlip.active.calculator import GradingCalculator
        from tnmlip.model.calculator import Predictor

        predict = Predictor(self.model.potential, self.model.arrays, skin, self._threads)
        return GradingCalculator(predict, self._frame_grades, threshold, interval)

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


def checked_tangent(model: Model, method: str) -> Tangent:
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
