from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from tnmlip.data import Dataset, frame_from_atoms
from tnmlip.data.sampling import copies, families, hold_out


def trajectory(is_periodic):
    """Atoms that swing as in dynamics at 2 fs a step, and are wrapped into the cell."""
    start = frame_from_atoms(bulk("Cu", cubic=True) * (2, 2, 1))
    generator = np.random.default_rng(0)
    speeds, phases = generator.uniform(0.02, 0.1, (16, 3)), generator.uniform(0, 6, (16, 3))
    places = [start.positions + 0.3 * np.sin(speeds * step + phases) for step in range(400)]
    if is_periodic:
        return Dataset(replace(start, positions=each % start.cell.diagonal()) for each in places)
    return Dataset(replace(start, positions=each, cell=np.zeros((3, 3)), pbc=(False,) * 3) for each in places)


@pytest.mark.parametrize("is_periodic", [True, False])
def test_a_trajectory_falls_into_stretches_even_when_shuffled(is_periodic):
    order = np.random.default_rng(0).permutation(400)
    labels = families(trajectory(is_periodic)[order])[order.argsort()]
    assert 10 <= labels.max() + 1 <= 20
    assert np.count_nonzero(np.diff(labels)) == labels.max()


def test_few_held_out_steps_lie_beside_fitted_ones():
    data = trajectory(True)
    valid = hold_out(data, 0.1)[1]
    assert 30 <= len(valid) <= 50
    assert np.count_nonzero(np.diff([frame in valid for frame in data])) <= 6


def test_copies_fall_on_one_side(alloys):
    assert families(alloys).tolist() == copies(alloys).tolist() == list(range(30))
    rounded = Dataset(replace(frame, positions=frame.positions.round(6), energy=None) for frame in alloys)
    turned = Dataset(
        replace(each, numbers=each.numbers[::-1], positions=-each.positions[::-1]) for each in alloys
    )
    data = alloys + rounded + turned
    assert copies(data).tolist() == [*range(30), *range(60)]
    assert families(data).tolist() == 3 * list(range(30))
    train, valid = hold_out(data, 0.2)
    assert len(valid) == 18
    assert {frame.energy for frame in train} & {frame.energy for frame in valid} == {None}
