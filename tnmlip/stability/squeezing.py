"""Cells under pressure. In a sound model none of them lies below the ground state that it was made from."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase.build import bulk

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Frame, frame_from_atoms
from tnmlip.data.sampling import is_bulk, sample_frames
from tnmlip.data.species import SYMBOLS
from tnmlip.model import Model
from tnmlip.stability.cells import Energies, bare
from tnmlip.stability.reference import SAMPLE_ATOMS, Reference

SHARES = np.linspace(0.7, 0.2, 11).round(2)
"""Of a ground state's volume. Only a core or bounds answer for the last four."""
_CRYSTALS = ("bcc", "fcc", "hcp", "sc", "diamond")


class Collapse(NamedTuple):
    """The largest squeezed cell that gave way: its volume in Å³ an atom, and as a share of its ground state's."""

    structure: str
    volume: float
    share: float

    @classmethod
    def of(cls, cell: "Squeezed", when: str = "") -> "Collapse":
        return cls(cell.frame.origin + when, cell.frame.volume / len(cell.frame), float(cell.share))

    def __str__(self) -> str:
        return (
            f"collapses when {self.structure} is squeezed to {self.volume:.1f} Å³ an atom, "
            f"{self.share:.2f} of its ground state's volume"
        )


class Squeezed(NamedTuple):
    """A cell at a share of the volume of the ground state with that number."""

    frame: Frame
    ground: int
    share: float


def scaled(frame: Frame, volume: float) -> Frame:
    """To that many Å³ an atom."""
    factor = (volume * len(frame) / frame.volume) ** (1 / 3)
    return replace(frame, positions=factor * frame.positions, cell=factor * frame.cell)


def ground_states(model: Model, data: Dataset, reference: Reference) -> list[Frame]:
    """For each pure element of the data and for some of its mixtures, the bulk cell of least energy.

    A composition may only have stretched frames. So the cell shrinks while its energy falls, though not once its
    atoms are as hard pressed as the data's typically are: a fall beyond that is the collapse that we look for.
    """
    frames = sample_frames(data, 4 * SAMPLE_ATOMS)
    frames = frames[[is_bulk(frame) for frame in frames]]
    if not frames:
        return []
    fractions = np.array(
        [np.bincount(reference.types(f), minlength=len(data.species)) / len(f) for f in frames]
    )
    energies = np.array([np.nan if f.energy is None else f.energy / len(f) for f in frames])
    if np.isnan(energies).any():
        energies = Energies(model.potential, frames).per_atom(model.arrays)
    energies -= fractions @ np.linalg.lstsq(fractions, np.nan_to_num(energies))[0]
    groups = defaultdict(list)
    for index in np.argsort(energies, kind="stable"):
        shares = tuple(np.ceil(2 * fractions[index]))  # absent, a minority or the majority
        groups[shares].append(frames[index])
    grounds, atoms = [], SAMPLE_ATOMS / len(SHARES)
    for key in sorted(groups, key=lambda key: -len(groups[key])):
        is_pure = np.count_nonzero(key) == 1
        if is_pure or atoms > 0:
            grounds.append(_settled(model, bare(groups[key][0]), reference))
            atoms -= 0 if is_pure else len(grounds[-1])
    return grounds


def _settled(model: Model, frame: Frame, reference: Reference) -> Frame:
    energy = Energies(model.potential, [frame]).per_atom(model.arrays)[0]
    while reference.strain(frame).energy < reference.typical_strain:
        smaller = scaled(frame, 0.97 * frame.volume / len(frame))
        if not (lower := Energies(model.potential, [smaller]).per_atom(model.arrays)[0]) < energy:
            break
        frame, energy = smaller, lower
    return frame


def squeezed_cells(grounds: Sequence[Frame], shares: Array) -> list[Squeezed]:
    """Each ground state at these shares of its volume and, for a pure element, five common crystals too.

    A cell's `origin` names its structure.
    """
    cells = []
    for number, ground in enumerate(grounds):
        symbols = [SYMBOLS[each] for each in np.unique(ground.numbers)]
        forms = [replace(ground, origin=f"the data's own {'-'.join(symbols)}")]
        for name in _CRYSTALS if len(symbols) == 1 else ():
            crystal = bulk(symbols[0], name, a=3.0, covera=np.sqrt(8 / 3) if name == "hcp" else None)
            forms.append(replace(frame_from_atoms(crystal), origin=f"{name} {symbols[0]}"))
        volume = ground.volume / len(ground)
        cells += [Squeezed(scaled(form, share * volume), number, share) for form in forms for share in shares]
    return cells
