"""What single precision does to a model's forces. A model whose large terms nearly cancel loses many digits."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np
from ase.build import bulk

from tnmlip.adapter import EnginePotential, Potential
from tnmlip.arrays import Arrays
from tnmlip.data import Frame, frame_from_atoms
from tnmlip.errors import InputError

_MOST_ERROR = 1e-3  # in eV/Å, or of the forces if those are above 1 eV/Å


def checked_rounding(potential: Potential, arrays: Arrays, place: str) -> float | None:
    """The largest error of a force in eV/Å, on the sample cells that are most like the model's data."""
    if not isinstance(potential, EnginePotential):
        return None
    engine, parameters, found = potential.frozen(arrays, 1).engine, potential.flatten(arrays), []
    for frame in _sample_cells(potential):
        with suppress(InputError):
            layout = potential.prepare([frame])
            exact = engine.predict(parameters, layout).forces
            with np.errstate(over="ignore"):
                rough = engine.in_single.predict(parameters, layout.in_single).forces
            found.append((np.sqrt(np.mean(exact**2)), np.abs(rough - exact).max()))
    force, error = np.max(sorted(found)[: -(-len(found) // 2)], axis=0, initial=0.0)  # the rest are strained
    if not error <= _MOST_ERROR * max(force, 1.0):
        raise InputError(
            f"{place}: single precision would change this model's forces by {1000 * error:.2g} meV/Å, since its "
            "terms nearly cancel or overflow; leave --precision out"
        )
    return float(error)


def _sample_cells(model: Potential) -> Iterator[Frame]:
    """Rattled lattices of random elements, from the model's shortest distance outwards."""
    rng, nearest = np.random.default_rng(0), model.min_distance or model.cutoff / 3
    for lattice, spacing in product(("bcc", "fcc", "diamond"), np.geomspace(1.15, 2.0, 6) * nearest):
        atoms = bulk("H", lattice, a=1.0, cubic=True).repeat(2)
        scale = min(spacing, 0.75 * model.cutoff) / atoms.get_distances(0, range(1, len(atoms))).min()
        atoms.set_cell(scale * atoms.cell, scale_atoms=True)
        atoms.symbols = rng.choice(model.species, len(atoms))
        atoms.rattle(0.03 * spacing, rng=rng)
        yield frame_from_atoms(atoms)
