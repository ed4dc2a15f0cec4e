"""Several fits of the same data, whose spread estimates the uncertainty."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING

import numpy as np

from tnmlip.errors import InputError
from tnmlip.files import PathLike
from tnmlip.model.loading import load
from tnmlip.model.metrics import Errors
from tnmlip.model.model import Model

if TYPE_CHECKING:
    from tnmlip.model.calculator import EnsembleCalculator


class Ensemble:
    """Two or more models, or their files."""

    def __init__(self, members: Iterable[Model | PathLike]) -> None:
        self.members = tuple(member if isinstance(member, Model) else load(member) for member in members)
        if len(self.members) < 2:
            raise InputError("an ensemble needs at least two members; fit them with --ensemble N")

    def calculator(self, *, skin: float = 0.4, threads: int | None = None) -> "EnsembleCalculator":
        """An ASE calculator of the mean, with `energy_std`, `forces_std` and `stress_std` among its results."""
        from tnmlip.model.calculator import EnsembleCalculator, Predictor

        return EnsembleCalculator(
            [Predictor(each.potential, each.arrays, skin, threads) for each in self.members]
        )


def mean_and_deviation(errors: Sequence[Errors]) -> tuple[Errors, Errors]:
    """The mean of each error over the members, and its sample standard deviation."""
    columns = list(zip(*map(astuple, errors), strict=True))
    means = [None if None in column else float(np.mean(column)) for column in columns]
    deviations = [None if None in column else float(np.std(column, ddof=1)) for column in columns]
    return Errors(*means), Errors(*deviations)
