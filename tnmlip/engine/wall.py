"""A repulsive wall that is part of a model at every distance, and bounds on what the rest of the model adds.

    wall(r) = (α · Z(r) − β · √Z(r)) · (1 − (r / cutoff)⁴)²

Z is the screened repulsion of the two nuclei. With a decay like an exponential's, this is a Morse potential that turns
into ZBL's as the atoms meet.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ase.data import covalent_radii

from tnmlip.arrays import Array, Indices
from tnmlip.data import Dataset, Frame, neighbour_list, pair_statistics, type_table
from tnmlip.data.sampling import sample_frames
from tnmlip.data.species import MANY_SPECIES, NUMBERS
from tnmlip.data.zbl import zbl_constants
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.core import levelled, with_extras
from tnmlip.engine.description import Description, Embedding, RadialBasis, RadialFormula
from tnmlip.engine.functions import exp, shifted, sqrt

_ALPHAS = 0.4, 1.0
"""A pair that the data shows little of can otherwise get a wall that is several times too hard, or none."""
_ALIKE = 1e-2  # the pull of each pair's α and β towards those of all, against 1 for a force component
_SAMPLE_ATOMS = 3000  # for each hundred kinds of pair
_ENOUGH_ATOMS = 150  # for each kind of pair
_BONDING = 1.5  # the longest of the pairs' shortest distances over the least: 1.3 in alloys, 1.7 and more in compounds
_OWN = 5  # constants of the wall, before the basis's own


def _terms(r: Real, charge: Real, screening: Real, inverse_cutoff: Real) -> tuple[Real, Real]:
    """Z and √Z, faded. ZBL's four exponentials are nearly powers of its slowest, which leaves Z within 2 %."""
    slow = exp(-0.20162 * screening * r)
    second, reach = slow * slow, (r * inverse_cutoff) * (r * inverse_cutoff)
    fourth = second * second
    eighth = fourth * fourth
    shares = 0.02817 * slow + 0.28022 * second + fourth * (0.15 + 0.35986 * slow) + 0.18175 * eighth * eighth
    repulsion, fade = charge * shares / r, (1.0 - reach * reach) * (1.0 - reach * reach)
    return repulsion * fade, sqrt(repulsion + 1e-30) * fade


@dataclass(frozen=True, eq=False)
class Wall:
    """α and β of each pair of species, shape (species, species, 2)."""

    species: tuple[str, ...]
    cutoff: float
    factors: Array

    @classmethod
    def fit(cls, data: Dataset, cutoff: float) -> Self:
        """To the data's forces, by linear least squares. Without forces it only repels."""
        count = len(data.species)
        blank = cls(data.species, cutoff, np.zeros((count, count, 2)))
        kinds = np.zeros((count, count), dtype=int)
        if not _share_one_wall(data, cutoff):
            kinds[np.triu_indices(count)] = np.arange(count * (count + 1) // 2)
            kinds = np.maximum(kinds, kinds.T)
        size = 2 * (kinds.max() + 1)
        matrix, right = np.zeros((size, size)), np.zeros(size)
        if labelled := data[[frame.forces is not None for frame in data]]:
            for frame in sample_frames(labelled, _SAMPLE_ATOMS * (1 + count**2 // 200)):
                columns, rows = blank._rows(frame, kinds)
                weighted = rows.T * np.repeat(frame.atom_weights > 0, 3)
                matrix[np.ix_(columns, columns)] += weighted @ rows
                right[columns] += weighted @ np.ravel(frame.forces)  # type: ignore[arg-type]
        alike = np.tile(np.eye(2), (size // 2, 1))
        mean = _solved(alike.T @ matrix @ alike, alike.T @ right, np.array([_ALPHAS[0], 0.0]))
        return cls(data.species, cutoff, _solved(matrix, right, alike @ mean).reshape(-1, 2)[kinds])

    def widened(self, species: tuple[str, ...], like: Indices) -> Self:
        """For more elements. At the length of a bond, each pair's wall is that of the pair which it is `like`."""
        blank = type(self)(species, self.cutoff, np.zeros((len(like), len(like), 2)))
        pairs = np.ix_(like, like)
        radii = covalent_radii[[NUMBERS[symbol] for symbol in species]]
        bonds = np.minimum(radii[:, None] + radii, 0.7 * self.cutoff)
        old, new = (
            np.dstack(_terms(bonds, *np.moveaxis(each, 2, 0)[:3]))
            for each in (self.constants()[pairs], blank.constants())
        )
        return type(self)(species, self.cutoff, self.factors[pairs] * old / new)

    def constants(self) -> Array:
        """For `_Basis`, shape (species, species, any). Each pair is met from both ends, so each gets half."""
        numbers = np.array([NUMBERS[symbol] for symbol in self.species], dtype=float)
        charge, screening = zbl_constants(numbers[:, None], numbers)
        return np.dstack([charge, screening, np.full(charge.shape, 1 / self.cutoff), self.factors / 2])

    def shares(self, frame: Frame) -> Array:
        """Each atom's crowding, which is its share of the repulsion, and its share of the whole wall, in eV."""
        types, pairs = type_table(self.species)[frame.numbers], neighbour_list(frame, self.cutoff)
        constants = self.constants()[types[pairs.centre], types[pairs.neighbour]].T
        extras = _extras(np.linalg.norm(pairs.vector, axis=1), constants)
        return np.array([np.bincount(pairs.centre, each, len(frame)) for each in extras], dtype=float)

    def _rows(self, frame: Frame, kinds: Indices) -> tuple[Indices, Array]:
        """The α and β that a frame touches, and its forces' derivatives by them."""
        types, pairs = type_table(self.species)[frame.numbers], neighbour_list(frame, self.cutoff)
        ends, r = (types[pairs.centre], types[pairs.neighbour]), np.linalg.norm(pairs.vector, axis=1)
        slopes = np.imag(_terms(r + 1e-20j, *self.constants()[ends].T[:3])).T * [1e20, -1e20]
        present, places = np.unique(kinds[ends], return_inverse=True)
        rows = np.zeros((len(frame), len(present), 2, 3))
        np.add.at(rows, (pairs.centre, places), slopes[:, :, None] * (pairs.vector / r[:, None])[:, None])
        columns = np.add.outer(2 * present, np.arange(2)).ravel().astype(int)
        return columns, rows.transpose(0, 3, 1, 2).reshape(3 * len(frame), len(columns))


def _share_one_wall(data: Dataset, cutoff: float) -> bool:
    """With few atoms for each kind of pair, its own α and β would be noise that the prior keeps the fit from undoing.

    But where some pairs bond and others keep apart, as in a molecule, only their own walls hold them there.
    """
    count = len(data.species)
    if count >= MANY_SPECIES:
        return True
    if data.atom_count >= _ENOUGH_ATOMS * count * (count + 1) / 2:
        return False
    shortest = pair_statistics(data, data.species, cutoff)[1]
    return bool(shortest[np.isfinite(shortest)].max(initial=0) < _BONDING * shortest.min())


def _solved(matrix: Array, right: Array, centre: Array) -> Array:
    """Pairs of α and β near `centre`. Once the α are within their range, the β are solved for again."""
    matrix, right = matrix + _ALIKE * np.eye(len(matrix)), right + _ALIKE * centre
    values: Array = np.linalg.solve(matrix, right).astype(float)
    values[::2] = np.clip(values[::2], *_ALPHAS)
    values[1::2] = np.linalg.solve(matrix[1::2, 1::2], right[1::2] - matrix[1::2, ::2] @ values[::2])
    return values


def with_wall(description: Description, wall: Wall, bounds: Array | None) -> Description:
    """Add the wall. `bounds` has a row for each species: its floor, the floor's onset and its ceiling, in eV.

    The floor rises with an atom's crowding past the onset, as a ZBL core's does.
    """
    count, basis = len(wall.species), description.basis
    own = np.broadcast_to(basis.constants[0], (count, count, basis.constants.shape[1]))
    constants = np.dstack([wall.constants(), own]).reshape(count**2, -1)
    rows = np.arange(count**2).reshape(count, count)
    bounds = np.tile([-1e15, 1e15, 1e15], (count, 1)) if bounds is None else bounds
    return with_extras(
        description,
        RadialBasis(_Basis(basis.formula), constants, rows),
        Embedding(_capped, bounds[:, 2:]),
        bounds[:, :2],
    )


def _extras(r: Real, constants: Any) -> list[Real]:
    repulsion, root = _terms(r, constants[0], constants[1], constants[2])
    return [crowding := constants[3] * repulsion, crowding - constants[4] * root]


@dataclass(frozen=True)
class _Basis:
    fitted: RadialFormula

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        return [*self.fitted(r, shifted(constants, _OWN)), *_extras(r, constants)]


def _capped(outputs: Any, constants: Any) -> Real:
    return -levelled(-outputs[0], -constants[0])
