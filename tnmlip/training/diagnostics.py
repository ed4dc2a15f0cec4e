"""What is wrong with, or missing from, the data of a fit."""

from collections import defaultdict
from itertools import combinations_with_replacement, permutations
from typing import Any

import numpy as np
from ase import units

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, pair_statistics
from tnmlip.data.labels import VASP_ORDER, reordered
from tnmlip.data.sampling import is_bulk, richest_mixture, sample_frames
from tnmlip.model import Model
from tnmlip.model.checks import warn, warn_of_short_distances
from tnmlip.model.factors import Factors, space_of
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums
from tnmlip.optimize import LevenbergMarquardt, run
from tnmlip.training.objective.loss import LeastSquaresProblem
from tnmlip.training.plan import LEG
from tnmlip.training.search.budget import LARGEST_SEARCH, can_solve_linear
from tnmlip.training.work import Work

_MOST_NAMES = 6


def check_data(work: Work) -> None:
    """Warn of what is odd in the data."""
    (potential, start, is_fitted, data, valid, *_), weights = work.inputs, work.options.weights
    counts, shortest = pair_statistics(data, potential.species, potential.cutoff)
    warn_of_unseen_pairs(potential.species, counts, is_fitted=is_fitted)
    if shortest.min() < potential.min_distance:
        warn_of_short_distances(potential, data)
    if valid:
        warn_of_short_distances(potential, valid, "the validation data")
        work.runner.frames(valid)  # a frame that the potential refuses must not end a finished fit
    if weights.stress:
        warn_of_odd_stresses(potential, start.arrays, data, is_fitted=is_fitted)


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
    if len(unseen) > _MOST_NAMES:
        lack = f"none of {len(unseen)} of the {count} kinds of pair, such as {', '.join(unseen[:3])},"
    absent = ", ".join(symbol for symbol, row in zip(species, counts, strict=True) if not row.any())
    if is_fitted:
        cost = (
            f"the result is no longer valid for {absent or 'those'}, and can be wrong there by many eV an atom; to "
            "keep what the model knows, add structures that have them, which need no labels"
        )
    elif absent:
        cost = f"the model is not valid for {absent}; add structures that have them"
    else:
        cost = "the model infers those from their elements' other pairs; add structures that have them"
    warn(f"the data has {lack} within the cutoff, so {cost}")


def warn_of_unseen_mixtures(potential: Potential, data: Dataset) -> None:
    """Compression keeps only what the structures show it."""
    most = richest_mixture(data)
    if most < len(potential.species):
        warn(
            f"no structure mixes more than {most} of the model's {len(potential.species)} elements, so its accuracy "
            "on richer mixtures may be lost; add such structures, which need no labels"
        )


def warn_of_odd_stresses(potential: Potential, arrays: Arrays, data: Dataset, *, is_fitted: bool) -> None:
    """Compare the stress labels with those of a quick fit that has not seen them."""
    stressed = data[
        [frame.virial is not None and frame.weights.stress > 0 and any(frame.pbc) for frame in data]
    ]
    if not stressed:
        return
    sample = sample_frames(stressed, atoms=600)
    if not is_fitted:
        if not can_solve_linear(potential):
            return
        arrays = _quick_fit(potential, arrays, sample)
    predicted = Model(potential, Factors.dense(potential, arrays)).predict(sample, threads=1)
    pairs: list[Any] = [
        [a.forces, b.forces] for a, b in zip(predicted, sample, strict=True) if b.forces is not None
    ]
    ours, labels = np.concatenate(pairs, axis=1) if pairs else np.zeros((2, 1))
    if np.linalg.norm(ours - labels) > np.linalg.norm(labels) / 2:
        return  # a model that misses the forces says nothing of the stresses
    if fault := stress_fault(_shears(predicted), _shears(sample)):
        warn(f"against what the energies and forces imply, the stresses {fault}")


def stress_fault(ours: Array, theirs: Array) -> str:
    """What is wrong with their tensors, shape (frames, 3, 3), and the way out; empty if nothing or unclear."""
    if not (np.isfinite(ours).all() and ours.any() and theirs.any()):
        return ""
    misfits = {
        order: 1 - _cosine(*(each[:, [0, 1, 0], [1, 2, 2]] for each in (ours, labels))) ** 2
        for order in permutations(VASP_ORDER[3:])
        for labels in [np.array([reordered(each, VASP_ORDER[:3] + order) for each in theirs])]
    }
    best = min(misfits, key=misfits.__getitem__)
    if len(ours) > 3 and 4 * misfits[best] < misfits[VASP_ORDER[3:]] - 1e-6:
        order = ",".join(best)
        return (
            f"have their shears mixed up: those read as xy,yz,xz fit as {order}. Give --shear-order {order}"
        )
    agreement, ratio = _cosine(ours, theirs), np.linalg.norm(theirs) / np.linalg.norm(ours)
    causes = ["have the opposite sign"] if agreement < 0 else []
    if not 0.125 < ratio < 8:
        guess = " (GPa?)" if 0.5 < ratio * units.GPa < 2 else " (kbar?)" if 5 < ratio * units.GPa < 20 else ""
        causes.append(f"are about {ratio:.3g} times as large{guess}")
    way_out = "they must be in eV/Å³ and positive under tension. Correct them, or fit with --stress-weight 0"
    return f"{' and '.join(causes)}; {way_out}" if causes and abs(agreement) >= 0.5 else ""


def _cosine(first: Array, second: Array) -> float:
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) or 1.0))


def _quick_fit(potential: Potential, arrays: Arrays, sample: Dataset) -> Arrays:
    """A few steps on energies and forces. A large model only has its linear blocks solved."""
    sums, space = LocalSums(potential, sample, Weights(force=1, stress=0), 1), space_of(potential, {})
    prior = potential.prior(arrays, sample) if potential.provides("prior") else None
    problem = LeastSquaresProblem(potential, sums, len(sample), prior, 1.0)
    steps = LEG if potential.parameter_count <= LARGEST_SEARCH else 0
    outcome = run(LevenbergMarquardt(), problem, space, space.decompose(arrays), max_iter=steps)
    return space.to_dense(outcome.points)


def _shears(frames: Dataset) -> Array:
    """The traceless virials per atom. Forces fix those, but not the pressure where all frames have one volume."""
    virials = np.array([frame.virial / len(frame) for frame in frames if frame.virial is not None])
    shears = virials - np.einsum("fii,jk->fjk", virials, np.eye(3) / 3)
    return np.where(np.abs(shears) > 1e-6 * np.abs(virials).max(), shears, 0.0)
