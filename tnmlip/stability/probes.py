"""Probes: structures just outside the data, on which the reference says what a model may do."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Frame
from tnmlip.data.species import NUMBERS
from tnmlip.errors import InputError
from tnmlip.stability.cells import ATOMS_A_PUSH, cells_by_kind
from tnmlip.stability.heating import Run
from tnmlip.stability.reference import Reference
from tnmlip.stability.squeezing import Squeezed, scaled

LATITUDE = 2.0
"""A force may be larger or smaller than the reference's by this factor."""
SLACK = 0.12
"""A probe's tolerance is the reference's own error, plus this share of the probe's largest force."""
FREE = 0.4
"""Tolerances by which a force may miss at no cost."""
PUSH = 3.0, 25.0
"""A pair is pushed together until it repels with a force between these, in eV/Å."""
LARGEST_FORCE = 40.0
"""A structure with a larger one, in eV/Å, is too far out to be a probe."""
FIRMNESS = 0.75
"""A squeezed cell must resist with at least this share of the reference's rise in energy and in pressure."""


class Probe(NamedTuple):
    """A structure, the reference's forces on it, and how far a model's may lie from those, in eV/Å.

    Attributes:
        least: For a squeezed cell, its least energy and its least pressure × volume, in eV an atom.
        leeway: The tolerances of those two.
        worth: How many atoms' forces each of those two counts for.
    """

    frame: Frame
    forces: Array
    tolerance: float
    least: tuple[float, float] = (0.0, 0.0)
    leeway: tuple[float, float] = (np.inf, np.inf)
    worth: float = 1.0


def as_probe(frame: Frame, reference: Reference) -> Probe | None:
    """None if atoms are too close for that."""
    try:
        forces = reference.forces(frame)
    except InputError:
        return None
    sizes = np.linalg.norm(forces, axis=1)
    heat = max(1.0, float(np.median(sizes)) / (reference.typical_force or np.inf))
    tolerance = heat * reference.error + SLACK * float(sizes.max())
    return Probe(frame, forces, tolerance) if tolerance > 0 and sizes.max() <= LARGEST_FORCE else None


def excess(forces: Array, labels: Array, tolerances: Array | float) -> Array:
    """How far each force is from the nearest that its label allows, as a vector in units of the tolerance."""
    along = np.einsum("ij,ij->i", forces, labels) / np.maximum(np.einsum("ij,ij->i", labels, labels), 1e-30)
    allowed = np.clip(along, 1 / LATITUDE, LATITUDE)[:, None] * labels
    misses = (forces - allowed) / np.reshape(tolerances, (-1, 1))
    return misses * (1 - FREE / np.maximum(np.linalg.norm(misses, axis=1, keepdims=True), FREE))


def first_of(probes: Iterable[Probe | None], atoms: float) -> list[Probe]:
    """The first probes, until they have that many atoms."""
    chosen = []
    for probe in filter(None, probes):
        chosen.append(probe)
        if (atoms := atoms - len(probe.frame)) <= 0:
            break
    return chosen


def pushed_probes(data: Dataset, reference: Reference, atoms: int, rng: np.random.Generator) -> list[Probe]:
    """About that many atoms in frames with some pairs pushed together, each kind of pair equally often."""
    homes, probes = cells_by_kind(data, reference, rng), []
    kinds = sorted(homes)
    for place in cycle(rng.permutation(len(kinds))):
        if atoms <= 0:
            break
        cell = homes[kinds[place]][rng.integers(len(homes[kinds[place]]))]
        others = rng.choice(list(cell.pairs), len(cell.frame) // ATOMS_A_PUSH - 1).tolist()
        chosen = [kinds[place], *map(tuple, others)]
        forces = np.exp(rng.uniform(np.log(PUSH[0]), np.log(PUSH[1]), len(chosen)))
        first, second = np.transpose(chosen)
        distances = reference.distance_at(first, second, forces).tolist()
        pairs = [rng.choice(cell.pairs[kind]) for kind in chosen]
        probe = as_probe(cell.pushed(pairs, distances, rng.uniform(size=len(pairs)).tolist()), reference)
        probes += [probe] if probe else []
        atoms -= len(cell.frame) if probe else len(cell.frame) // 4
    return probes


def dimer_probes(reference: Reference, atoms: int, rng: np.random.Generator) -> list[Probe]:
    """Lone pairs that repel, for a core to take over from. Bulk data says nothing of them."""
    kinds = np.argwhere(np.triu(reference.shortest < reference.cutoff))
    forces, probes = np.geomspace(*PUSH, ATOMS_A_PUSH // 2), []
    for kind in rng.permutation(kinds)[: atoms // ATOMS_A_PUSH]:
        numbers = np.array([NUMBERS[reference.species[each]] for each in kind])
        first, second = np.repeat(kind[:, None], len(forces), axis=1)
        for distance in reference.distance_at(first, second, forces):
            positions = np.outer([0.0, distance], [1.0, 0.0, 0.0])
            probes.append(as_probe(Frame(numbers, positions, np.zeros((3, 3)), (False,) * 3), reference))
    return [probe for probe in probes if probe]


def hot_probes(runs: list[Run], reference: Reference) -> list[Probe]:
    """The steps at which the model strayed, the worst first. Most are from a run's end, on its way into a hole."""
    found = []
    for run in runs:
        back = np.cumsum(np.arange(len(run.steps)))
        for frame, forces in (run.steps[-1 - each] for each in back[back < len(run.steps)]):
            if probe := as_probe(frame, reference):
                misses = np.linalg.norm(excess(forces, probe.forces, probe.tolerance), axis=1)
                found.append((misses.max(), probe))
    return [probe for miss, probe in sorted(found, key=lambda each: -each[0]) if miss > FREE]


def squeezed_probes(
    cells: Iterable[Squeezed],
    grounds: Sequence[Frame],
    energies: Array,
    reference: Reference,
    rng: np.random.Generator,
) -> Iterator[Probe]:
    """The cells, which must resist as the reference says. `energies` are those of the ground states, in eV an atom.

    Another crystal may pack better than the ground state's own, so less is asked of it, but never nothing. The
    data's own cells are rattled, so that their forces count too.
    """
    rests = [np.array(reference.strain(ground)) for ground in grounds]
    for frame, number, _ in cells:
        volume, rest = frame.volume / len(frame), rests[number]
        own = np.array(reference.strain(scaled(grounds[number], volume))) - rest
        rise = FIRMNESS * np.clip(np.array(reference.strain(frame)) - rest, (1 - FIRMNESS) * own, own)
        noise = SLACK / 3 * volume ** (1 / 3) * rng.normal(size=frame.positions.shape) * (len(frame) > 2)
        rattled = replace(frame, positions=frame.positions + noise)
        probe = as_probe(rattled, reference) or as_probe(frame, reference)
        if probe and rise.min() > 0 and np.isfinite(energies[number]):
            yield probe._replace(least=(energies[number] + rise[0], rise[1]), leeway=tuple(rise / 2))
