"""Error bars on properties, from the spread of a model's committee."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from tnmlip.adapter import Prediction
from tnmlip.crystals.crystal import Crystal
from tnmlip.data import Frame
from tnmlip.errors import TnmlipError
from tnmlip.model import Model
from tnmlip.model.calculator import ModelCalculator, Predictor
from tnmlip.model.committee import NUDGE

_FACTOR = 4.5
"""On the spread at the size of the bars on forces, since a property adds up the errors of many forces."""


def property_errors(
    model: Model,
    crystal: Crystal,
    found: Mapping[str, Any],
    visited: Mapping[str, Mapping[str, list[Atoms]]],
    measures: Mapping[str, Callable[[Crystal], Any]],
    threads: int | None,
) -> dict[str, Any]:
    """In the shapes of the properties that were `found`. One that some member cannot calculate has none.

    Defects and faces are not relaxed again, since at a minimum or a saddle that changes nothing to first order.
    """
    assert model.committee is not None
    changes: dict[str, list[Any]] = {}
    members = model.committee.members(model.factors)
    own, *others = (Predictor(model.potential, each, 1.0, threads) for each in (model.arrays, *members))
    for other in others:
        calculator = ModelCalculator(partial(_magnified, own, other, model.committee.force.multiple / NUDGE))  # type: ignore[arg-type]
        with suppress(TnmlipError):
            member = Crystal(crystal.primitive, calculator)
            for name, value in found.items():
                with suppress(TnmlipError):
                    if isinstance(value, dict):
                        change = _energy_changes(name, value, visited[name], crystal, member)
                    elif name == "phonons":
                        moved, plain = crystal.kept[name](member), value.frequencies
                        change = [moved.min() - plain.min(), moved.max() - plain.max()]
                    else:
                        change = measures[name](member) - value
                    changes.setdefault(name, []).append(change)
    errors = {}
    for name, each in changes.items():
        if len(each) == len(members):
            bars = (_FACTOR * np.sqrt(np.mean(np.square(each), axis=0))).tolist()
            keys = ("lowest", "highest") if name == "phonons" else found[name]
            errors[name] = (
                dict(zip(keys, bars, strict=True)) if isinstance(keys, dict) or name == "phonons" else bars
            )
    return errors


def _magnified(own: Predictor, member: Predictor, factor: float, frame: Frame) -> Prediction:
    """A member's linear change, as large as the error bars, so that a relaxation notices it."""
    pairs = zip(own(frame)[:3], member(frame)[:3], strict=True)
    return Prediction(*(ours + factor * (theirs - ours) for ours, theirs in pairs))


def _energy_changes(
    name: str,
    values: Mapping[str, float],
    visited: Mapping[str, list[Atoms]],
    crystal: Crystal,
    member: Crystal,
) -> list[float]:
    """Of each defect or face, when its structure is scaled to the member's volume."""

    def energy(atoms: Atoms) -> float:
        scaled = member.attached(atoms)
        scaled.set_cell(atoms.cell * np.cbrt(member.volume / crystal.volume), scale_atoms=True)
        return float(scaled.get_potential_energy())

    def change(atoms: Atoms) -> float:
        return energy(atoms) - len(atoms) * perfect - crystal.excess(atoms)

    changes, perfect = [], energy(crystal.primitive) / len(crystal.primitive)
    for (key, value), cells in zip(values.items(), visited.values(), strict=True):
        decisive = min(cells, key=crystal.excess)
        start = change(crystal.kept[key].vacancy[1]) if name == "migration" else 0.0
        changes.append(
            (change(decisive) - start) * (value / crystal.excess(decisive) if name == "surfaces" else 1)
        )
    return changes
