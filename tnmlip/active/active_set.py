"""`ActiveSet`."""

from typing import TYPE_CHECKING

from tnmlip.active.cutting import CUT_ATOMS, most_doubtful
from tnmlip.data import Dataset, Source, read
from tnmlip.files import PathLike
from tnmlip.model import Model, load
from tnmlip.model.grading.grades import NEW, Grades

if TYPE_CHECKING:
    from tnmlip.active.calculator import GradingCalculator


class ActiveSet(Grades):
    """The training atoms whose site-energy gradients span the most volume, and the grades that follow.

    An atom's grade is the largest coefficient of its gradient in theirs. Up to 1 the model interpolates; MLIP's
    users commonly collect structures from 2 on, and stop a run at 10.

    Args:
        model: A model or its file.
        train: The structures that it was fitted to. Labels are not needed.
    """

    model: Model

    def __init__(self, model: Model | PathLike, train: Source, *, threads: int | None = None) -> None:
        super().__init__(model if isinstance(model, Model) else load(model), train, threads=threads)

    def cut(self, data: Source, *, most: int = 50, atoms: int = CUT_ATOMS, in_all: int = 1000) -> Dataset:
        """Small periodic cells, fit for DFT, around the atoms of `data` that extrapolate most. They have no labels.

        That atom comes first, and keeps its nearest neighbours. A frame of at most 130 atoms is taken whole.

        Args:
            most: At most this many cells from each frame, and `in_all` from all.
            atoms: About this many in a cell.
        """
        frames = read(data, self.model.species)
        return most_doubtful(self.model, frames, self.site_grades(frames), NEW, atoms, most, in_all)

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
