"""Probes: structures just outside the data, on which the reference says what a force may be."""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Frame
from tnmlip.data.species import NUMBERS
from tnmlip.errors import InputError
from tnmlip.stability.cells import cells_by_kind
from tnmlip.stability.heating import Run
from tnmlip.stability.reference import Reference

LEAST_SHARE, MOST_SHARE = 0.5, 2.0
"""A force may be any multiple of the reference's between these."""
SLACK = 0.12
"""A probe's tolerance is the reference's own error, plus this share of the probe's largest force."""
FREE = 0.4
"""Tolerances by which a force may miss at no cost."""
PUSH = 3.0, 25.0
"""A pair is pushed together until it repels with a force between these, in eV/Å."""
LARGEST_FORCE = 40.0
"""A structure with a larger one, in eV/Å, is too far out to be a probe."""
_ATOMS_A_PUSH = 16
_DIMERS, _MOST_DIMER_KINDS = 8, 100
_STRAY = 0.5  # an excess that makes a step worth a probe
_LAST_STEPS, _EARLIER_STEPS = slice(-1, -40, -4), slice(20, None, 25)


class Probe(NamedTuple):
    """A structure, the reference's forces on it, and how far a model's may lie from those, in eV/Å."""

    frame: Frame
    forces: Array
    tolerance: float


def as_probe(frame: Frame, reference: Reference) -> Probe | None:
    """None if atoms are too close for that."""
    try:
        forces = reference.forces(frame)
    except InputError:
        return None
    sizes = np.linalg.norm(forces, axis=1)
    if not 0 < sizes.max() <= LARGEST_FORCE:
        return None
    heat = max(1.0, float(np.median(sizes)) / (reference.typical_force or np.inf))
    return Probe(frame, forces, heat * reference.error + SLACK * float(sizes.max()))


def excess(forces: Array, labels: Array, tolerances: Array | float) -> Array:
    """How far each force is from the nearest that its label allows, as a vector in units of the tolerance."""
    along = np.einsum("ij,ij->i", forces, labels) / np.maximum(np.einsum("ij,ij->i", labels, labels), 1e-30)
    misses = (forces - np.clip(along, LEAST_SHARE, MOST_SHARE)[:, None] * labels) / np.reshape(
        tolerances, (-1, 1)
    )
    return misses * (1 - FREE / np.maximum(np.linalg.norm(misses, axis=1, keepdims=True), FREE))


def pushed_probes(data: Dataset, reference: Reference, atoms: int, rng: np.random.Generator) -> list[Probe]:
    """About that many atoms in frames with some pairs pushed together, each kind of pair equally often."""
    homes, probes = cells_by_kind(data, reference, rng), []
    kinds = sorted(homes)
    for place in cycle(rng.permutation(len(kinds))):
        if atoms <= 0:
            break
        cell = homes[kinds[place]][rng.integers(len(homes[kinds[place]]))]
        others = rng.choice(list(cell.pairs), len(cell.frame) // _ATOMS_A_PUSH - 1).tolist()
        chosen = [kinds[place], *map(tuple, others)]
        forces = np.exp(rng.uniform(np.log(PUSH[0]), np.log(PUSH[1]), len(chosen)))
        first, second = np.transpose(chosen)
        distances = reference.distance_at(first, second, forces).tolist()
        pairs = [rng.choice(cell.pairs[kind]) for kind in chosen]
        probe = as_probe(cell.pushed(pairs, distances, rng.uniform(size=len(pairs)).tolist()), reference)
        probes += [probe] if probe else []
        atoms -= len(cell.frame) if probe else len(cell.frame) // 4
    return probes


def dimer_probes(reference: Reference, rng: np.random.Generator) -> list[Probe]:
    """Lone pairs that repel, for a core to take over from. Bulk data says nothing of them."""
    kinds = np.argwhere(np.triu(reference.shortest < reference.cutoff))
    probes = []
    for kind in rng.permutation(kinds)[:_MOST_DIMER_KINDS]:
        numbers = np.array([NUMBERS[reference.species[each]] for each in kind])
        first, second = np.repeat(kind[:, None], _DIMERS, axis=1)
        for distance in reference.distance_at(first, second, np.geomspace(*PUSH, _DIMERS)):
            positions = np.outer([0.0, distance], [1.0, 0.0, 0.0])
            probes.append(as_probe(Frame(numbers, positions, np.zeros((3, 3)), (False,) * 3), reference))
    return [probe for probe in probes if probe]


def hot_probes(runs: list[Run], reference: Reference, atoms: int) -> list[Probe]:
    """About that many atoms from the steps at which the model strayed most, as it did on its way into a hole."""
    found = []
    for run in runs:
        for frame, forces in run.steps[_EARLIER_STEPS] + (run.steps[_LAST_STEPS] if run.breakdown else []):
            if probe := as_probe(frame, reference):
                found.append(
                    (np.linalg.norm(excess(forces, probe.forces, probe.tolerance), axis=1).max(), probe)
                )
    probes = [probe for miss, probe in sorted(found, key=lambda each: -each[0]) if miss > _STRAY]
    return probes[: 1 + int(np.searchsorted(np.cumsum([len(probe.frame) for probe in probes]), atoms))]
