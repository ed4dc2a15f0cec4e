from dataclasses import replace

import pytest

from tnmlip import InputError


@pytest.fixture
def expected(programs):
    return [replace(frame, energy=None, virial=None) for frame in programs.CRYSTAL]


def test_a_tilted_box_with_scaled_and_unsorted_atoms(programs, read_text, assert_close, expected):
    assert_close(read_text(programs.dump()), expected)


def test_dummy_masses_name_no_elements(programs, read_text, assert_close, expected):
    text = programs.dump(masses=(1.0, 1.0, 1.0))
    assert_close(read_text(text, "Cu,Pd"), expected)
    with pytest.raises(InputError, match="--species"):
        read_text(text)


def test_declared_units_are_honoured(programs, read_text):
    frame = read_text("ITEM: UNITS\nreal\n" + programs.dump())[2]
    assert frame.forces == pytest.approx(0.0433641 * programs.CRYSTAL[2].forces, rel=1e-5)


@pytest.mark.parametrize(("count", "cause"), [(4, "truncated"), (3 * 10**9, "limit of 20000000")])
def test_a_count_that_the_rows_do_not_bear_out_is_refused(programs, read_text, count, cause):
    with pytest.raises(InputError, match=cause):
        read_text(programs.dump(programs.CRYSTAL[:1]).replace("ATOMS\n3\n", f"ATOMS\n{count}\n"))
