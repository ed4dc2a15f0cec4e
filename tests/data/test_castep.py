import re
from dataclasses import replace

import pytest
from ase.units import Hartree

from tnmlip import TnmlipWarning, read

FAILURE = "*Warning* max. SCF cycles performed but system has not reached the groundstate.\n"


@pytest.mark.parametrize("dispersion", [0.0, -1.25])
def test_every_step_of_damped_dynamics_has_its_whole_energy(programs, read_text, assert_close, dispersion):
    assert_close(read_text(programs.castep(dispersion=dispersion)), programs.BREATHING)


def test_the_forces_that_end_a_relaxation_join_their_step(programs, read_text, assert_close):
    *others, last = programs.BREATHING
    expected = [*(replace(frame, forces=None, virial=None) for frame in others), last]
    assert_close(read_text(programs.castep(is_bfgs=True)), expected)


def test_printed_units_are_honoured(programs, read_text):
    frames = read_text(programs.castep([programs.CRYSTAL[0]]).replace("  eV\n", "  Ha\n"))
    assert frames[0].energy == pytest.approx(Hartree * programs.CRYSTAL[0].energy)


def test_constrained_forces_have_no_weight(programs, read_text):
    text = re.sub(r"( \* Cu  1 +)\S+", r"\g<1>0.00000 (cons'd)", programs.castep())
    with pytest.warns(TnmlipWarning, match="fixed atoms"):
        assert read_text(text)[0].atom_weights.tolist() == [0, 1, 1]


def test_an_energy_of_an_unprinted_structure_is_left_out(programs, read_text, assert_close):
    with pytest.warns(TnmlipWarning, match="frame .*did not print its structure"):
        frames = read_text(programs.castep().replace("Finalisation", "Final energy = -9.0 eV\nFinalisation"))
    assert_close(frames, programs.BREATHING)


def test_a_trajectory_is_read_in_place_of_its_log(programs, folder_of, assert_close):
    head, mark, tail = programs.castep().rpartition("Final energy")
    folder = folder_of({"a.md": programs.castep_md(), "a.castep": head + FAILURE + mark + tail})
    with pytest.warns(TnmlipWarning, match="a.castep tells of an SCF that did not converge"):
        assert_close(read(folder), [replace(frame, virial=None) for frame in programs.BREATHING])
    with pytest.warns(TnmlipWarning, match="1 step is unconverged"):
        assert_close(read(folder / "a.castep"), programs.BREATHING[:2])
