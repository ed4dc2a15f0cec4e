from dataclasses import replace

import pytest

from tnmlip import TnmlipWarning


@pytest.mark.parametrize("is_linked", [False, True])
def test_every_step_of_every_job_is_read(programs, read_text, assert_close, is_linked):
    assert_close(read_text(programs.gaussian(is_linked=is_linked)), programs.MOLECULE)


def test_output_from_windows_is_known_whatever_its_suffix(programs, read_text, assert_close):
    text = programs.gaussian().replace("Entering Gaussian System", "Entering Link 1 = D:\\g16\\l1.exe")
    assert_close(read_text(text, name="job.out"), programs.MOLECULE)


def test_forces_are_never_rotated_against_positions(programs, read_text, assert_close):
    turn = programs.TURN
    turned = [
        replace(each, positions=each.positions @ turn, forces=each.forces @ turn)
        for each in programs.MOLECULE
    ]
    assert_close(read_text(programs.gaussian(is_restored=False)), turned)
    with pytest.warns(TnmlipWarning, match="frame 2.*Geom=PrintInputOrient"):
        frames = read_text(programs.gaussian(has_input=False))
    assert_close(frames, [programs.MOLECULE[0], *(replace(each, forces=None) for each in turned[1:])])


@pytest.mark.parametrize(
    "line",
    [
        " E2 =    -0.1D+00 EUMP2 = ",
        " E2(B2PLYP) =    -0.1D+00 E(B2PLYP) = ",
        " Wavefunction amplitudes converged. E(Corr)= ",
        " CCSD(T)=",
        " Total Energy, E(TD-HF/TD-DFT) = ",
        " ONIOM: extrapolated energy = ",
        " Counterpoise corrected energy = ",
    ],
)
def test_the_energy_is_the_one_that_the_forces_belong_to(programs, read_text, assert_close, line):
    assert_close(read_text(programs.gaussian(after_scf=line)), programs.MOLECULE)


def test_a_failed_scf_is_matched_to_its_step(programs, read_text, assert_close):
    text = programs.gaussian().replace(
        " SCF Done", " >>>>>>>>>> Convergence criterion not met.\n SCF Done", 1
    )
    with pytest.warns(TnmlipWarning, match="1 step is unconverged.*frame 1"):
        assert_close(read_text(text), programs.MOLECULE[1:])
