"""From a committee's spread to error bars, by frames that it has not seen."""

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Source, read
from tnmlip.data.sampling import can_be_held_out, families, sample_frames
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.model.committee import COVERAGE, SYMMETRIC, Committee, Scale
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LARGEST_MATRIX, LocalSums
from tnmlip.threads import thread_count
from tnmlip.uncertainty.linearised import Linearised, varied_blocks

_FLOOR_SHARES = np.linspace(0.15, 0.75, 5)
"""Of the mean bar. With less, a force that vanishes would seem exact; more would hide the rise outside the data."""
_FOLDS, _MOST_ATOMS = 4, 100_000


def calibrate(model: Model, data: Source, *, threads: int | None = None) -> Model:
    """The same model with error bars, from frames with forces. Bars come out too small if it was fitted to those."""
    potential, frames = model.potential, sample_frames(read(data, model.species), _MOST_ATOMS)
    if not (blocks := varied_blocks(potential, model.counts.total <= LARGEST_MATRIX)):
        raise InputError(
            f"this {potential.name} can get no error bars: that takes a Jacobian, and at most {LARGEST_MATRIX} "
            "linear parameters; cut a NEP down with `tnmlip export --species`"
        )
    linearised = Linearised(
        potential,
        model.factors,
        frames,
        np.where(can_be_held_out(frames), families(frames) % _FOLDS, -1),
        lambda each: LocalSums(potential, each, Weights(), thread_count(threads)),
        blocks,
        fitted=0,
    )
    if (committee := committee_of(linearised)) is None:
        raise InputError(
            "error bars need several unlike frames with forces that do not vanish; give some dozens"
        )
    return Model(potential, model.factors, model.record, committee)


def committee_of(linearised: Linearised, teacher: Model | None = None) -> Committee | None:
    """None if no force can be held out. Labels that come from a `teacher` are as uncertain as that is."""
    if not (held_out := linearised.held_out):
        return None
    energy_misses, energy_spreads = np.array([each[:2] for each in held_out.values()]).T
    by_atom = list(zip(*(each[2:] for each in held_out.values()), strict=True))
    misses, spreads = map(np.concatenate, by_atom)
    if linearised.is_fitted:  # an energy is one number, which a fit can follow closely
        energy_misses = energy_misses / linearised.energy_rows.freedoms[list(held_out)]
    if teacher:
        energy_bars, bars = zip(*teacher.error_bars(linearised.data[list(held_out)]), strict=True)
        energy_misses, misses = np.hypot(energy_misses, energy_bars), np.hypot(misses, np.concatenate(bars))
    counted = (misses > SYMMETRIC) & (spreads > SYMMETRIC * 1e-3)
    force = _scale(misses[counted], spreads[counted])
    if force is None or not all(np.isfinite(each).all() for each in linearised.changes.values()):
        return None
    roots = np.sqrt([len(each) for each in by_atom[0]])
    energy = _scale(np.abs(energy_misses) / roots, energy_spreads / roots)
    usual = force.floor + force.multiple * np.quantile(spreads[counted], COVERAGE)
    return Committee(linearised.changes, force, energy, float(usual))


def _scale(misses: Array, spreads: Array) -> Scale | None:
    """Of those that cover the right share of the misses, the one of least quantile loss."""
    known = np.isfinite(misses + spreads) & (spreads > 0)
    if not known.any():
        return None
    misses, spreads, tried = misses[known], spreads[known], []
    for share in _FLOOR_SHARES:
        floor, multiple = share * spreads.mean(), 1 - share
        factor = np.quantile(misses / (floor + multiple * spreads), COVERAGE, method="higher")
        excess = misses - factor * (floor + multiple * spreads)
        loss = np.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).sum()
        tried.append((loss, Scale(float(factor * floor), float(factor * multiple))))
    return min(tried)[1]
