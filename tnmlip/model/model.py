"""A fitted potential, and what is done with it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import VOIGT
from tnmlip.data import Dataset, Frame, Source, read
from tnmlip.deploy import library
from tnmlip.errors import InputError
from tnmlip.files import PathLike, write_atomic
from tnmlip.model.checks import warn_of_better_order, warn_of_short_distances
from tnmlip.model.committee import NO_BARS, Bars
from tnmlip.model.elements import with_elements
from tnmlip.model.file import encode
from tnmlip.model.metrics import Errors, deviations
from tnmlip.model.objective import Objective
from tnmlip.model.parameters import Parametrised
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums
from tnmlip.terms import local_part
from tnmlip.threads import thread_count

if TYPE_CHECKING:
    from tnmlip.model.calculator import ModelCalculator


class Model(Parametrised):
    """A fitted potential. `tnmlip.fit` and `tnmlip.load` make one, and nothing changes it.

    Where a method takes `data`, that is anything that `tnmlip.read` takes. The types of a `.cfg` file are then
    the model's species in order.
    """

    def predict(self, data: Source, *, threads: int | None = None) -> Dataset:
        """The frames with the model's energies, forces and virials as their labels."""
        frames = self._read(data)
        sums = LocalSums(self.potential, frames.unlabelled(), Weights(), thread_count(threads))
        predicted = list(frames)
        for indices, shard in zip(sums.indices, sums.full_shards, strict=True):
            energies, forces, virials, _ = shard.split(shard.residuals(self.arrays))
            for index, energy, force, voigt in zip(
                indices,
                energies.tolist(),
                np.split(forces, np.cumsum(shard.sizes[:-1])),
                virials,
                strict=True,
            ):
                virial = np.empty((3, 3))
                virial[VOIGT] = virial.T[VOIGT] = voigt
                frame = frames[index]
                predicted[index] = replace(
                    frame, energy=energy, forces=force, virial=virial if any(frame.pbc) else None
                )
        return Dataset(predicted, self.species)

    def evaluate(
        self,
        data: Source,
        *,
        energy_weight: float = Weights.energy,
        force_weight: float = Weights.force,
        stress_weight: float = Weights.stress,
        threads: int | None = None,
    ) -> Errors:
        """The loss and the errors on labelled data."""
        frames, weights = self._read(data), Weights(energy_weight, force_weight, stress_weight)
        errors = Errors.of(
            LocalSums(self.potential, frames, weights, thread_count(threads)).error_sums(self.arrays)
        )
        warn_of_short_distances(self.potential, frames)
        warn_of_better_order(
            self.potential, self.arrays, frames, is_anonymous=bool(self.record.get("species_given"))
        )
        return errors

    def deviations(self, data: Source, *, threads: int | None = None) -> dict[str, float | None]:
        """The mean absolute errors, such as "force_mae", and the largest, such as "force_max", in `Errors`' units."""
        frames = self._read(data)
        return deviations(frames, self.predict(frames, threads=threads))

    def error_bars(self, data: Source, *, threads: int | None = None) -> list[Bars]:
        """Of each frame's `energy` in eV, and its atoms' `forces` in eV/Å. Nine in ten true errors lie below them."""
        return list(self.each_error_bar(self._read(data), threads))

    def each_error_bar(self, frames: Iterable[Frame], threads: int | None = None) -> Iterator[Bars]:
        """The same, one frame at a time."""
        from tnmlip.model.calculator import Predictor

        if self.committee is None:
            raise InputError(NO_BARS)
        predict = Predictor(self.potential, self.arrays, 0.0, threads, self.committee.members(self.factors))
        return (self.committee.bars(predict(frame), predict.members(frame)) for frame in frames)

    def with_elements(self, elements: str | Iterable[str]) -> "Model":
        """The model with those elements too, after its own. What it predicts for the old ones does not change.

        Each new one begins as a copy of its nearest neighbour in the periodic table, so fit it before you use it.
        """
        return with_elements(self, elements)

    def objective(
        self,
        data: Source,
        *,
        energy_weight: float = Weights.energy,
        force_weight: float = Weights.force,
        stress_weight: float = Weights.stress,
        threads: int | None = None,
    ) -> Objective:
        """The loss on `data` as a function of `parameters`. Neighbour lists are made once, here."""
        frames, weights = self._read(data), Weights(energy_weight, force_weight, stress_weight)
        sums = LocalSums(self.potential, frames, weights, thread_count(threads))
        return Objective(self.potential, self.factors, sums, len(frames))

    def calculator(self, *, skin: float = 1.0, threads: int | None = None) -> "ModelCalculator":
        """An ASE calculator. It keeps its neighbour list until atoms have moved by about half of `skin`, in Å."""
        from tnmlip.model.calculator import ModelCalculator, Predictor

        members = self.committee.members(self.factors) if self.committee else []
        return ModelCalculator(Predictor(self.potential, self.arrays, skin, threads, members), self.committee)

    def save(self, path: PathLike) -> None:
        """Write the model, factors and all, as a `.tnmlip` file."""
        self.require_finite(path)
        check_model_name(path, type(local_part(self.potential)[0]))
        write_atomic(path, encode(self.potential, self.factors, self.record, committee=self.committee))

    def export(
        self,
        path: PathLike,
        *,
        drop_core: bool = False,
        cpu: str | None = None,
        grades: Source | None = None,
        precision: str = "double",
        species: str | Iterable[str] | None = None,
        unsafe: bool = False,
    ) -> float | None:
        """Write a file for other programs: a compiled `.so`, or else its adapter's `.mtp`, `.yace` or `nep.txt`.

        Args:
            drop_core: Leave out a ZBL core. Without this, a format that cannot hold one is refused.
            cpu: For `.so`, the oldest CPU that is to run it, such as "x86-64-v3"; by default this machine's.
            grades: The training structures. A `.so` or an `.almtp` then holds their active set, and can grade.
            precision: For `.so`, "single" is faster. It is refused for a model that it would spoil.
            species: Cut a NEP down to these elements, in this order.
            unsafe: Export it even though it failed the test at the end of its fit.

        Returns:
            In single precision, the largest error that this gave a force on some sample cells, in eV/Å.
        """
        from tnmlip.model.exporting import export

        return export(
            self,
            path,
            drop_core=drop_core,
            cpu=cpu,
            grades=grades,
            precision=precision,
            species=species,
            unsafe=unsafe,
        )

    def _read(self, data: Source) -> Dataset:
        return read(data, species=self.species)


def check_model_name(path: PathLike, adapter: type[Potential]) -> None:
    """Refuse to put a `.tnmlip` archive under a name that another program would try to read."""
    if (suffix := Path(path).suffix.lower()) in (*adapter.suffixes, library.SUFFIX):
        raise InputError(
            f"{path}: a model is saved as .tnmlip; then `tnmlip export` writes the {suffix} file"
        )
