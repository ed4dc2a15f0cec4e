"""Training sets as GPUMD's users have them."""

import pytest

from tnmlip import InputError


def dimer(keys, side=3):
    lattice = f'Lattice="{side} 0 0 0 {side} 0 0 0 {side}"'
    return f'2\n{lattice} energy=-2 virial="1 0 0 0 2 0 0 0 3" {keys}\nFe 0 0 0\nFe 1.5 1.5 1.5\n'


@pytest.mark.parametrize("pbc", ["F F F", "T T F"])
def test_a_crystal_that_claims_to_be_open_is_refused(read_text, pbc):
    with pytest.raises(InputError, match=f'pbc="{pbc}" beside a lattice and a virial.*write pbc="T T T"'):
        read_text(dimer(f'pbc="{pbc}"'))
    assert not read_text(dimer(f'pbc="{pbc}"'), stress_key="none")[0].pbc[2]
    assert not read_text(dimer(f'pbc="{pbc}"', side=12))[0].pbc[2]


@pytest.mark.parametrize(
    ("keys", "weights"),
    [
        ("energy_weight=0", (0, 1, 1)),
        ("Weight=2 energy_weight=0.5 force_weight=3 virial_weight=0", (1, 6, 0)),
    ],
)
def test_the_weight_of_one_term(read_text, keys, weights):
    (frame,) = read_text(dimer(keys))
    assert (frame.weights, frame.tags) == (weights, {})


@pytest.mark.parametrize(
    "keys", ['PBC="1 1 1" pbc="T T T"', 'lattice="3.0 0 0 0 3.0 0 0 0 3.0"', "Energy=-2.0"]
)
def test_a_key_may_stand_twice_with_one_value(read_text, keys):
    (frame,) = read_text(dimer(keys))
    assert (frame.pbc, frame.energy, frame.cell[0, 0]) == ((True, True, True), -2, 3)


@pytest.mark.parametrize(
    "keys", ['PBC="1 1 0" pbc="T T T"', 'lattice="4 0 0 0 3 0 0 0 3"', "weight=1 weight=2"]
)
def test_but_not_with_two(read_text, keys):
    with pytest.raises(InputError, match="given twice"):
        read_text(dimer(keys))
