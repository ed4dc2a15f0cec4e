"""What a model holds for its error bars. docs/error-bars.md explains them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnmlip.adapter import Prediction
from tnmlip.arrays import Array, Arrays
from tnmlip.model.factors import Factors

COVERAGE = 0.9
SYMMETRIC = 1e-4
"""eV/Å. A force that misses by less vanishes by symmetry, and says nothing of the others."""
NUDGE = 1 / 32
"""Members go only this share of their way, where predictions are still linear and single precision still sees it."""
FAR, FAR_SHARE = 3.0, 0.1
"""A structure is far outside the data if that share of its atoms have that many times the usual bar."""
WATCH = 1000
"""A simulation looks by itself once in that many steps, which costs under a hundredth."""
NO_BARS = "this model has no error bars; give it some with `tnmlip grade MODEL FRAMES --calibrate NEW.tnmlip`"


class Scale(NamedTuple):
    """A bar is floor + multiple × the committee's spread. The floor stands for what the model's form lacks."""

    floor: float
    multiple: float


class Bars(NamedTuple):
    """Nine in ten true errors lie below these.

    Attributes:
        energy: Of a structure's energy, in eV. It is infinite for a model that has seen no energies.
        forces: Of the length of each atom's error in force, in eV/Å.
    """

    energy: float
    forces: Array


@dataclass(frozen=True, eq=False)
class Committee:
    """Models that fit the data about as well, and the scales that turn their spread into error bars.

    Attributes:
        changes: For some blocks, how each member's factors differ from the model's, shape (members, stored).
        energy: Its floor is for one atom, and grows with the root of their number. None if there were no energies.
        usual: The force bar that nine in ten atoms of the data stay below, in eV/Å.
    """

    changes: Mapping[str, Array]
    force: Scale
    energy: Scale | None
    usual: float

    def members(self, factors: Factors) -> list[Arrays]:
        """The blocks of each."""
        return members_of(factors, self.changes)

    def bars(self, own: Prediction, others: Sequence[Prediction]) -> Bars:
        """Of one structure, from the model's prediction and the members'."""
        (energy,), forces = spreads(own, others)
        return self.scaled(energy, forces)

    def scaled(self, energy: float, forces: Array) -> Bars:
        """Of one structure, from its spreads."""
        floor, multiple = self.energy or (np.inf, 1.0)
        return Bars(
            float(floor * len(forces) ** 0.5 + multiple * energy),
            self.force.floor + self.force.multiple * forces,
        )

    def notice(self, bars: Array) -> str:
        """What to say of a structure with these force bars; empty unless it is far outside the data."""
        if not (share := np.mean(bars > FAR * self.usual)) > FAR_SHARE:
            return ""
        return (
            f"the model is far outside its data: {share:.0%} of the atoms have error bars above "
            f"{FAR * self.usual:.2g} eV/Å, {FAR:g} times the usual; label such structures, and fit again"
        )


def members_of(factors: Factors, changes: Mapping[str, Array]) -> list[Arrays]:
    """The blocks, moved in a straight line by `NUDGE` of each of the changes to their factors."""
    arrays, count = factors.arrays, len(next(iter(changes.values())))
    moves = {
        name: NUDGE * factors.formats[name].storage.differential(factors.points[name], each)
        for name, each in changes.items()
    }
    return [
        {**arrays, **{name: arrays[name] + each[member] for name, each in moves.items()}}
        for member in range(count)
    ]


@np.errstate(over="ignore", invalid="ignore")
def spreads(own: Prediction, others: Sequence[Prediction]) -> tuple[Array, Array]:
    """The members' root-mean-square distance from the model, in each energy and in each atom's force."""
    energies = np.mean([(each.energies - own.energies) ** 2 for each in others], axis=0)
    forces = sum(((each.forces - own.forces) ** 2).sum(axis=1) for each in others) / len(others)
    return np.sqrt(energies) / NUDGE, np.nan_to_num(np.sqrt(forces) / NUDGE, nan=np.inf, posinf=np.inf)
