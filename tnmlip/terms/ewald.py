"""The sum over Gaussian charges, whose pairs have the energy q q′ erf(r / √2 σ) / r. Only a vacuum needs pairs."""

from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from ase import units
from scipy.sparse import coo_array
from scipy.special import erf

from tnmlip.arrays import VOIGT, Array
from tnmlip.data import Frame, neighbour_list

COULOMB = units.Hartree * units.Bohr  # eV Å
_REACH = 5.6  # in σ k, and in r / σ: there a Gaussian has fallen to 10⁻⁷
_MOST_DIRECT = 3e6  # atoms times waves, up to which plain sums are quicker than a fast Fourier transform
_MOST_PAIRED = 1500  # atoms of a molecule
_FULL = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_SWAPS = (2, 3, 0, 1), (3, 2, 0, 1), (2, 3, 1, 0), (3, 2, 1, 0)
_SPARSE, _WIDEST = 0.4, 3.0  # of the atoms' mean spacing, and in Å
_GAP = 2.5  # of vacuum between images, over a slab's width. They then feel 10⁻⁷ of each other's structure.


class Sums(NamedTuple):
    """For several sets of charges. In eV and Å.

    Attributes:
        potentials: Of each set at each atom, less the atom's own; shape (atoms, sets).
        fields: Likewise, shape (atoms, 3, sets).
        virials: Shape (6, sets, sets). That of a combination c of the sets is c · virials · c.
    """

    potentials: Array
    fields: Array
    virials: Array


def coulomb_sums(frame: Frame, charges: Array, width: float) -> Sums:
    """Each column of `charges` must be neutral."""
    if all(frame.pbc):
        return _periodic(frame, charges, width)
    periodic = frame.cell[np.array(frame.pbc)]
    normals = np.linalg.svd(np.vstack([periodic, np.zeros(3)]))[2][len(periodic) :]
    across = normals.T @ normals
    places, along = (frame.positions - frame.positions.mean(axis=0)) @ across, np.eye(3) - across
    if len(periodic) or len(frame) > _MOST_PAIRED:
        potentials, fields, virials = _in_vacuum(frame, normals, places, charges, width)
    else:
        (potentials, fields) = _by_pairs(places, charges, width)
        virials = np.zeros((6, *charges.shape[1:] * 2))
    # In an open direction the virial is that of the forces themselves.
    moments = np.einsum("ia,is,ibt->stab", places, charges, fields) @ (across + 2 * along)
    moments += along @ virials[_FULL].transpose(2, 3, 0, 1) @ along
    return Sums(potentials, fields, sum(moments.transpose(*order)[VOIGT] for order in _SWAPS) / 4)  # type: ignore[arg-type]


def _in_vacuum(frame: Frame, normals: Array, places: Array, charges: Array, width: float) -> Sums:
    """Repeated far apart along those normals, and without what the images' dipoles add."""
    periodic = frame.cell[np.array(frame.pbc)]
    extent = np.ptp(places @ normals.T, axis=0).max() + _REACH * width
    length = extent + _GAP * np.linalg.norm(periodic, axis=1).max(initial=extent * (len(normals) > 1))
    cell = np.vstack([periodic, 2 ** (np.ceil(4 * np.log2(length)) / 4) * normals])  # it seldom changes
    potentials, fields, virials = _periodic(replace(frame, cell=cell, pbc=(True,) * 3), charges, width)
    dipoles = places.T @ charges
    slopes = 4 * np.pi * COULOMB / abs(np.linalg.det(cell)) / len(normals) * dipoles
    virials += np.multiply.outer(np.eye(3)[VOIGT] / 2, dipoles.T @ slopes)
    return Sums(potentials + places @ slopes, fields - slopes, virials)


def _pair(r: Array, width: float) -> tuple[Array, Array]:
    """The energy of two unit charges, and their repulsion over r."""
    rate = 1 / (np.sqrt(2) * width)
    energies = COULOMB * erf(rate * r) / r
    return energies, (energies - COULOMB * 2 * rate / np.sqrt(np.pi) * np.exp(-((rate * r) ** 2))) / r**2


def _by_pairs(positions: Array, charges: Array, width: float) -> tuple[Array, Array]:
    vectors = positions[:, None] - positions
    energies, pushes = _pair(np.maximum(np.linalg.norm(vectors, axis=2), 1e-4), width)
    np.fill_diagonal(energies, 0.0)
    return energies @ charges, (pushes[..., None] * vectors).swapaxes(1, 2) @ charges


def _periodic(frame: Frame, charges: Array, width: float) -> Sums:
    """Waves fill a vacuum too. So a cell with much of it takes wider charges, and the difference pair by pair."""
    wider = max(width, min(_WIDEST, _SPARSE * np.cbrt(frame.volume / len(frame))))
    found = _by_waves(frame.positions, frame.cell, charges, wider)
    if wider == width:
        return found
    centre, neighbour, _, vectors = neighbour_list(frame, _REACH * wider)
    r = np.linalg.norm(vectors, axis=1)
    energies, pushes = np.subtract(_pair(r, width), _pair(r, wider))

    def summed(values: Array) -> Array:
        return coo_array((values, (centre, neighbour)), shape=(len(frame),) * 2) @ charges

    fields = np.stack([summed(-pushes * axis) for axis in vectors.T], axis=1)
    virials = [
        charges.T @ summed(pushes * vectors[:, a] * vectors[:, b] / 2) for a, b in zip(*VOIGT, strict=True)
    ]
    return Sums(found.potentials + summed(energies), found.fields + fields, found.virials + virials)


def _by_waves(positions: Array, cell: Array, charges: Array, width: float) -> Sums:
    """Over half of the wave vectors, since the others are their mirror images."""
    reciprocal, sets = 2 * np.pi * np.linalg.inv(cell).T, charges.shape[1]
    counts = (_REACH / width * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int)
    orders = [np.arange(-count * (axis < 2), count + 1) for axis, count in enumerate(counts)]
    grid = np.stack(np.meshgrid(*orders, indexing="ij"), axis=-1).reshape(-1, 3)
    waves = grid @ reciprocal
    squares = np.einsum("ki,ki->k", waves, waves)
    squares[squares == 0] = np.inf
    weights = (1 + (grid[:, 2] > 0)) * np.exp(-(width**2) * squares / 2) / squares
    weights *= 4 * np.pi * COULOMB / abs(np.linalg.det(cell))
    transform = (_Direct if len(positions) * len(grid) <= _MOST_DIRECT else _Fast)(
        positions @ reciprocal.T, orders
    )
    factors = transform.over_atoms(charges)
    weighted = weights * factors.conj()
    found = transform.over_waves(np.concatenate([weighted, *(-1j * axis * weighted for axis in waves.T)]))
    strains = np.eye(3)[VOIGT][:, None] - waves.T[VOIGT[0]] * waves.T[VOIGT[1]] * (2 / squares + width**2)
    return Sums(
        found[:, :sets] - COULOMB * np.sqrt(2 / np.pi) / width * charges,
        found[:, sets:].reshape(-1, 3, sets),
        ((strains[:, None] * weighted) @ factors.T).real / 2,
    )


class _Direct:
    """Sums of exp(i · orders · phases), as products of one factor for each axis."""

    def __init__(self, phases: Array, orders: list[np.ndarray]) -> None:
        first, second, self._last = (
            np.exp(1j * np.outer(*pair)) for pair in zip(phases.T, orders, strict=True)
        )
        self._plane = (first[:, :, None] * second[:, None]).reshape(len(phases), -1)

    def over_atoms(self, charges: Array) -> np.ndarray:
        """Shape (sets, waves)."""
        return (self._plane.T @ (charges.T[:, :, None] * self._last)).reshape(charges.shape[1], -1)

    def over_waves(self, amplitudes: np.ndarray) -> Array:
        """The real part, shape (atoms, sets)."""
        lines = self._plane @ amplitudes.reshape(len(amplitudes), self._plane.shape[1], -1)
        return (lines * self._last).real.sum(axis=2).T


class _Fast:
    """The same in N log N."""

    def __init__(self, phases: Array, orders: list[np.ndarray]) -> None:
        self._library = import_module("finufft")
        self._phases, self._shape = np.ascontiguousarray(phases.T % (2 * np.pi)), tuple(map(len, orders))
        self._shift = np.exp(
            1j * (len(orders[2]) // 2) * phases[:, 2]
        )  # the library's orders lie around zero
        self._options: dict[str, Any] = {"isign": 1, "eps": 1e-8, "nthreads": 1}

    def over_atoms(self, charges: Array) -> np.ndarray:
        sources = np.ascontiguousarray(charges.T * self._shift)
        return self._library.nufft3d1(*self._phases, sources, self._shape, **self._options).reshape(
            len(sources), -1
        )

    def over_waves(self, amplitudes: np.ndarray) -> Array:
        return (
            self._library.nufft3d2(*self._phases, amplitudes.reshape(-1, *self._shape), **self._options)
            * self._shift
        ).real.T
