"""A ZBL core: closer than any training distance, a known wall takes over from the fitted functions.

Each pair's radial functions are read at a distance s(r) that is r down to the trusted distance, and then comes
smoothly to rest. The wall ZBL(r) − ZBL(s(r)) is added. So the force along the pair is the mixture
s′ · fitted + ZBL(r) − s′ · ZBL(s), with s′ falling from 1 to 0. It repels wherever the fitted force does, and
beyond the trusted distance nothing changes.

Walls do not close the holes that open when several neighbours are close at once, as in a cascade. So the fitted
part of a site energy also levels off smoothly below a *floor*, which lies under all that the data has. An atom's
*crowding* is its share of the ZBL energy of its neighbours. Past an onset that the data sets, the floor rises with
it, so a squeezed cell finds no level ground to rest on.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.zbl import zbl_constants, zbl_energy
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.description import (
    AngularFormula,
    Description,
    Embedding,
    EmbeddingFormula,
    RadialBasis,
    RadialFormula,
)
from tnmlip.engine.functions import exp, shifted, sqrt, where
from tnmlip.engine.polynomial import Polynomial

TAKEOVER = 0.2
"""The wall has taken over once a pair is this share of its trusted distance closer."""
DEPTH = 0.5
"""eV below its floor, which a site energy never reaches."""
_NEVER = 1e100  # eV, for a floor or an onset that is absent
_OWN = 5  # constants of the core, before the basis's own
_EXTRA = 2  # densities and outputs: the crowding, and then the wall


def with_zbl_core(
    description: Description, numbers: Indices, trusted: Array, floors: Array | None
) -> Description:
    """`trusted` is in Å, shape (species, species). Each species has its atomic number, and its `floors` in eV:
    a row of the floor and its onset, or just a floor that never rises."""
    basis, count = description.basis, len(numbers)
    rows = np.zeros((count, count), dtype=int) if basis.rows is None else basis.rows
    charge, screening = zbl_constants(numbers[:, None] * 1.0, numbers * 1.0)
    cutoffs = np.full(trusted.shape, description.cutoff)
    own = np.stack([trusted, 1 / (TAKEOVER * trusted), charge / 2, screening, cutoffs], axis=-1)
    constants = np.concatenate([own, basis.constants[rows]], axis=-1).reshape(count**2, -1)
    floors = np.full(count, -_NEVER) if floors is None else floors
    return with_extras(
        description,
        RadialBasis(_Basis(basis.formula), constants, np.arange(count**2).reshape(count, count)),
        description.embedding,
        np.c_[floors, np.full(count, _NEVER)][:, :2],
    )


def with_extras(
    description: Description, basis: RadialBasis, embedding: Embedding | None, floors: Array
) -> Description:
    """`basis` ends in two more functions, the crowding and the wall. The `embedding` is held above its `floors`."""
    functions, size = description.coefficients.shape[2:]
    fitted, own = embedding or (None, np.empty((len(floors), 0)))
    extended = {each: _with_wall(each, description) for each in set(description.polynomials)}
    return replace(
        description,
        basis=basis,
        coefficients=np.pad(description.coefficients, [(0, 0)] * 3 + [(0, _EXTRA)], constant_values=-1),
        angular=_Angular(description.angular),
        densities=[
            *((radial, angular + 1) for radial, angular in description.densities),
            *((functions + size + extra, 0) for extra in range(_EXTRA)),
        ],
        polynomials=[extended[each] for each in description.polynomials],
        embedding=Embedding(_Embedding(fitted), np.c_[floors, own]),
        far=None,
    )


def levelled(energy: Real, floor: Real) -> Real:
    """The same above the floor. Below it, it comes smoothly to rest."""
    is_below = energy < floor
    below = where(is_below, floor - energy, 0.0)
    return where(is_below, floor - below / sqrt(1.0 + below * below / DEPTH**2), energy)


def crowding_of(energy: Real, r: Real, cutoff: Real) -> Real:
    """What a neighbour adds to an atom's crowding, given half their ZBL `energy`. It fades out at the cutoff."""
    return energy * (1.0 - (r / cutoff) ** 2) ** 2


@dataclass(frozen=True)
class _Basis:
    """The fitted basis and the crowding at s(r), and then half the wall, since each pair is met from both ends."""

    fitted: RadialFormula

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        trusted, rate, charge, screening, cutoff = (constants[index] for index in range(_OWN))
        depth = (trusted - r) * rate
        t = where(depth < 1.0, where(depth > 0.0, depth, 0.0), 1.0)
        resting = where(depth > 0.0, trusted * (1.0 - TAKEOVER * t * (1.0 - t * t * (1.0 - 0.5 * t))), r)
        walls = [zbl_energy(each, charge, screening, exp) for each in (r, resting)]
        wall, crowding = where(depth > 0.0, walls[0] - walls[1], 0.0), crowding_of(walls[1], resting, cutoff)
        return [*self.fitted(resting, shifted(constants, _OWN)), crowding, wall]


@dataclass(frozen=True)
class _Angular:
    """The constant 1, for the wall, and then the fitted functions."""

    fitted: AngularFormula

    def __call__(self, x: Real, y: Real, z: Real) -> list[Real]:
        return [1.0, *self.fitted(x, y, z)]


@dataclass(frozen=True)
class _Embedding:
    """The fitted energy above its floor, plus the wall."""

    fitted: EmbeddingFormula | None

    def __call__(self, outputs: Any, constants: Any) -> Real:
        (crowding, wall), onset = outputs[-_EXTRA:], constants[1]
        energy = self.fitted(outputs[:-_EXTRA], shifted(constants, 2)) if self.fitted else outputs[0]
        past = where(crowding > onset, crowding - onset, 0.0)
        return levelled(energy, constants[0] + past * past / (past + DEPTH)) + wall


def _with_wall(polynomial: Polynomial, description: Description) -> Polynomial:
    """The same with the extra densities in each set of them. The sum of each over the sets is one more output."""
    stride, old = len(description.densities), polynomial.density_count
    sets = old // stride
    slots = np.arange(len(polynomial.depths))
    moved = (slots + _EXTRA * np.clip((slots - 1) // stride, 0, sets)).tolist()
    new = Polynomial(old + _EXTRA * sets)
    new.depths += polynomial.depths[1 + old :]
    new.weights = {moved[slot]: parameter for slot, parameter in polynomial.weights.items()}
    new.terms = [
        (moved[target], factor, moved[left], moved[right]) for target, factor, left, right in polynomial.terms
    ]
    new.neurons = {moved[slot] for slot in polynomial.neurons}
    new.outputs = [moved[slot] for slot in polynomial.outputs]
    for first in range(stride, stride + _EXTRA):
        densities = range(first, new.density_count, stride + _EXTRA)
        new.outputs.append(new.sum((1.0, new.density(each), new.ONE) for each in densities))
    return new
