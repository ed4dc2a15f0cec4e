"""One structure and the labels that it has."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from tnmlip.arrays import Array, Indices

MOMENTS, CHARGES = "initial_magmoms", "initial_charges"
"""ASE's names for the per-atom values that a calculator starts from."""


class FrameWeights(NamedTuple):
    """Factors on one frame's energy, force and stress terms of the loss."""

    energy: float = 1.0
    force: float = 1.0
    stress: float = 1.0


@dataclass(frozen=True, eq=False)
class Frame:
    """A structure in Å and eV. A label that it lacks is None.

    Attributes:
        numbers: Atomic numbers, shape (atoms,).
        positions: Shape (atoms, 3).
        cell: Lattice vectors as rows, shape (3, 3). A non-periodic direction may have a zero row.
        pbc: Whether each lattice vector is periodic.
        energy: Total energy.
        forces: Shape (atoms, 3).
        virial: W = −dE/d(strain) = −volume × ASE's stress, symmetric, shape (3, 3).
        origin: Where it came from, for messages: "train.cfg, frame 212 (line 9310)".
        tags: Text that came with it, such as `config_type`.
        force_weights: A further factor on each atom's force term, shape (atoms,).
        type_names: If its file numbered the types, the elements that were given for those numbers.
        initial: What a calculation starts from, by ASE's names `initial_magmoms` and `initial_charges`, with a row
            for each atom.
    """

    numbers: Indices
    positions: Array
    cell: Array
    pbc: tuple[bool, bool, bool]
    energy: float | None = None
    forces: Array | None = None
    virial: Array | None = None
    weights: FrameWeights = field(default_factory=FrameWeights)
    origin: str = "structure"
    tags: Mapping[str, str] = field(default_factory=dict)
    force_weights: Array | None = None
    type_names: tuple[str, ...] | None = None
    initial: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def volume(self) -> float:
        """The cell's volume in Å³; zero without three lattice vectors."""
        return abs(float(np.linalg.det(self.cell)))

    @property
    def file(self) -> str:
        """The file in its `origin`; empty if it came from none."""
        return self.origin.rpartition(", frame ")[0]

    @property
    def labelled(self) -> bool:
        """Whether it has any label."""
        return self.energy is not None or self.forces is not None or self.virial is not None

    @property
    def atom_weights(self) -> Array:
        """The whole factor on each atom's force term."""
        return self.weights.force * (np.ones(len(self)) if self.force_weights is None else self.force_weights)

    def unlabelled(self) -> Self:
        """The bare structure."""
        return replace(self, energy=None, forces=None, virial=None)
