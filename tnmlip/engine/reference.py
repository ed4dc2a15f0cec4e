"""The engine in plain NumPy: slow, short, and the oracle of the kernels' tests.

It shares no derivative code with them. The formulas are differentiated by complex step, which is exact to
rounding, and the polynomial by a textbook reverse pass.
"""

from collections.abc import Sequence

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.neighbours import Pairs
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.description import Description
from tnmlip.engine.results import Prediction

_STEP = 1e-30


def _columns(values: Sequence[Real], like: Array) -> Array:
    return np.stack([value + np.zeros_like(like) for value in values], axis=-1)


def radial_basis(description: Description, centre: int, neighbour: int, distances: Array) -> Array:
    """Q_n(r) for one pair of species, shape (distances, basis)."""
    basis = description.basis
    constants = basis.constants[0 if basis.rows is None else basis.rows[centre, neighbour]]
    inside = distances.real < description.cutoff
    return _columns(basis.formula(distances, constants), distances) * inside[:, None]


def pair_terms(description: Description, parameters: Array, types: Indices, pairs: Pairs) -> Array:
    """Each pair's f_μ(r) Y_a(u), shape (pairs, densities as the polynomials see them)."""
    distances = np.sqrt((pairs.vector**2).sum(axis=1))
    angular = _columns(description.angular(*(pairs.vector.T / distances)), distances)
    coefficients = np.append(parameters, 0.0)[description.coefficients]
    radials, angulars = np.array(description.densities).T
    terms = np.zeros((len(distances), description.density_count), dtype=distances.dtype)
    for centre, neighbour in set(zip(types[pairs.centre], types[pairs.neighbour], strict=True)):
        chosen = (types[pairs.centre] == centre) & (types[pairs.neighbour] == neighbour)
        basis = radial_basis(description, centre, neighbour, distances[chosen])
        if description.nearest is not None:
            basis[:, -1] *= _is_nearest(description.nearest, types, pairs, distances.real)[chosen]
        radial = np.hstack([basis @ coefficients[centre, neighbour].T, basis])
        first = neighbour * len(radials) * description.by_neighbour
        terms[chosen, first : first + len(radials)] = radial[:, radials] * angular[chosen][:, angulars]
    return terms


def _is_nearest(nearest: Array, types: Indices, pairs: Pairs, distances: Array) -> np.ndarray:
    order = np.lexsort((distances - nearest[types[pairs.centre], types[pairs.neighbour]], pairs.centre))
    firsts = order[np.flatnonzero(np.diff(pairs.centre[order], prepend=-1))]
    return np.isin(np.arange(len(distances)), firsts)


def densities(description: Description, parameters: Array, types: Indices, pairs: Pairs) -> Array:
    """ρ, shape (atoms, densities)."""
    totals = np.zeros((len(types), description.density_count))
    np.add.at(totals, pairs.centre, pair_terms(description, parameters, types, pairs))
    return totals


def site_energies(
    description: Description, parameters: Array, species: int, rho: Array
) -> tuple[Array, Array]:
    """E_i and dE_i/dρ, for atoms of one species."""
    polynomial, embedding = description.polynomials[species], description.embedding
    values = polynomial.values(rho, parameters)

    def embed(outputs: Array) -> Array:
        return embedding.formula(list(outputs), embedding.constants[species]) if embedding else outputs[0]

    outputs, adjoints = values[polynomial.outputs], np.zeros_like(values)
    for slot, nudge in zip(polynomial.outputs, np.eye(len(outputs)), strict=True):
        adjoints[slot] += embed(outputs + 1j * _STEP * nudge[:, None]).imag / _STEP
    for target, factor, left, right in reversed(polynomial.terms):
        if target in polynomial.neurons:
            adjoints[target] *= 1 - values[target] ** 2
        adjoints[left] += factor * adjoints[target] * values[right]
        adjoints[right] += factor * adjoints[target] * values[left]
    return embed(outputs) + parameters[description.offsets[species]], adjoints[1 : 1 + rho.shape[1]].T


def predict(description: Description, parameters: Array, types: Indices, pairs: Pairs) -> Prediction:
    """The energy, forces and virial of one frame."""
    rho = densities(description, parameters, types, pairs)
    energies, adjoints = np.zeros(len(types)), np.zeros_like(rho)
    for species in np.unique(types):
        chosen = types == species
        energies[chosen], adjoints[chosen] = site_energies(description, parameters, species, rho[chosen])

    slopes = np.zeros_like(pairs.vector)  # dE/d(pair vector)
    for axis, nudge in enumerate(np.eye(3)):
        nudged = pairs._replace(vector=pairs.vector + 1j * _STEP * nudge)
        change = pair_terms(description, parameters, types, nudged).imag / _STEP
        slopes[:, axis] = (change * adjoints[pairs.centre]).sum(axis=1)
    forces = np.zeros((len(types), 3))
    np.add.at(forces, pairs.centre, slopes)
    np.add.at(forces, pairs.neighbour, -slopes)
    virial = -slopes.T @ pairs.vector
    voigt = virial[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
    return Prediction(energies.sum(keepdims=True), forces, voigt[None], energies)
