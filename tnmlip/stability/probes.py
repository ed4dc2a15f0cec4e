"""Structures just outside the data, labelled by the reference: pushed, rattled, squeezed, or from hot runs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Frame, FrameWeights
from tnmlip.data.species import NUMBERS
from tnmlip.errors import InputError
from tnmlip.stability.cells import ATOMS_A_PUSH, cells_by_kind, enlarged, varied_frames
from tnmlip.stability.heating import Run
from tnmlip.stability.reference import Reference
from tnmlip.stability.squeezing import Squeezed, scaled

DOUBT = 0.5
"""The reference's labels are uncertain by that share of their size. A model may repel 1 / DOUBT times as hard."""
PUSH = 3.0, 25.0
"""A pair is pushed together until it repels with a force between these, in eV/Å."""
LARGEST_FORCE = 40.0
"""A structure with a larger one, in eV/Å, is too far out to be an anchor."""
RATTLE = 0.07, 0.2
"""The range of an atom's random move along an axis, over its element's shortest distance."""
STRAY = 2.0
"""An atom has strayed if its force misses the reference's by that many uncertainties."""


class Anchor(NamedTuple):
    """A made-up structure with a fallback's labels.

    Attributes:
        doubt: The share of a label's size by which it is uncertain.
        is_wall: Whether its forces only say how hard it must repel at least.
        rise: The size of its energy, in eV: how far it lies above the data.
    """

    frame: Frame
    doubt: float = DOUBT
    is_wall: bool = True
    rise: float = 0.0


def nearest_allowed(forces: Array, labels: Array) -> Array:
    """Each label, enlarged as far as that brings it nearer to the force."""
    along = np.einsum("ij,ij->i", forces, labels) / np.maximum(np.einsum("ij,ij->i", labels, labels), 1e-30)
    return np.clip(along, 1, 1 / DOUBT)[:, None] * labels


def labelled(frame: Frame, reference: Reference) -> Anchor | None:
    """None if atoms are too close for that."""
    try:
        forces = reference.forces(frame)
    except InputError:
        return None
    is_near = np.linalg.norm(forces, axis=1).max() <= LARGEST_FORCE
    return Anchor(replace(frame, forces=forces)) if is_near else None


def first_of(anchors: Iterable[Anchor | None], atoms: float) -> list[Anchor]:
    """The first, until they have that many atoms. One that could not be made counts as an atom, so that this ends."""
    chosen = []
    for anchor in anchors:
        chosen += [anchor] if anchor else []
        if (atoms := atoms - (len(anchor.frame) if anchor else 1)) <= 0:
            break
    return chosen


def pushed(data: Dataset, reference: Reference, rng: np.random.Generator) -> Iterator[Anchor | None]:
    """Frames with some pairs pushed together, each kind of pair equally often."""
    homes = cells_by_kind(data, reference, rng)
    for kind in cycle(map(tuple, rng.permutation(sorted(homes)))):
        cell = homes[kind][rng.integers(len(homes[kind]))]
        chosen = [
            kind,
            *map(tuple, rng.choice(list(cell.pairs), len(cell.frame) // ATOMS_A_PUSH - 1).tolist()),
        ]
        forces = np.exp(rng.uniform(np.log(PUSH[0]), np.log(PUSH[1]), len(chosen)))
        first, second = np.transpose(chosen)
        distances = reference.distance_at(first, second, forces).tolist()
        pairs = [rng.choice(cell.pairs[each]) for each in chosen]
        yield labelled(cell.pushed(pairs, distances, rng.uniform(size=len(pairs)).tolist()), reference)


def rattled(data: Dataset, reference: Reference, rng: np.random.Generator) -> Iterator[Anchor | None]:
    """Frames in which every atom has moved as if it were very hot."""
    for frame in cycle(varied_frames(data, rng)):
        frame = enlarged(frame, ATOMS_A_PUSH // 2)
        lengths = rng.uniform(*RATTLE) * reference.shortest[reference.types(frame)].min(axis=1, keepdims=True)
        moved = frame.positions + lengths * rng.normal(size=frame.positions.shape)
        yield labelled(replace(frame, positions=moved), reference)


def dimers(reference: Reference, rng: np.random.Generator) -> Iterator[Anchor | None]:
    """Lone pairs that repel, for a core to take over from. Bulk data says nothing of them."""
    for kind in rng.permutation(np.argwhere(np.triu(reference.shortest < reference.cutoff))):
        numbers = np.array([NUMBERS[reference.species[each]] for each in kind])
        forces = np.geomspace(*PUSH, 8)
        first, second = np.repeat(kind[:, None], len(forces), axis=1)
        for distance in reference.distance_at(first, second, forces):
            positions = np.outer([0.0, distance], [1.0, 0.0, 0.0])
            yield labelled(Frame(numbers, positions, np.zeros((3, 3)), (False,) * 3), reference)


def strayed(runs: Sequence[Run], reference: Reference) -> list[Anchor]:
    """The steps at which the model strayed from the reference, the worst first. Only the atoms that strayed count.

    Most are from a run's end, on its way into a hole.
    """
    found = []
    for run in runs:
        back = np.cumsum(np.arange(len(run.steps)))
        for frame, forces in (run.steps[-1 - each] for each in back[back < len(run.steps)]):
            if (anchor := labelled(frame, reference)) and (labels := anchor.frame.forces) is not None:
                misses = np.linalg.norm(forces - nearest_allowed(forces, labels), axis=1)
                misses /= reference.error + DOUBT * np.linalg.norm(labels, axis=1)
                found.append(
                    (misses.max(), Anchor(replace(anchor.frame, force_weights=(misses > STRAY) * 1.0)))
                )
    return [anchor for miss, anchor in sorted(found, key=lambda each: -each[0]) if miss > STRAY]


def squeezed(
    cells: Iterable[Squeezed],
    grounds: Sequence[Frame],
    energies: Array,
    reference: Reference,
    rng: np.random.Generator,
) -> Iterator[Anchor]:
    """The cells, with the reference's rise in energy and pressure over the ground states' `energies`, in eV an atom.

    Another crystal may pack better than the ground state's own, so less is asked of it, but never nothing. The
    data's own cells are rattled, so that their forces count too.
    """
    rests = [np.array(reference.strain(ground)) for ground in grounds]
    for frame, number, _ in cells:
        volume, rest, size = frame.volume / len(frame), rests[number], len(frame)
        own = np.array(reference.strain(scaled(grounds[number], volume))) - rest
        rise, work = size * np.clip(np.array(reference.strain(frame)) - rest, DOUBT**2 * own, own)
        noise = RATTLE[0] / 2 * volume ** (1 / 3) * rng.normal(size=frame.positions.shape) * (size > 2)
        anchor = labelled(replace(frame, positions=frame.positions + noise), reference) or labelled(
            frame, reference
        )
        if anchor and min(rise, work) > 0 and np.isfinite(energies[number]):
            labels = {"energy": size * energies[number] + rise, "virial": work * np.eye(3)}
            weights = FrameWeights(ATOMS_A_PUSH, 1, ATOMS_A_PUSH)  # or they would count little beside forces
            yield Anchor(replace(anchor.frame, weights=weights, **labels), rise=rise)
