"""One Gaussian charge for each element.

Every cell is neutral: the mean charge of its atoms is taken from each of them. A cell and its supercells then have the
same charges, so the energy is extensive.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnmlip.adapter import Jacobian, Prediction
from tnmlip.arrays import Array, Indices
from tnmlip.data import Dataset, Frame, type_table
from tnmlip.data.species import NUMBERS, is_non_metal, places_in_table
from tnmlip.errors import InputError
from tnmlip.terms.ewald import coulomb_sums
from tnmlip.terms.term import Term

WIDTH = 1 / 4
"""Of the cutoff. Beyond that the charges are as good as points, and within it the local model makes up for them."""


class _Batch(NamedTuple):
    """Each element's unit charge, made neutral, shape (atoms, species); its `Sums`; and where the frames begin."""

    sources: Array
    potentials: Array
    fields: Array
    virials: Array
    starts: Indices


class Charges(Term):
    """In units of e.

    Args:
        width: σ, in Å.
        given: Each species' charge; None if they are fitted.
        shares: Of the species in the data. Adding a number to all charges changes nothing, so those that are
            shown make that composition neutral.
    """

    name, steps = "charges", 4

    def __init__(
        self,
        species: tuple[str, ...],
        width: float,
        given: Sequence[float] | None = None,
        shares: Sequence[float] | None = None,
    ) -> None:
        self.species, self.width, self._table = species, float(width), type_table(species)
        self.given = None if given is None else np.array(given, dtype=float)
        self.shares = np.zeros(len(species)) if shares is None else np.array(shares, dtype=float)
        self.size = len(species) * (given is None)
        lists = [self.shares] if self.given is None else [self.shares, self.given]
        if not (
            0.1 <= self.width < np.inf and all(np.isfinite(each).sum() == len(species) for each in lists)
        ):
            raise InputError("charges need a width of at least 0.1 Å, and a finite number for each element")

    def settings(self) -> dict[str, Any]:
        given = None if self.given is None else self.given.tolist()
        return {"width": self.width, "given": given, "shares": self.shares.tolist()}

    @property
    def ewald(self) -> float:
        """In 1/Å: the parameter of the Ewald sum whose reciprocal part this is."""
        return 0.5**0.5 / self.width

    def by_species(self, values: Array) -> Array:
        return values - self.shares @ values if self.given is None else self.given

    def by_atom(self, values: Array, frame: Frame) -> Array:
        charges = self.by_species(values)[self._table[frame.numbers]]
        return charges - charges.sum() / max(len(charges), 1)

    def at(self, values: Array, frame: Frame) -> Prediction:
        sources = self.by_atom(values, frame)[:, None]
        if not np.abs(sources).max(initial=0) > 1e-12:
            return Prediction(np.zeros(1), np.zeros((len(frame), 3)), np.zeros((1, 6)), np.zeros(len(frame)))
        potentials, fields, virials = coulomb_sums(frame, sources, self.width)
        return _predicted(
            np.ones(1), _Batch(sources, potentials, fields, virials[None], np.zeros(1, dtype=int))
        )

    def prepare(self, frames: Sequence[Frame]) -> Any:
        """Predictions are then quadratic forms in the charges."""
        if not self.size:
            return super().prepare(frames)
        parts = []
        for frame in frames:
            present, kinds = np.unique(self._table[frame.numbers], return_inverse=True)
            sources = np.eye(len(present))[kinds]
            sources = (sources - sources.mean(axis=0))[:, 1:]  # they add up to zero, so the first follows
            spread = (np.eye(self.size)[present[1:]] - np.eye(self.size)[present[0]]).reshape(-1, self.size)
            if len(spread):
                potentials, fields, virials = coulomb_sums(frame, sources, self.width)
            else:
                potentials, fields, virials = sources, np.zeros((len(frame), 3, 0)), np.zeros((6, 0, 0))
            parts.append(
                (sources @ spread, potentials @ spread, fields @ spread, [spread.T @ virials @ spread])
            )
        starts = np.cumsum([0, *map(len, frames[:-1])])
        return _Batch(*map(np.concatenate, zip(*parts, strict=True)), starts)  # type: ignore[call-arg]

    def predict(self, values: Array, batch: Any) -> Prediction:
        return _predicted(values, batch) if self.size else batch

    def jacobian(self, values: Array, batch: _Batch) -> Jacobian:
        charges = (batch.sources @ values)[:, None]
        return Jacobian(
            np.arange(self.size),
            np.add.reduceat(charges * batch.potentials, batch.starts),
            batch.sources[:, None] * (batch.fields @ values)[..., None] + charges[..., None] * batch.fields,
            2 * batch.virials @ values,
        )


def _predicted(values: Array, batch: _Batch) -> Prediction:
    charges = batch.sources @ values
    sites = charges * (batch.potentials @ values) / 2
    forces = charges[:, None] * (batch.fields @ values)
    return Prediction(np.add.reduceat(sites, batch.starts), forces, batch.virials @ values @ values, sites)


def composition(data: Dataset) -> Array:
    """Each species' share of the atoms."""
    types = type_table(data.species)[np.concatenate([frame.numbers for frame in data])]
    return np.bincount(types, minlength=len(data.species)) / len(types)


def formal_charges(data: Dataset) -> Array:
    """A chemist's guess, scaled so that the data is neutral. Metals alone get small ones, by their columns."""
    numbers, shares = np.array([NUMBERS[symbol] for symbol in data.species]), composition(data)
    rows, columns = places_in_table(numbers)
    greed = np.where(is_non_metal(numbers) & (columns < 18) & (shares > 0), columns - rows, -np.inf)
    is_anion = np.isfinite(greed) & ((greed == greed.max()) | (columns == 17) | (numbers == NUMBERS["O"]))
    if not 0 < shares @ is_anion < 1:
        return (shares @ columns - columns) / 20
    gained = np.where(numbers == 1, 1, 18 - columns) * is_anion
    lost = np.select([columns <= 5, columns <= 12], [columns, 2], columns - 10) * ~is_anion
    lost = np.where(np.isin(numbers, [NUMBERS[each] for each in ("Ce", "Th", "U", "Pu")]), 4, lost)
    return lost * (shares @ gained) / (shares @ lost) - gained
