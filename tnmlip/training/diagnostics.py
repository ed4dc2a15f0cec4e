"""What is wrong with, or missing from, the data of a fit."""

from itertools import combinations_with_replacement

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset, Frame
from tnmlip.data.sampling import sample_frames
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.model.checks import warn
from tnmlip.model.factors import Factors, space_of
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums
from tnmlip.optimize import LevenbergMarquardt, run
from tnmlip.training.objective.loss import LeastSquaresProblem
from tnmlip.training.search.budget import can_solve_linear

_MOST_NAMES = 6
_QUICK_STEPS, _QUICK_PARAMETERS = 3, 2000
_GPA = 160.21766  # in 1 eV/Å³


def fitted_frames(data: Dataset, weights: Weights) -> Dataset:
    """The frames that contribute to the loss. The others would only dilute its mean."""

    def counts(frame: Frame) -> bool:
        labels, factors = (
            (frame.energy, frame.forces, frame.virial),
            (weights.energy, weights.force, weights.stress),
        )
        return any(
            label is not None and a * b > 0
            for label, a, b in zip(labels, factors, frame.weights, strict=True)
        )

    chosen = data[[counts(frame) for frame in data]]
    if not chosen:
        raise InputError(
            f"{data[0].origin}, and every frame after it: no energy, force or stress with a weight above zero; "
            "check the weights, and name unusual keys with --energy-key and --force-key"
        )
    if len(chosen) < len(data):
        warn(f"{len(data) - len(chosen)} of {len(data)} frames have no label with a weight, and are left out")
    return chosen


def warn_of_unseen_pairs(species: tuple[str, ...], counts: Indices) -> None:
    """`counts` has the number of neighbours for each pair of species."""
    pairs = combinations_with_replacement(range(len(species)), 2)
    if unseen := [f"{species[a]}-{species[b]}" for a, b in pairs if not counts[a, b]]:
        count = len(species) * (len(species) + 1) // 2
        lack = f"no {', '.join(unseen)} pair"
        if len(unseen) > _MOST_NAMES:
            lack = f"none of {len(unseen)} of the {count} kinds of pair, such as {', '.join(unseen[:3])},"
        warn(
            f"the data has {lack} within the cutoff, so the model infers those from their elements' other pairs; "
            "add structures that have them"
        )


def richest_mixture(data: Dataset) -> int:
    """The most elements in one frame."""
    return max(len(set(frame.numbers.tolist())) for frame in data)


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
    ours, theirs = _shears(predicted), _shears(sample)
    if not (np.isfinite(ours).all() and ours.any() and theirs.any()):
        return
    agreement = ours @ theirs / np.sqrt((ours @ ours) * (theirs @ theirs))
    ratio = np.linalg.norm(theirs) / np.linalg.norm(ours)
    if abs(agreement) < 0.5:
        return
    causes = ["have the opposite sign"] if agreement < 0 else []
    if not 0.125 < ratio < 8:
        units = " (GPa?)" if 0.5 < ratio / _GPA < 2 else " (kbar?)" if 5 < ratio / _GPA < 20 else ""
        causes.append(f"are about {ratio:.3g} times as large{units}")
    if causes:
        warn(
            f"against what the energies and forces imply, the stresses {' and '.join(causes)}; they must be in "
            "eV/Å³ and positive under tension. Correct them, or fit with --stress-weight 0"
        )


def _quick_fit(potential: Potential, arrays: Arrays, sample: Dataset) -> Arrays:
    """A few steps on energies and forces. A large model only has its linear blocks solved."""
    sums, space = LocalSums(potential, sample, Weights(force=1, stress=0), 1), space_of(potential, {})
    prior = potential.prior(arrays, sample) if potential.provides("prior") else None
    problem = LeastSquaresProblem(potential, sums, len(sample), prior, 1.0)
    steps = _QUICK_STEPS if potential.parameter_count <= _QUICK_PARAMETERS else 0
    return space.to_dense(
        run(LevenbergMarquardt(), problem, space, space.decompose(arrays), max_iter=steps).points
    )


def _shears(frames: Dataset) -> Array:
    """The traceless virials per atom. Forces fix those, but not the pressure where all frames have one volume."""
    virials = np.array([frame.virial / len(frame) for frame in frames if frame.virial is not None])
    shears = virials - np.einsum("fii,jk->fjk", virials, np.eye(3) / 3)
    return np.where(np.abs(shears) > 1e-6 * np.abs(virials).max(), shears, 0.0).ravel()
