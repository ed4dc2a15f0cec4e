"""The start. The loss has many minima, and the first steps decide among them.

Two things make that choice good at any seed: all pairs of elements begin with the same radial functions, and the
prior is weak at first. Racing several starts does not: the loss after ten steps says little of the last.
"""

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.data.species import MANY_SPECIES, likeness
from tnmlip.lowrank.algebra import along_axis
from tnmlip.training.search.size import PAIR_AXES

_UNLIKE = 0.1  # of each pair's own noise: with none, a low-rank start would have factors of zero
_UNLIKE_AMONG_MANY = 0.3


def alike(potential: Potential, arrays: Arrays) -> Arrays:
    """A random start whose radial functions are nearly the first pair's for all pairs.

    A function then plays one role for all elements. Such fits end lower, and carry over to new mixtures. Among
    many elements the differences vary smoothly over the periodic table, so that a few factors can tell them apart.
    """

    def evened(array: Array) -> Array:
        if len(array) < MANY_SPECIES:
            return array[:1, :1] + _UNLIKE * (array - array[:1, :1])
        values, vectors = np.linalg.eigh(likeness(potential.species))
        noise, root = array - array.mean(axis=(0, 1)), vectors * np.sqrt(np.abs(values)) @ vectors.T
        return array[:1, :1] + _UNLIKE_AMONG_MANY * along_axis(root, along_axis(root, noise, 0), 1)

    return {
        name: evened(array) if potential.blocks[name].axes[:2] == PAIR_AXES else array
        for name, array in arrays.items()
    }
