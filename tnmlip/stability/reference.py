"""The reference: a pair potential that is crude, but has no holes.

Over the distances that the data has, each pair's force is a broken line fitted to the data's forces. Closer
than that it only repels, and grows as the ZBL force does.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from ase import units

from tnmlip.arrays import Array, Indices
from tnmlip.data import Dataset, Frame, Pairs, neighbour_list, pair_statistics, type_table
from tnmlip.data.sampling import sample_frames
from tnmlip.data.species import NUMBERS
from tnmlip.data.zbl import zbl_constants, zbl_force
from tnmlip.model import Model

KNOTS = 12
"""Between a pair's shortest distance and the cutoff. They crowd towards the first, where forces are steep."""
_SMOOTHING, _RIDGE = 3.0, 1e-2  # on a force's second differences and values, against 1 for a force component
SAMPLE_ATOMS = 5000
_HOT_QUANTILE = 0.75
_HOTTEST = 5000.0
"""K. Larger forces come from atoms that were displaced by hand. At several times this, sound atoms all but fuse."""
_STEP = 0.05  # Å, for a slope that sees past the corners of the line


class Strain(NamedTuple):
    """How hard pressed a frame's atoms are: the energy of their repulsion, and pressure × volume, in eV an atom."""

    energy: float
    work: float


def sample_size(species: tuple[str, ...]) -> int:
    """The atoms that stand for a dataset: as many again for each hundred kinds of pair."""
    return SAMPLE_ATOMS * (1 + len(species) ** 2 // 200)


@dataclass(frozen=True, eq=False)
class Reference:
    """Pair forces for some species.

    Attributes:
        shortest: Each pair's shortest distance in the data, at most the cutoff; shape (species, species).
        knots: The repulsion at each knot in eV/Å, the last being zero; shape (species, species, KNOTS + 1).
        frames: What it was fitted to.
    """

    species: tuple[str, ...]
    cutoff: float
    shortest: Array
    knots: Array
    frames: Dataset

    @classmethod
    def fit(cls, frames: Dataset, cutoff: float, shortest: Array) -> Self:
        """By linear least squares. Every frame needs forces."""
        from scipy import sparse
        from scipy.sparse.linalg import cg

        count, shortest = len(frames.species), np.minimum(shortest, 0.99 * cutoff)
        kinds = np.zeros((count, count), dtype=int)
        kinds[np.triu_indices(count)] = np.arange(count * (count + 1) // 2)
        kinds = np.maximum(kinds, kinds.T)
        blank = cls(frames.species, cutoff, shortest, np.zeros((count, count, KNOTS + 1)), frames)
        design = sparse.vstack([blank._design(*each, kinds) for each in blank._neighbourhoods], format="csr")
        bends = np.diff(np.eye(KNOTS + 1), 2, axis=0)
        penalty = _SMOOTHING * bends.T @ bends + _RIDGE * np.eye(KNOTS + 1)
        matrix = design.T @ design + sparse.kron(sparse.eye(kinds.max() + 1), penalty)
        right = design.T @ np.concatenate(blank._labels, axis=None)
        free = np.flatnonzero(np.arange(len(right)) % (KNOTS + 1) < KNOTS)
        matrix, values = sparse.csr_array(matrix)[free][:, free], np.zeros(len(right))
        scaling = sparse.diags(1 / matrix.diagonal())
        values[free], _ = cg(matrix, right[free], rtol=1e-6, maxiter=500, M=scaling)
        fitted = cls(frames.species, cutoff, shortest, values.reshape(-1, KNOTS + 1)[kinds], frames)
        vars(fitted)["_neighbourhoods"] = blank._neighbourhoods
        return fitted

    def types(self, frame: Frame) -> Indices:
        """Each atom's place among the species."""
        return self._type_table[frame.numbers]

    def repulsion(self, first: Indices, second: Indices, distances: Array) -> Array:
        """−dE/dr in eV/Å, for pairs of these types."""
        first, second, distances = np.broadcast_arrays(first, second, distances)
        knot, share = self._place(first, second, distances)
        forces = (1 - share) * self.knots[first, second, knot] + share * self.knots[first, second, knot + 1]
        close = distances < self.shortest[first, second]
        first, second = first[close], second[close]
        constants = zbl_constants(self._numbers[first], self._numbers[second])
        rise = zbl_force(distances[close], *constants) - zbl_force(self.shortest[first, second], *constants)
        forces[close] = np.maximum(forces[close], 0.0) + rise
        return forces

    def distance_at(self, first: Indices, second: Indices, force: Array) -> Array:
        """Where such pairs repel with that force, or their shortest distance if they do so even there."""
        inner, outer = np.zeros(np.shape(force)), self.shortest[first, second]
        for _ in range(16):
            middle = (inner + outer) / 2
            too_close = self.repulsion(first, second, middle) > force
            inner, outer = np.where(too_close, middle, inner), np.where(too_close, outer, middle)
        return outer

    def forces(self, frame: Frame, pairs: Pairs | None = None) -> Array:
        """On each atom, shape (atoms, 3)."""
        types, pairs = self.types(frame), pairs or neighbour_list(frame, self.cutoff)
        distances = np.linalg.norm(pairs.vector, axis=1)
        pushes = self.repulsion(types[pairs.centre], types[pairs.neighbour], distances) / distances
        sums = [np.bincount(pairs.centre, pushes * axis, len(frame)) for axis in pairs.vector.T]
        return -np.stack(sums, axis=1, dtype=float)

    def strain(self, frame: Frame, pairs: Pairs | None = None) -> Strain:
        """From each pair's repulsion up to where it first ends. Forces do not fix what lies beyond well enough."""
        types, pairs = self.types(frame), pairs or neighbour_list(frame, self.cutoff)
        distances = np.linalg.norm(pairs.vector, axis=1)
        place = np.minimum(distances // _STEP, self._walls.shape[-1] - 2).astype(int)
        walls, kinds = self._walls, (types[pairs.centre], types[pairs.neighbour])
        forces = (walls[*kinds, place] - walls[*kinds, place + 1]) / _STEP
        energies = walls[*kinds, place] - forces * (distances - place * _STEP)
        return Strain(energies.sum() / 2 / len(frame), forces @ distances / 6 / len(frame))

    @cached_property
    def typical_strain(self) -> float:
        """The median energy of the data's `strain`."""
        return float(np.median([self.strain(*each).energy for each in self._neighbourhoods]))

    @cached_property
    def _walls(self) -> Array:
        """The energy of that repulsion at every step of distance; shape (species, species, steps)."""
        types = np.arange(len(self.species))
        forces = self.repulsion(
            types[:, None, None], types[:, None], np.arange(_STEP / 2, self.cutoff, _STEP)
        )
        forces *= np.cumprod(forces > 0, axis=-1)
        return np.pad(_STEP * np.cumsum(forces[..., ::-1], axis=-1)[..., ::-1], [(0, 0), (0, 0), (0, 1)])

    @cached_property
    def error(self) -> float:
        """The root mean square error of a force component on the data, in eV/Å."""
        errors = np.vstack([self.forces(*each) for each in self._neighbourhoods]) - np.vstack(self._labels)
        return float(np.sqrt(np.mean(errors**2)))

    @cached_property
    def stiffness(self) -> float:
        """The mean force constant that holds an atom of the most tightly held species, in eV/Å²."""
        types = np.concatenate([self.types(frame) for frame in self.frames])
        totals = np.bincount(types, np.concatenate(self._laplacians))
        return float((totals / np.maximum(np.bincount(types), 1)).max() / 3)

    @cached_property
    def temperature(self) -> float:
        """Of the data's hotter frames, in K: a quarter of the atoms lie in hotter ones.

        In equilibrium, kT is the mean square force over the mean curvature of the energy.
        """
        squares = np.array([np.square(forces).sum() for forces in self._labels])
        curvatures = np.array([each.sum() for each in self._laplacians])
        kelvins = np.divide(squares, units.kB * curvatures, out=0 * squares, where=curvatures > 0)
        return min(float(np.quantile(np.repeat(kelvins, [*map(len, self.frames)]), _HOT_QUANTILE)), _HOTTEST)

    @cached_property
    def _laplacians(self) -> list[Array]:
        """∇²E by each atom's position: Σ E″ + 2 E′ / r."""
        laplacians: list[np.ndarray] = []
        for frame, pairs in self._neighbourhoods:
            types, r = self.types(frame), np.linalg.norm(pairs.vector, axis=1)
            kinds = types[pairs.centre], types[pairs.neighbour]
            inner, outer = (self.repulsion(*kinds, np.maximum(r + step, _STEP)) for step in (-_STEP, _STEP))
            terms = (inner - outer) / (2 * _STEP) - (inner + outer) / r
            laplacians.append(np.bincount(pairs.centre, terms, len(frame)))
        return laplacians

    @cached_property
    def _labels(self) -> list[Array]:
        return [frame.forces for frame in self.frames if frame.forces is not None]

    @cached_property
    def _neighbourhoods(self) -> list[tuple[Frame, Pairs]]:
        return [(frame, neighbour_list(frame, self.cutoff)) for frame in self.frames]

    @cached_property
    def _type_table(self) -> Indices:
        return type_table(self.species)

    @cached_property
    def _numbers(self) -> Array:
        return np.array([NUMBERS[symbol] for symbol in self.species], dtype=float)

    def _place(self, first: Indices, second: Indices, distances: Array) -> tuple[Indices, Array]:
        """The knot before each distance, and how far it is towards the next."""
        shortest = self.shortest[first, second]
        position = KNOTS * np.sqrt(np.clip((distances - shortest) / (self.cutoff - shortest), 0, 1))
        knot = np.minimum(position.astype(int), KNOTS - 1)
        return knot, position - knot

    def _design(self, frame: Frame, pairs: Pairs, kinds: Indices) -> object:
        """The derivatives of a frame's forces by the knots, as a sparse matrix."""
        from scipy.sparse import csr_array

        types, distances = self.types(frame), np.linalg.norm(pairs.vector, axis=1)
        first, second = types[pairs.centre], types[pairs.neighbour]
        knot, share = self._place(first, second, distances)
        values = -np.stack([1 - share, share])[:, :, None] * (pairs.vector / distances[:, None])
        columns = (kinds[first, second] * (KNOTS + 1) + knot + np.array([[0], [1]]))[:, :, None]
        rows, columns = np.broadcast_arrays(3 * pairs.centre[:, None] + np.arange(3), columns)
        shape = 3 * len(frame), (kinds.max() + 1) * (KNOTS + 1)
        return csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)


def reference_for(model: Model, data: Dataset) -> Reference:
    """Fitted to a sample of the data. If no frame has forces to fit, the model's own stand in."""
    atoms = sample_size(model.species)
    labelled = data[[frame.forces is not None and frame.atom_weights.min() > 0 for frame in data]]
    sample = (
        sample_frames(labelled, atoms) if labelled else model.predict(sample_frames(data, atoms), threads=1)
    )
    shortest = pair_statistics(data, model.species, model.cutoff)[1]
    return Reference.fit(sample, model.cutoff, shortest)
