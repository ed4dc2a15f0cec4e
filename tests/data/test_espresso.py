from functools import partial

import pytest

from tnmlip import InputError, TnmlipWarning

HUBBARD = (
    "     ========= HUBBARD OCCUPATIONS =========\n     ----- ATOM    1 -----\n     Tr[ns(  1)] =   9.6\n"
)
MAKOV_PAYNE = "     Dipole moments (with respect to x0):\n!    Total+Makov-Payne energy  =   -1.00000000 Ry\n"


@pytest.mark.parametrize("unit", ["crystal", "alat", "bohr", "angstrom"])
def test_each_step_has_its_own_cell_positions_and_labels(programs, read_text, assert_close, unit):
    assert_close(read_text(programs.espresso(unit=unit)), programs.BREATHING)


def test_a_hybrid_has_the_energy_with_exact_exchange(programs, read_text, assert_close):
    assert_close(read_text(programs.espresso(scf=programs.espresso_hybrid)), programs.BREATHING)


@pytest.mark.parametrize("extra", [HUBBARD, MAKOV_PAYNE], ids=["hubbard", "makov-payne"])
def test_other_blocks_change_nothing(programs, read_text, assert_close, extra):
    assert_close(read_text(programs.espresso(extra=extra)), programs.BREATHING)


def test_the_pseudopotential_names_the_element(programs, read_text):
    assert read_text(programs.espresso().replace("Pd_a", "Os")).species == ("Cu", "Pd")


def test_a_last_scf_that_failed_is_left_out_by_name(programs, read_text, assert_close):
    def scf(energy):
        if energy != programs.BREATHING[2].energy:
            return programs.espresso_scf(energy)
        return (
            programs.espresso_scf(energy, mark=" ", verdict="NOT achieved after 2 iterations") + "JOB DONE.@"
        )

    with pytest.warns(TnmlipWarning, match="1 step is unconverged.*frame 3"):
        assert_close(read_text(programs.espresso(scf=scf).partition("@")[0]), programs.BREATHING[:2])


def test_claimed_convergence_must_meet_the_threshold(programs, read_text):
    with pytest.raises(InputError, match="3 steps are unconverged"):
        read_text(programs.espresso(scf=partial(programs.espresso_scf, accuracy=1e-4)))


def test_a_run_for_bands_is_refused_for_its_lack_of_energy(programs, read_text):
    with pytest.raises(InputError, match="printed no total energy"):
        read_text(programs.espresso().partition("Self-consistent")[0] + "\n JOB DONE.\n")
