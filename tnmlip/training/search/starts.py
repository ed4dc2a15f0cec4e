"""The start. The loss has many minima, and the first steps decide among them.

A *guided* start is the same at every seed: the adapter's own choice of radial functions, nearly alike for all pairs
of elements. A function then plays one role for all elements. Such fits end lower, and carry over to new mixtures.
"""

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array
from tnmlip.data import Dataset
from tnmlip.data.species import MANY_SPECIES, likeness
from tnmlip.lowrank.algebra import along_axis
from tnmlip.model.factors import Factors
from tnmlip.training.objective.offsets import with_species_energies
from tnmlip.training.search.budget import can_solve_linear
from tnmlip.training.search.size import PAIR_AXES

_UNLIKE = 0.1
"""Of each pair's own noise or, among many elements, of the functions' size. With none, a low-rank start would have
factors of zero."""


def new_starts(
    potential: Potential, data: Dataset, seed: int, *, is_guided: bool, is_even: bool
) -> list[Factors]:
    """If they are neither guided nor even across the pairs, there is one, which is random as in the paper."""
    rng, starts = np.random.default_rng(0 if is_guided else seed), []
    for arrays in map(
        dict, potential.guided_starts(data, rng) if is_guided else [potential.start(data, rng)]
    ):
        for name, block in potential.blocks.items():
            if is_even and block.axes[:2] == PAIR_AXES:
                arrays[name] = _evened(arrays[name], potential.species)
        start = Factors.dense(potential, arrays)
        starts.append(start if can_solve_linear(potential) else with_species_energies(potential, start, data))
    return starts


def _evened(array: Array, species: tuple[str, ...]) -> Array:
    """Among many elements the differences vary smoothly over the periodic table, so few factors tell them apart."""
    first = array[:1, :1]
    if len(array) < MANY_SPECIES:
        return first + _UNLIKE * (array - first)
    values, vectors = np.linalg.eigh(likeness(species))
    noise, root = array - array.mean(axis=(0, 1)), vectors * np.sqrt(np.abs(values)) @ vectors.T
    size = np.sqrt(np.mean(first**2) / (np.mean(noise**2) or 1.0))
    return first + _UNLIKE * size * along_axis(root, along_axis(root, noise, 0), 1)
