"""Stresses whose sign, order or unit contradicts the energies and forces.

A pair potential that is fitted without the stresses is crude, but it tells which way a frame is strained. Each frame
then has a vote of at most one on how the labels are to be read, so that no single frame can sway the verdict.
"""

import os
from collections import Counter
from collections.abc import Sequence
from itertools import permutations

import numpy as np
from ase.data import covalent_radii
from ase.units import GPa

from tnmlip.arrays import Array, Indices
from tnmlip.data.dataset import Dataset
from tnmlip.data.frame import Frame
from tnmlip.data.neighbours import Pairs, neighbour_list
from tnmlip.data.sampling import is_bulk, unlike_frames
from tnmlip.data.values import VASP_ORDER, components, reordered
from tnmlip.errors import InputError

_SURE = 3.0
"""Standard errors by which another reading must lead. It takes ten frames or more."""
_CLEAR = 0.6
"""The mean cosine that this reading must have with the pair potential's stresses."""
_OTHER_UNIT = 20.0
"""On public sets the pair potential's stresses are right within a factor of 5, and GPa are 160 times as many."""
_VOTERS, _FEWEST_VOTERS, _ATOMS = 200, 30, 5000
"""The frames that vote. They are fewer where they would have more atoms."""
_CUTOFF, _FUNCTIONS, _OWN_PAIRS = 5.0, 8, 10
"""Of the pair potential. The commonest kinds of pair have functions of their own, beside those that all share."""
_ENERGY_WEIGHT, _RIDGE = 30.0, 1e-3
"""An energy per atom counts as much as that many Å times a force; and the share of the normal matrix that damps it."""
_STIFFNESS, _STIFFNESS_WEIGHT = 100 * GPa, 3.0
"""Ten frames ask weakly for this bulk modulus, since nearly relaxed crystals leave even its sign open."""


def stress_fault(frames: Sequence[Frame]) -> str:
    """What is surely wrong with the stresses of these frames, and the way out; empty if nothing is sure."""
    if len(voters := _voters(frames)) <= _SURE**2:
        return ""
    try:
        ours = _pair_stresses(voters)
    except InputError:  # atoms coincide, which a fit refuses by itself
        return ""
    theirs = np.array([-np.asarray(frame.virial) / frame.volume for frame in voters])
    faults = []

    # Only changes from frame to frame count, since a pair potential may miss a stress that all of them share.
    changes = [(each - np.roll(each, 1, axis=0)).reshape(-1, 9) for each in (ours, theirs)]
    votes, agreement = _votes(*changes)
    if abs(agreement) > _CLEAR and _lead(votes * np.sign(agreement)) > _SURE:
        ratio = np.divide(*np.quantile(np.linalg.norm(changes, axis=2), 0.75, axis=1)[::-1])
        causes = ["have the opposite sign"] * (agreement < 0)
        if not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
            guess = " (GPa?)" if 0.3 < ratio * GPa < 3 else " (kbar?)" if 3 < ratio * GPa < 30 else ""
            causes.append(f"are about {ratio:.2g} times as large{guess}")
        if causes:
            way_out = "correct them or their --stress-unit, or give --stress-weight 0"
            faults.append(f"{' and '.join(causes)} (tension must be positive, in eV/Å³); {way_out}")
        theirs *= np.sign(agreement)

    readings = {
        order: _votes(_shears(ours), _shears(theirs, order)) for order in permutations(VASP_ORDER[3:])
    }
    best = max(readings, key=lambda order: readings[order][1])
    if readings[best][1] > _CLEAR and _lead(readings[best][0] - readings[VASP_ORDER[3:]][0]) > _SURE:
        order, files = ",".join(best), {frame.file for frame in voters} - {""}
        name = (
            f"{os.path.commonpath(map(os.path.abspath, files)) if len(files) > 1 else min(files)}="
            if files
            else ""
        )
        faults.append(f"have their shears mixed up; give --shear-order {name}{order}")
    return "against the energies and forces, the stresses " + ", and they ".join(faults) if faults else ""


def _voters(frames: Sequence[Frame]) -> list[Frame]:
    """A sample of frames that are not nearly alike. Those of one composition lie together."""
    usable = [
        frame for frame in frames if frame.virial is not None and frame.weights.stress and is_bulk(frame)
    ]
    usable = [frame for frame in usable if len(frame) <= _ATOMS // 4]  # a huge frame costs much, for one vote
    sample = Dataset(usable)[np.random.default_rng(0).permutation(len(usable))[: 2 * _VOTERS]]
    sample = sample[unlike_frames(sample)]
    count = np.clip(_ATOMS * len(sample) // max(sample.atom_count, 1), _FEWEST_VOTERS, _VOTERS)
    return sorted(sample[:count], key=lambda frame: (np.bincount(frame.numbers) / len(frame)).tolist())


def _shears(stresses: Array, order: tuple[str, ...] = VASP_ORDER[3:]) -> Array:
    return np.array(
        [components(reordered(each, VASP_ORDER[:3] + order), VASP_ORDER[3:]) for each in stresses]
    )


def _votes(ours: Array, theirs: Array) -> tuple[Array, float]:
    """The cosine of each two rows, scaled down where they are small enough to be noise; and the mean cosine."""
    sizes = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
    scales = sizes + np.quantile(sizes, 0.75) + (1e-2 * GPa) ** 2
    votes = (ours * theirs).sum(axis=1) / scales
    return votes, float(votes.sum() / ((sizes / scales).sum() or 1))


def _lead(votes: Array) -> float:
    """Their sum, in units of what it would be if their signs were random."""
    return float(votes.sum() / (np.linalg.norm(votes) or 1))


def _pair_stresses(frames: list[Frame]) -> Array:
    """Of the pair potential that fits their energies and forces best, shape (frames, 3, 3)."""
    lists = [neighbour_list(frame, _CUTOFF) for frame in frames]
    kinds = [_kinds(frame, pairs) for frame, pairs in zip(frames, lists, strict=True)]
    common = np.array([kind for kind, _ in Counter(np.concatenate(kinds).tolist()).most_common(_OWN_PAIRS)])
    elements = np.unique(np.concatenate([frame.numbers for frame in frames]))
    rows, energy_rows, shares, stresses = [], [], [], []
    for index, (frame, pairs, kind) in enumerate(zip(frames, lists, kinds, strict=True)):
        blocks = np.c_[np.ones(len(kind)), 0.3 * (kind[:, None] == common)]
        energy, forces, virial = _pair_terms(frame, pairs, blocks)
        stresses.append(-virial / frame.volume)
        if index % (len(frames) // 10) == 0:
            squeezed = _pair_terms(frame, pairs._replace(vector=0.99 * pairs.vector), blocks)[2]
            stiffness = np.trace(squeezed - virial) / (0.09 * frame.volume)
            rows.append(_STIFFNESS_WEIGHT * np.r_[stiffness / _STIFFNESS, 1][None])
        if frame.forces is not None:  # each frame counts about alike, however large its forces
            weights = (frame.atom_weights > 0).repeat(3) / (0.3 + frame.forces.std())
            rows.append(weights[:, None] * np.c_[forces, frame.forces.ravel()])
        if frame.energy is not None and frame.weights.energy:
            energy_rows.append(_ENERGY_WEIGHT / len(frame) * np.r_[energy, frame.energy])
            shares.append((frame.numbers[:, None] == elements).mean(axis=0))
    if shares:  # less each element's constant
        rows.append(energy_rows - shares @ np.linalg.lstsq(shares, energy_rows)[0])
    table = np.concatenate(rows)
    normal, pull = (table[:, :-1].T @ table)[:, :-1], table[:, :-1].T @ table[:, -1]
    damping = (_RIDGE * normal.diagonal().mean() + 1e-12) * np.eye(len(normal))
    return np.array(stresses) @ np.linalg.solve(normal + damping, pull)


def _kinds(frame: Frame, pairs: Pairs) -> Indices:
    return np.sort(frame.numbers[np.c_[pairs.centre, pairs.neighbour]]) @ np.array([1000, 1])


def _pair_terms(frame: Frame, pairs: Pairs, blocks: Array) -> tuple[Array, Array, Array]:
    """The energy, the forces and the virial of each function, along the last axis.

    The functions are cosines that fade with the distance. `blocks` has each pair's factor on each set of them.
    """
    from scipy.sparse import csr_array

    lengths, count = np.linalg.norm(pairs.vector, axis=1), len(blocks)
    bonds = covalent_radii[frame.numbers[pairs.centre]] + covalent_radii[frame.numbers[pairs.neighbour]]
    r = lengths + 1e-20j  # the imaginary part carries the derivative
    waves = np.cos(np.outer(np.pi * (1 - np.exp(1.2 * (0.6 - r / bonds))), np.arange(_FUNCTIONS)))
    values = waves * ((1 - (r / _CUTOFF) ** 2) ** 2 * np.exp(1.5 * (1 - r / bonds)))[:, None]
    size = blocks.shape[1] * _FUNCTIONS
    slopes = (blocks[:, :, None] * (1e20 * values.imag / lengths[:, None])[:, None]).reshape(count, size)
    rows, columns = 3 * pairs.centre[:, None] + np.arange(3), np.arange(count).repeat(3)
    pulls = csr_array((pairs.vector.ravel(), (rows.ravel(), columns)), (3 * len(frame), count))
    return (
        (blocks.T @ values.real).ravel(),
        2 * pulls @ slopes,
        -np.einsum("pi,pj->ijp", pairs.vector, pairs.vector) @ slopes,
    )
