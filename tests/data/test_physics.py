from dataclasses import replace

import numpy as np
import pytest

from tnmlip import Dataset, TnmlipWarning, read


def read_anew(frames):
    return read(Dataset(frames).to_atoms())


def test_sound_steps_give_no_warning(programs):
    assert len(read_anew(programs.MOLECULE)) + len(read_anew(programs.BREATHING)) == 6


def test_a_net_force_names_fixed_atoms_unless_they_have_no_weight(programs):
    frame = replace(programs.CRYSTAL[0], forces=programs.CRYSTAL[0].forces * [[0], [1], [1]])
    with pytest.warns(TnmlipWarning, match="do not add up to zero.*fixed atoms"):
        read_anew([frame])
    read_anew([replace(frame, force_weights=np.array([0.0, 1, 1]))])


def test_rotated_forces_give_a_torque(programs):
    frame = programs.MOLECULE[0]
    with pytest.warns(TnmlipWarning, match="spin this molecule.*orientation"):
        read_anew([replace(frame, forces=frame.forces @ programs.TURN)])


def test_a_cell_that_is_lost_within_a_run(programs):
    first, second, _ = programs.CRYSTAL
    with pytest.warns(TnmlipWarning, match="structure 2: the periodicity differs"):
        read_anew([first, replace(second, pbc=(False,) * 3, forces=None)])


@pytest.mark.parametrize(("factor", "jump"), [(-1, 0), (51.4, 0), (1, 0.5)], ids=["sign", "unit", "jump"])
@pytest.mark.parametrize("run", ["MOLECULE", "BREATHING"])
def test_energies_must_follow_the_work_of_the_forces(programs, run, factor, jump):
    """EMT's labels are made ten times as steep, since a miss of a few meV is no cause for a warning."""
    steep = [
        replace(
            f, energy=10 * f.energy, forces=10 * f.forces, virial=None if f.virial is None else 10 * f.virial
        )
        for f in getattr(programs, run)
    ]
    read_anew(steep)
    frames = [
        replace(frame, forces=factor * frame.forces, energy=frame.energy + jump * (index == 2))
        for index, frame in enumerate(steep)
    ]
    with pytest.warns(TnmlipWarning, match="disagree with the work"):
        data = read_anew(frames)
    read(data)  # what was read before is not judged again


def test_an_atom_that_is_wrapped_into_the_cell_has_hardly_moved(programs):
    first, second, _ = programs.CRYSTAL
    wrapped = replace(second, positions=second.positions + [[1], [0], [0]] * second.cell[1])
    read_anew([first, wrapped])
    with pytest.warns(TnmlipWarning, match="disagree with the work"):
        read_anew([first, replace(wrapped, energy=second.energy + 1)])


def test_no_law_is_broken_in_the_public_sets(public_data):
    names = ["alloys53/train.extxyz.gz", "zuo/Mo_training.json.gz", "oxalic-acid/alpha.traj"]
    assert len(read([public_data / name for name in names])) == 1992 + 194 + 174
