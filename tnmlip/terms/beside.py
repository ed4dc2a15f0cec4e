"""A local potential and some terms, as one potential."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np

from tnmlip.adapter import Block, Costs, Jacobian, Potential, Prediction, Prior, Settings
from tnmlip.adapter.contract import Joined
from tnmlip.adapter.prior import Curvature, structured_curvature
from tnmlip.adapter.wrapper import Wrapper
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, Frame
from tnmlip.errors import InputError
from tnmlip.terms.charges import Charges
from tnmlip.terms.dispersion import Dispersion
from tnmlip.terms.term import Term

CHARGES = Charges.name
_KINDS: dict[str, Any] = {kind.name: kind for kind in (Charges, Dispersion)}
_NONE = np.zeros(0)


def beside(local: Potential, terms: Collection[Term]) -> Potential:
    """With those terms, if there are any."""
    return WithTerms(local, terms) if terms else local


def local_part(potential: Potential) -> tuple[Potential, dict[str, Any]]:
    """It, and the terms by their names."""
    return (potential.local, dict(potential.terms)) if isinstance(potential, WithTerms) else (potential, {})


def restored(adapter: type[Potential], species: tuple[str, ...], settings: Settings) -> Potential:
    """The inverse of `settings`, with any terms."""
    values = dict(settings.values)
    terms = [_KINDS[name](species, **each) for name, each in values.pop("terms", {}).items()]
    return beside(adapter.from_settings(species, Settings(values, settings.tables)), terms)


class WithTerms(Wrapper):
    """The blocks of fitted terms come last, so the local ones keep their places in the flat vector."""

    def __init__(self, local: Potential, terms: Collection[Term]) -> None:
        super().__init__(local)
        self.local, self.terms = local, {term.name: term for term in terms}
        fitted = {term.name: Block((term.size,), ("element",)) for term in terms if term.size}
        if taken := fitted.keys() & local.blocks.keys():
            raise InputError(f"the potential {local.name} has {taken.pop()} of its own")
        self.blocks = {**local.blocks, **fitted}

    def _around(self, local: Potential) -> Self:
        return self if local is self.local else type(self)(local, self.terms.values())

    def provides(self, method: str) -> bool:  # type: ignore[override]
        return method not in ("export", "with_species") and self.local.provides(method)

    def settings(self) -> Settings:  # type: ignore[override]
        values, tables = (own := self.local.settings()).values, own.tables
        return Settings(
            {**values, "terms": {name: term.settings() for name, term in self.terms.items()}}, tables
        )

    def summary(self) -> Mapping[str, Any]:
        return self.local.summary()

    def default_min_distance(self, shortest: float) -> None:
        self.local.default_min_distance(shortest)
        self.min_distance = self.local.min_distance

    def joined(self, arrays: Arrays) -> Joined:
        return self.local.joined(arrays)

    def prepare(self, frames: Sequence[Frame]) -> tuple[Any, ...]:
        return self.local.prepare(frames), *(term.prepare(frames) for term in self.terms.values())

    def predict(self, arrays: Arrays, batch: Any) -> Prediction:
        return self._total(self.local.predict(arrays, batch[0]), arrays, batch)

    def _total(self, local: Prediction, arrays: Arrays, batch: Any) -> Prediction:
        pairs = zip(self.terms.values(), batch[1:], strict=True)
        return added(local, *(term.predict(arrays.get(term.name, _NONE), own) for term, own in pairs))

    def predictor(
        self, arrays: Arrays, skin: float, threads: int, *, rough: bool = False
    ) -> "TermsPredictor":
        """A `rough` one keeps each term's forces for some steps, since they change slowly."""
        return TermsPredictor(self.local.predictor(arrays, skin, threads), self.terms, arrays, rough)

    def linearize(self, arrays: Arrays, batch: Any) -> tuple[Prediction, Callable[[Prediction], Arrays]]:
        prediction, local = self.local.linearize(arrays, batch[0])

        def pull_back(cotangents: Prediction) -> Arrays:
            gradients: dict[str, Any] = dict(local(cotangents))
            for name, rows in self._rows(arrays, batch, self.blocks).items():
                pairs: Any = zip(cotangents[:3], rows[1:], strict=True)
                gradients[name] = sum(np.tensordot(a, b, a.ndim) for a, b in pairs)
            return gradients

        return self._total(prediction, arrays, batch), pull_back

    def steering_jacobian(
        self, arrays: Arrays, batch: Any, names: Collection[str], virials: bool, rough: bool
    ) -> Jacobian:
        own = [name for name in names if name in self.local.blocks]
        found = self.local.steering_jacobian(arrays, batch[0], own, virials, rough)
        for name, rows in self._rows(arrays, batch, names).items():
            pairs: Any = zip(
                found, rows._replace(columns=rows.columns + self.slices[name].start), strict=True
            )
            found = Jacobian._make(
                a if a is None else np.concatenate([a, b], -1, dtype=a.dtype) for a, b in pairs
            )
        return found

    def _rows(self, arrays: Arrays, batch: Any, names: Collection[str]) -> dict[str, Jacobian]:
        pairs = zip(self.terms.values(), batch[1:], strict=True)
        return {
            term.name: term.jacobian(arrays[term.name], own)
            for term, own in pairs
            if term.size and term.name in names
        }

    def site_gradients(self, arrays: Arrays, batch: Any) -> tuple[Indices, Array]:
        """Of the local part, which alone can extrapolate."""
        return self.local.site_gradients(arrays, batch[0])

    def costs(self, data: Dataset) -> Costs:
        return self.local.costs(data)

    def without(self, arrays: Arrays, dropped: Indices) -> tuple[Self, Arrays]:
        local, smaller = self.local.without({name: arrays[name] for name in self.local.blocks}, dropped)
        return self._around(local), {
            **smaller,
            **{name: arrays[name] for name in self.terms if name in arrays},
        }

    def prior(self, arrays: Arrays, data: Dataset) -> Prior:
        return _LocalPrior(self.local.prior(arrays, data), self.local.parameter_count, self.parameter_count)

    def with_bounds(self, arrays: Arrays, data: Dataset) -> Self:
        return self._around(self.local.with_bounds(arrays, data))

    def without_bounds(self) -> Self:
        return self._around(self.local.without_bounds())

    @property
    def is_bounded(self) -> bool:
        return self.local.is_bounded

    def with_core(self, trusted: Array | None) -> Self:
        return self._around(self.local.with_core(trusted))

    def radial_functions(self, arrays: Arrays, distances: Array) -> Array:
        return self.local.radial_functions(arrays, distances)


def added(*parts: Prediction) -> Prediction:
    return Prediction(*(None if each[0] is None else sum(each) for each in zip(*parts, strict=True)))  # type: ignore[arg-type]


class TermsPredictor:
    """The local predictor, plus the terms."""

    def __init__(
        self, local: Callable[[Frame], Prediction], terms: Mapping[str, Term], arrays: Arrays, rough: bool
    ) -> None:
        self.local, self._terms, self._arrays, self._is_rough = local, terms, arrays, rough
        self._calls, self._kept = 0, dict[str, tuple[Frame, Prediction]]()

    def __call__(self, frame: Frame) -> Prediction:
        local, parts = self.local(frame), self.beside(frame)
        self._calls += 1
        return added(local, *parts)

    def beside(self, frame: Frame) -> list[Prediction]:
        """What the terms add. A kept energy follows the volume, to first order."""
        parts = []
        for name, term in self._terms.items():
            is_kept = self._calls % term.steps if self._is_rough else self._kept.get(name, [None])[0] is frame
            if not (is_kept and name in self._kept):
                self._kept[name] = frame, term.at(self._arrays.get(name, _NONE), frame)
            earlier, part = self._kept[name]
            if earlier.cell is not frame.cell and earlier.volume:
                work = part.virials[:, :3].mean() * np.log(frame.volume / earlier.volume)
                part = part._replace(energies=part.energies - work)
            parts.append(part)
        return parts


class _LocalPrior(Prior):
    """The terms go free."""

    def __init__(self, local: Prior, count: int, total: int) -> None:
        self._local, self._count, self._more = local, count, total - count

    def _padded(self, rows: Array) -> Array:
        return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, self._more)])

    def penalty(self, vector: Array) -> tuple[float, Array]:
        value, gradient = self._local.penalty(vector[: self._count])
        return value, self._padded(gradient)

    def curvature(self, vector: Array, directions: Array) -> Array:
        return self._padded(self._local.curvature(vector[: self._count], directions[:, : self._count]))

    def structured_curvature(self, vector: Array, blocks: Mapping[str, Indices]) -> Curvature | None:
        own = {name: places for name, places in blocks.items() if places.min() < self._count}
        found = structured_curvature(self._local, vector[: self._count], own)
        if found is None:
            return None
        ridge, left, right = map(self._padded, (found.ridge, found.left, found.right))
        return found._replace(ridge=ridge, left=left, right=right)
