"""What is wrong with, or missing from, the data of a fit."""

from collections import defaultdict
from itertools import combinations_with_replacement

import numpy as np

from tnmlip.arrays import Indices
from tnmlip.data import Dataset, pair_statistics
from tnmlip.data.sampling import is_bulk
from tnmlip.model.checks import warn, warn_of_short_distances
from tnmlip.model.shard import Weights
from tnmlip.training.work import Work
from tnmlip.uncertainty.doubts import warn_of_gaps


def check_data(work: Work) -> None:
    """Warn of what is odd in the data. A model keeps the pairs that the data lacks, unless there is no prior."""
    potential, (_, _, data, valid, *_), original = work.potential, work.inputs, work.inputs.original
    counts, shortest = pair_statistics(data, potential.species, potential.cutoff)
    if original is None or work.options.prior == "off":
        warn_of_unseen_pairs(potential.species, counts, is_fitted=original is not None)
    if original is None and work.options.prior != "off" and work.options.max_iter != 0:
        warn_of_gaps(data, work.options.energy_weight)
    if shortest.min() < potential.min_distance:
        warn_of_short_distances(potential, data)
    if valid:
        warn_of_short_distances(potential, valid, "the validation data")
        work.runner.sums(valid)  # a frame that the potential refuses must not end a finished fit


def pressure_note(data: Dataset, weights: Weights) -> str:
    """What the data leaves open about the pressure, and what that costs; empty if nothing."""
    cells = [frame for frame in data if is_bulk(frame)]
    volumes: dict[tuple[float, ...], set[float]] = defaultdict(set)
    for frame in cells:
        shares = np.bincount(frame.numbers) / len(frame)
        volumes[tuple(shares.round(6))].add(round(np.log(frame.volume / len(frame)), 2))
    is_varied = any(len(each) > 1 for each in volumes.values()) or 2 * len(volumes) > len(cells) > 1
    has_stresses = weights.stress and any(
        frame.virial is not None and frame.weights.stress for frame in cells
    )
    if not cells or (is_varied and has_stresses):
        return ""
    if is_varied:
        return (
            "No stresses were fitted, so pressures and elastic constants rest on the energies alone. "
            "Check them before a run at constant pressure, or fit stresses."
        )
    if has_stresses:
        return (
            "The data has one volume for each composition, so the bulk modulus and thermal expansion are guesses. "
            "Add compressed and stretched frames."
        )
    return (
        "No stresses were fitted, and the data has one volume for each composition, so the pressure is arbitrary: a "
        "run at constant pressure will find a wrong density. Fit stresses, or add compressed and stretched frames."
    )


def warn_of_unseen_pairs(species: tuple[str, ...], counts: Indices, *, is_fitted: bool) -> None:
    """`counts` has the number of neighbours for each pair of species."""
    pairs = combinations_with_replacement(range(len(species)), 2)
    if not (unseen := [f"{species[a]}-{species[b]}" for a, b in pairs if not counts[a, b]]):
        return
    lack, count = f"no {', '.join(unseen)} pair", len(species) * (len(species) + 1) // 2
    if len(unseen) > 6:
        lack = f"none of {len(unseen)} of the {count} kinds of pair, such as {', '.join(unseen[:3])},"
    absent = ", ".join(symbol for symbol, row in zip(species, counts, strict=True) if not row.any())
    if is_fitted:
        cost = f"the result is no longer valid for {absent or 'those'}; leave the prior on, which keeps them"
    elif absent:
        cost = f"the model is not valid for {absent}; add structures that have them"
    else:
        cost = "the model infers those from their elements' other pairs; add structures that have them"
    warn(f"the data has {lack} within the cutoff, so {cost}")
