"""Laws that sound labels obey. Data that breaks one was misread, or was calculated otherwise than a fit assumes."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np
from ase.units import GPa

from tnmlip.arrays import Array
from tnmlip.data.frame import Frame

_FORCE_NOISE = 0.02
"""eV/Å on one atom, as a coarse grid or a loose SCF leaves it."""
_UNBALANCED = 0.2
"""The share of a frame's forces that may be left over when they are summed."""
_STRAYS = 0.01
"""The share of a file's frames that may be unbalanced. A misreading strikes more, and large sets have a few."""
_STEP = 0.3
"""Å. Frames in which no atom moves further are successive steps of a run."""
_ENERGY_NOISE = 0.002
"""eV in a step, times the square root of the number of atoms."""
_BASIS_STRESS = 2 * GPa
"""By about this much a finite basis of plane waves lets the stress differ from the slope of the energy."""
_HARMLESS = 0.05
"""eV. A file whose energies miss the work by less, as the root of the sum of squares, gives no warning."""

_NET_FORCE = (
    "the forces do not add up to zero; the likely causes are fixed atoms whose forces were set to zero, an outer "
    "field or a coarse grid. Give fixed atoms a force_weights of 0, or calculate again without the cause"
)
_NET_TORQUE = (
    "the forces would spin this molecule; the likely causes are forces in another orientation than the positions, "
    "a periodic structure that lacks its cell, or an outer field"
)
_PERIODICITY = (
    "the periodicity differs from that of the step before; the likely cause is a cell that was lost"
)
_WORK = (
    "the energies of successive steps disagree with the work of their forces; the likely causes are forces of "
    "another sign, unit or step, a term such as dispersion in only one of the two, or a change of settings"
)


def breaches(frames: Sequence[Frame]) -> Iterator[tuple[str, str]]:
    """The origin of each frame that breaks a law, and what is wrong. `frames` are in the order of their files."""
    for _, group in groupby(frames, lambda frame: frame.file):
        file = [frame for frame in group if frame.labelled]
        unbalanced = [(frame.origin, law) for frame in file if (law := _unbalanced(frame))]
        if len(unbalanced) > _STRAYS * len(file):
            yield from unbalanced
        yield from _between_steps(file)


def _unbalanced(frame: Frame) -> str | None:
    """Each sum is set against what it would be if its terms pointed in random directions.

    A lone atom is let off: its force is zero in every model, so its label cannot sway a fit.
    """
    if frame.forces is None or not frame.atom_weights.all() or len(frame) == 1:
        return None
    allowed = _UNBALANCED * np.linalg.norm(frame.forces, axis=1) + _FORCE_NOISE
    if np.linalg.norm(frame.forces.sum(axis=0)) > np.linalg.norm(allowed):
        return _NET_FORCE
    if any(frame.pbc):
        return None
    arms = frame.positions - frame.positions.mean(axis=0)
    torque = np.linalg.norm(np.cross(arms, frame.forces).sum(axis=0))
    return _NET_TORQUE if torque > np.linalg.norm(allowed * np.linalg.norm(arms, axis=1)) else None


def _between_steps(frames: Sequence[Frame]) -> Iterator[tuple[str, str]]:
    misses = []
    for before, after in pairwise(frames):
        if (moves := _moves(before, after)) is None:
            continue
        if before.pbc != after.pbc:
            yield after.origin, _PERIODICITY
        elif (miss := _missed_work(before, after, moves)) > 0:
            misses.append((after.origin, miss))
    if np.linalg.norm([miss for _, miss in misses]) > _HARMLESS:
        yield from ((origin, _WORK) for origin, _ in misses)


def _moves(before: Frame, after: Frame) -> Array | None:
    """How far each atom moves, apart from the cell's deformation. None unless the two are successive steps."""
    if not np.array_equal(before.numbers, after.numbers):
        return None
    moves = after.positions - before.positions
    if all(before.pbc) and all(after.pbc):
        if np.abs(after.cell - before.cell).max() > _STEP:
            return None
        shifts = after.positions @ np.linalg.inv(after.cell) - before.positions @ np.linalg.inv(before.cell)
        moves = (shifts - shifts.round()) @ (before.cell + after.cell) / 2
    return moves if np.linalg.norm(moves, axis=1).max() <= _STEP else None


def _missed_work(before: Frame, after: Frame, moves: Array) -> float:
    """By how much |ΔE + ½(F₁ + F₂)·Δx + ½(W₁ + W₂):Δε| is larger than it may be when all is well, in eV.

    The true slope along the step lies about between those at its ends, so the rule is off by at most half their
    difference.
    """
    if before.energy is None or after.energy is None or before.forces is None or after.forces is None:
        return 0.0
    if not (before.weights.energy * after.weights.energy and before.weights.force * after.weights.force):
        return 0.0
    work = np.vdot(before.forces + after.forces, moves) / 2
    allowed = np.abs((after.forces - before.forces) * moves).sum() / 2 + _ENERGY_NOISE * len(after) ** 0.5
    if any(after.pbc) and not np.allclose(before.cell, after.cell, rtol=0, atol=1e-6):
        if before.virial is None or after.virial is None or not all(after.pbc):
            return 0.0
        strain = 2 * np.linalg.pinv(before.cell + after.cell) @ (after.cell - before.cell)
        work += np.vdot(before.virial + after.virial, strain) / 2
        allowed += np.abs((after.virial - before.virial) * strain).sum() / 2
        allowed += _BASIS_STRESS * after.volume * np.abs(strain).sum()
    return float(abs(after.energy - before.energy + work) - allowed)
