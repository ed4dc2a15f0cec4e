"""Warnings about a model meeting data that it was not made for."""

import warnings
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
from ase.data import atomic_numbers

from tnmlip.adapter import Potential
from tnmlip.arrays import Arrays
from tnmlip.data import Dataset
from tnmlip.data.sampling import sample_frames
from tnmlip.data.species import type_table
from tnmlip.data.summary import pair_statistics
from tnmlip.errors import InputError, TnmlipWarning
from tnmlip.model.metrics import Errors, error_sums
from tnmlip.model.shard import Shard, Weights

_MOST_TYPES = 12  # beyond that, trying every swap takes longer than the evaluation
_FAR_BETTER = 4.0  # in the loss, so 2 in the errors


def warn(message: str) -> None:
    """Raise a `TnmlipWarning`."""
    warnings.warn(message, TnmlipWarning, stacklevel=3)


def warn_of_short_distances(potential: Potential, data: Dataset, name: str = "the data") -> None:
    """Below its minimum a model extrapolates, often without bound."""
    if potential.min_distance <= 0.01 or potential.core is not None:
        return
    shortest = pair_statistics(data, potential.species, potential.min_distance)[1]
    if shortest.min() < potential.min_distance:
        pair = "-".join(
            potential.species[index] for index in np.unravel_index(shortest.argmin(), shortest.shape)
        )
        warn(
            f"{name} has a {pair} distance of {shortest.min():.3f} Å, below the model's minimum of "
            f"{potential.min_distance:.3f} Å, where it is unreliable; add such structures to a new fit"
        )


def warn_of_better_order(potential: Potential, arrays: Arrays, data: Dataset, *, is_anonymous: bool) -> None:
    """Would numbered types, the model's if it `is_anonymous` or else the data's, suit better in another order?"""
    species = potential.species
    if not is_anonymous:
        species = next((frame.type_names for frame in data if frame.type_names), ())
        data = data[[frame.type_names == species for frame in data]]
    labelled = data[[frame.labelled for frame in data]]
    if not 1 < len(species) <= _MOST_TYPES or not labelled or not set(species) <= set(potential.species):
        return
    sample = sample_frames(labelled, atoms=200)

    def errors(order: tuple[str, ...]) -> tuple[float, float]:
        """Naming a model's types `order` is the same as renaming the data's atoms the other way."""
        old, new = (order, species) if is_anonymous else (species, order)
        numbers = np.array([atomic_numbers[symbol] for symbol in new])
        renamed = [replace(frame, numbers=numbers[type_table(old)[frame.numbers]]) for frame in sample]
        try:
            found = Errors.of(error_sums(Shard(potential, renamed, Weights(stress=0)), arrays))
        except InputError:
            return np.inf, np.inf
        return found.loss or 0.0, found.force_rmse or 0.0

    scores, best = {species: errors(species)}, species
    for _ in species:  # all orders of a few species, and otherwise the best swap, again and again
        orders = permutations(species) if len(species) <= 4 else _swaps(best)
        scores |= {order: errors(order) for order in orders if order not in scores}
        previous, best = best, min(scores, key=scores.__getitem__)
        if best == previous:
            break
    (given_loss, given_force), (loss, force) = scores[species], scores[best]
    if _FAR_BETTER * loss < given_loss and force <= given_force:
        warn(
            f"the model fits this data far better with --species {','.join(best)} (loss {loss:.3g} on a sample) "
            f"than with {','.join(species)} ({given_loss:.3g}); check the order of the types"
        )


def _swaps(order: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [
        tuple({first: second, second: first}.get(symbol, symbol) for symbol in order)
        for first, second in combinations(order, 2)
    ]
