from dataclasses import replace

import pytest

from tnmlip import InputError, TnmlipWarning


def test_forces_are_minus_the_gradient(programs, read_text, assert_close):
    assert_close(read_text(programs.orca()), programs.MOLECULE)


def test_a_single_point_needs_no_count_of_atoms(programs, read_text, assert_close):
    text = programs.orca(programs.MOLECULE[:1], has_gradient=False)
    assert_close(read_text(text), [replace(programs.MOLECULE[0], forces=None)])


def test_a_failed_scf_is_matched_to_its_step(programs, read_text, assert_close):
    text = programs.orca().replace("FINAL", "   *   SCF NOT CONVERGED AFTER 125 CYCLES  *\nFINAL", 1)
    with pytest.warns(TnmlipWarning, match="1 step is unconverged.*frame 1"):
        assert_close(read_text(text), programs.MOLECULE[1:])


def test_a_cluster_in_point_charges_is_refused(programs, read_text):
    with pytest.raises(InputError, match="point charges"):
        read_text(programs.orca().replace("\n  Cu ", "\n  Q "))
