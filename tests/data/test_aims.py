import pytest

from tnmlip import TnmlipWarning


def test_dynamics_keeps_its_cell_and_prints_each_structure_last(programs, read_text, assert_close):
    assert_close(read_text(programs.aims(is_md=True)), programs.CRYSTAL)


def test_a_relaxation_prints_each_structure_first(programs, read_text, assert_close):
    text = programs.aims(programs.BREATHING)
    assert_close(read_text(text), programs.BREATHING)
    assert read_text(text, energy_key="energy")[0].energy == pytest.approx(programs.BREATHING[0].energy + 0.1)


def test_fixed_atoms_have_no_weight(programs, read_text):
    text = programs.aims(
        head="  Found relaxation constraint for atom  2: All coordinates fixed.\n",
        heading="unitary forces were cleaned, then relaxation constraints were applied",
    )
    with pytest.warns(TnmlipWarning, match="fixed atoms"):
        assert [frame.atom_weights.tolist() for frame in read_text(text)] == 3 * [[1, 0, 1]]


def test_only_the_step_that_failed_is_left_out(programs, read_text, assert_close):
    head, mark, tail = programs.aims().rpartition("  |    Analytical")
    with pytest.warns(TnmlipWarning, match="1 step is unconverged.*frame 3"):
        frames = read_text(f"{head}  WARNING! SELF-CONSISTENCY CYCLE DID NOT CONVERGE\n{mark}{tail}")
    assert_close(frames, programs.CRYSTAL[:2])
