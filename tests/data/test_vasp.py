import re

import pytest
from ase.units import GPa

from tnmlip import InputError, TnmlipWarning


def test_energies_without_dispersion_may_follow_on_the_line(raw, read_text, assert_same):
    text = re.sub(
        r"(TOTEN .*|entropy= +\S+|sigma->0\) = +\S+)", r"\1   w/o vdW =   -3.00000000", raw.outcar()
    )
    assert text.count("w/o vdW") == 6
    for key in ("free_energy", "energy"):
        assert_same(read_text(text, energy_key=key), read_text(raw.outcar(), energy_key=key))


def test_old_versions_print_the_energy_before_the_forces(raw, read_text, assert_same):
    pattern = r"(?s)(  FORCE on.*)(\n  FREE ENERGIE.*)"
    steps = [re.sub(pattern, r"\2\1\n", raw.outcar_step(index)) for index in range(2)]
    assert_same(read_text(raw.outcar(*steps)), read_text(raw.outcar()))


def test_zero_bytes_and_a_long_tail_do_no_harm(raw, read_text, assert_same):
    text = raw.outcar().replace("   ions", 500 * "\0" + "\n   ions") + 2000 * " a profile of the run\n"
    assert_same(read_text(text), read_text(raw.outcar()))


def test_the_iterations_of_a_linear_response_are_not_the_steps(raw, read_text, assert_same):
    response = 9 * '<scstep><energy><i name="e_fr_energy">1.0</i></energy></scstep>'
    text = raw.vasprun().replace("</calculation>", response + "</calculation>")
    assert_same(read_text(text), read_text(raw.vasprun()))


def test_the_work_of_a_pressure_is_no_part_of_the_energy(raw, read_text):
    frame = read_text(raw.vasprun((3,)).replace("</parameters>", '<i name="PSTRESS">20.0</i></parameters>'))[
        0
    ]
    assert frame.energy == pytest.approx(raw.ENERGIES[0] - 2 * GPa * frame.volume)


def test_a_misprinted_symbol(raw, read_text):
    assert read_text(raw.vasprun().replace("<c>Pd", "<c>X ")).species == ("Cu", "Xe")


def test_a_step_that_overflowed_is_left_out(raw, read_text):
    with pytest.warns(TnmlipWarning, match="frame 2.*overflowed"):
        assert len(read_text(raw.vasprun().replace("0.6000000000", "**********"))) == 1


def test_a_run_at_fixed_density_is_not_self_consistent(raw, read_text):
    for text in (
        raw.vasprun().replace("</parameters>", '<i name="ICHARG">11</i></parameters>'),
        raw.outcar().replace("   NELM", "   ICHARG =     11    charge: 1-file 2-atom 10-const\n   NELM", 1),
    ):
        with pytest.raises(InputError, match="ICHARG holds the density fixed"):
            read_text(text)
