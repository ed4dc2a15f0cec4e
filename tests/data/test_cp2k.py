from dataclasses import replace

import numpy as np
import pytest

from tnmlip import TnmlipWarning, read


@pytest.mark.parametrize("ensemble", ["NPT_F", "NPT_I"])
def test_a_changing_cell_comes_from_the_log(programs, folder_of, assert_close, ensemble):
    frames = (
        programs.BREATHING if ensemble == "NPT_F" else programs.steps(periodic=True, strain=0.004 * np.eye(3))
    )
    assert_close(read(folder_of(programs.cp2k(frames, ensemble=ensemble))), frames)


@pytest.mark.parametrize("mask", [[0, 0, 0], [1, 1, 0]], ids=["wholly", "along z"])
def test_a_fixed_atom_has_no_weight(programs, folder_of, mask):
    files = programs.cp2k(mask=np.array([[1, 1, 1], mask, [1, 1, 1]]))
    with pytest.warns(TnmlipWarning, match="fixed atoms"):
        assert [frame.atom_weights.tolist() for frame in read(folder_of(files))] == 3 * [[1, 0, 1]]


def test_a_force_that_is_zero_by_symmetry_keeps_its_weight(programs, folder_of):
    frame = replace(programs.CRYSTAL[0], forces=np.array([[0, 0, 0], [0.5, 0, 0], [-0.5, 0, 0]]))
    assert read(folder_of(programs.cp2k([frame], ensemble="NVT")))[0].atom_weights.tolist() == [1, 1, 1]


def test_forces_that_were_never_calculated_are_left_out(programs, folder_of, assert_close):
    files = programs.cp2k(programs.CRYSTAL, ensemble="REFTRAJ", mask=0)
    with pytest.warns(TnmlipWarning, match="EVAL_FORCES"):
        assert_close(read(folder_of(files)), [replace(frame, forces=None) for frame in programs.CRYSTAL])
