"""An existing model and its data, as `compress`, `prune` and `fit --start` begin with them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from tnmlip.data import Dataset, Source
from tnmlip.files import PathLike
from tnmlip.model import Errors, Model, load
from tnmlip.training.inputs import Inputs, fitted_frames, inputs_from, read_for, with_valid
from tnmlip.training.options import FitOptions


@dataclass(frozen=True)
class Original:
    """Frames that came without labels have the model's predictions.

    Attributes:
        labelled: The training frames that came with one.
    """

    model: Model
    train: Dataset
    valid: Dataset | None
    labelled: Dataset
    settings: FitOptions

    @classmethod
    def of(
        cls,
        model: Model | PathLike,
        data: Source,
        valid: Source | float | None,
        species: str | Iterable[str] | None,
        settings: FitOptions,
    ) -> Self:
        model, threads = model if isinstance(model, Model) else load(model, species), settings.threads
        reader = partial(read_for, model, species=species)
        given, others = with_valid(reader(data), valid, reader, settings)
        train = fitted_frames(_labelled(model, given, threads), settings.weights)
        others = None if others is None else _labelled(model, others, threads)
        own = set(map(id, given))
        return cls(model, train, others, train[[id(frame) in own for frame in train]], settings)

    @property
    def inputs(self) -> Inputs:
        gap = self.model.record.get("gap") if self.model.record.get("frames") == len(self.train) else None
        unmendable = (gap if isinstance(gap, float) and 0 < gap < 1 else 0.0) if self.labelled else 1.0
        inputs = inputs_from(self.model, self.train, self.valid)
        return inputs._replace(is_taught=not self.labelled, unmendable=unmendable)

    @cached_property
    def errors(self) -> dict[str, Errors | None]:
        """The model's, under "train" and "valid"."""
        weights = {f"{name}_weight": value for name, value in vars(self.settings.weights).items()}
        return {
            name: frames and self.model.evaluate(frames, threads=self.settings.threads, **weights)  # type: ignore[misc]
            for name, frames in (("train", self.train), ("valid", self.valid))
        }

    def acceptance(self, tolerance: float, before: Errors | None = None) -> Callable[[Errors], bool]:
        """Whether errors are within `--tolerance` of `before`, by default the model's on the training frames."""
        if not self.labelled:
            forces = np.concatenate([frame.forces for frame in self.train if frame.forces is not None])
            return lambda errors: (errors.force_rmse or 0.0) <= tolerance * np.sqrt(np.mean(forces**2))
        own, allowed = before or self.errors["train"], 1 + tolerance
        assert own is not None
        return lambda errors: (
            (errors.loss or 0.0) <= allowed**2 * (own.loss or 0.0)
            and (errors.force_rmse or 0.0) <= allowed * (own.force_rmse or 0.0)
        )


def _labelled(model: Model, data: Dataset, threads: int | None) -> Dataset:
    bare = [not frame.labelled for frame in data]
    if not any(bare):
        return data
    predicted = iter(model.predict(data[bare], threads=threads))
    return Dataset([frame if frame.labelled else next(predicted) for frame in data], data.species)
