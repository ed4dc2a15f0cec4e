import subprocess
import sys

import ase.io
import numpy as np
import pytest

from tnmlip.data import read, write
from tnmlip.errors import InputError, TnmlipWarning

STRESS = 'stress="1 6 5 6 2 4 5 4 3"'
VIRIAL = 'virial="-120 -720 -600 -720 -240 -480 -600 -480 -360"'
XYZ = f"""\
2
Lattice="4 0 0 1 5 0 0 0 6" Properties=species:S:1:pos:R:3:forces:R:3 energy=-7.5 {STRESS} pbc="T T T"
Cu 0 0 0 0.1 0.2 0.3
Pd 2.5 2.5 3 -0.1 -0.2 -0.3
"""


def plus(entries):
    return XYZ.replace(" pbc=", f" {entries} pbc=")


def test_values(read_text):
    first, second = read_text(2 * plus('config_type=bulk note="a \\"b\\" energy=3"'))
    assert first.numbers.tolist() == [29, 46]
    assert first.cell.tolist() == [[4, 0, 0], [1, 5, 0], [0, 0, 6]]
    assert first.positions.tolist() == [[0, 0, 0], [2.5, 2.5, 3]]
    assert first.forces.tolist() == [[0.1, 0.2, 0.3], [-0.1, -0.2, -0.3]]
    np.testing.assert_allclose(first.virial, -120 * np.array([[1, 6, 5], [6, 2, 4], [5, 4, 3]]))
    assert (first.energy, first.tags) == (-7.5, {"config_type": "bulk", "note": 'a "b" energy=3'})
    assert second.origin.endswith("sample, frame 2 (line 5)")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("energy=", "Energy = "),
        ("energy=", "REF_energy="),
        ("energy=", "free_energy="),
        ("energy=", "free_energy=-7.6 dft_energy=-7.5 energy="),
        ("energy=", "empty= energy="),
        ("energy=", "who=O'Neil a_flag energy="),
        ("-7.5", '"-0.75D+01"'),
        ("forces:", "force:"),
        ("forces:", "REF_forces:"),
        ("0.1 0.2", "1.D-1 2.d-1"),
        (STRESS, 'REF_stress="1 2 3 4 5 6"'),
        (STRESS, "stress=1 2 3 4 5 6"),
        (STRESS, "stress=[[1, 6, 5], [6, 2, 4], [5, 4, 3]]"),
        (STRESS, 'stress="_JSON [[1, 6, 5], [6, 2, 4], [5, 4, 3]]"'),
        (STRESS, "stress={1 7 5 5 2 4 5 4 3}"),
        (STRESS, VIRIAL),
        (STRESS, f"{STRESS} {VIRIAL}"),
        (STRESS, "REF_virials='-120 -240 -360 -480 -600 -720'"),
        ("Lattice=", "lattice="),
        ("Properties=", "properties="),
        (' pbc="T T T"', ""),
        ('"T T T"', "[True, True, True]"),
        ("Cu", "CU"),
    ],
)
def test_other_spellings_give_the_same_frame(read_text, assert_same, old, new):
    assert old in XYZ
    assert_same(read_text(XYZ.replace(old, new)), read_text(XYZ), virial_rtol=1e-14)


def test_columns_in_any_order(read_text, assert_same):
    text = XYZ[: XYZ.index("Cu")].replace(
        "species:S:1:pos:R:3:forces:R:3", "forces:R:3:move:L:3:Z:I:1:pos:R:3"
    )
    text += "0.1 0.2 0.3 F F F 29 0 0 0\n-0.1 -0.2 -0.3 T T T 46 2.5 2.5 3\n"
    assert_same(read_text(text), read_text(XYZ))


@pytest.mark.parametrize("comment", ["", 'water, 6" from the edge', "step = 1, T = 300"])
def test_plain_xyz_is_an_unlabelled_molecule(read_text, comment):
    (frame,) = read_text(f"2\n{comment}\nO 0 0 0\nH 0 0 1\n")
    assert (frame.numbers.tolist(), frame.pbc, frame.labelled) == ([8, 1], (False, False, False), False)


@pytest.mark.parametrize(
    ("entries", "weights"),
    [
        ("weight=2", (2, 2, 2)),
        ("config_weight=2 config_energy_weight=3 config_forces_weight=4 config_stress_weight=0", (6, 8, 0)),
        ("config_stress_weight=1.0 config_virials_weight=0.5", (1, 1, 0.5)),
    ],
)
def test_weights(read_text, entries, weights):
    assert read_text(plus(entries))[0].weights == weights


def test_a_key_settles_a_disagreement(read_text):
    text = plus('REF_energy=-8 free_energy=-9 virial="1 1 1 0 0 0"')
    with pytest.raises(InputError, match=r"'energy' and 'REF_energy' disagree.*--energy-key"):
        read_text(text)
    with pytest.raises(InputError, match=r"'virial' and 'stress' disagree.*--stress-key or --virial-key"):
        read_text(text, energy_key="energy")
    (frame,) = read_text(text, energy_key="REF_energy", virial_key="virial")
    assert (frame.energy, frame.virial[0, 0]) == (-8, 1)
    (frame,) = read_text(text, energy_key="free_energy", stress_key="stress")
    assert (frame.energy, frame.virial[0, 0]) == (-9, pytest.approx(-120))


def test_two_force_columns_that_disagree_are_refused(read_text):
    text = "1\nProperties=species:S:1:pos:R:3:forces:R:3:REF_forces:R:3\nH 0 0 0 1 2 3 1 2 4\n"
    with pytest.raises(InputError, match="--force-key"):
        read_text(text)
    assert read_text(text, force_key="REF_forces")[0].forces.tolist() == [[1, 2, 4]]


@pytest.mark.parametrize(
    ("key", "quantity"), [("energy", "energy"), ("forces", "force"), ("stress", "stress")]
)
def test_an_unusual_key_is_pointed_out_once(read_text, assert_same, key, quantity):
    text = 2 * XYZ.replace(key, f"pbe_{key}")
    with pytest.warns(TnmlipWarning, match=f"and 1 more: .*'pbe_{key}'.*--{quantity}-key") as caught:
        read_text(text)
    assert len(caught) == 1
    assert_same(read_text(text, **{f"{quantity}_key": f"pbe_{key}"}), read_text(2 * XYZ))


def test_a_key_that_no_frame_has_is_refused(read_text):
    with pytest.raises(InputError, match="--energy-key: no frame has 'enregy'; the keys are: energy, stress"):
        read_text(XYZ, energy_key="enregy")


def test_none_drops_a_label_even_if_it_is_damaged(read_text):
    (frame,) = read_text(XYZ.replace("0.3", "nan").replace("2 4", "nan"), force_key="none", stress_key="none")
    assert (frame.energy, frame.forces, frame.virial) == (-7.5, None, None)


def test_a_stress_without_a_volume_is_left_out(read_text):
    with pytest.warns(TnmlipWarning, match="no volume"):
        assert read_text(XYZ.replace("0 0 6", "0 0 0").replace("T T T", "T T F"))[0].virial is None


def test_a_cut_within_the_last_number_is_noticed(read_text):
    text = "2\n\nH 0.00000 0.00000 0.00000\nH 0.00000 0.00000 0.74000"
    assert read_text(text)[0].positions[1, 2] == 0.74
    with pytest.raises(InputError, match=r"line 4.*truncated"):
        read_text(text[:-4])


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("2\nL", "3\nL", 8, "truncated"),
        ("2\nL", "two\nL", 5, "number of atoms"),
        ("0 0 6", "0 6", 6, "Lattice has 8 numbers"),
        ("0 0 6", "0 0 0", 5, "degenerate"),
        ("0 0 6", "0 0 1e300", 5, "over the limit"),
        ('T T T"', "T T T", 6, "never closed"),
        ("T T T", "T T", 6, "pbc"),
        ("pos:R:3", "pos:R:2", 6, "pos:R:3"),
        ("pos:R:3", "pos:R", 6, "name:kind:columns"),
        (":forces:R:3", "", 7, "7 columns"),
        ("Pd", "Xx", 8, "not an element"),
        ("Pd", "2", 8, "not an element"),
        ("-0.2", "inf", 8, "non-finite"),
        ("-7.5", "nan", 5, "non-finite"),
        ("-7.5", "-7,5", 5, "decimal point"),
        ("-7.5", "-7.5 energy=-8", 5, "disagree"),
        ("-7.5", "-7.5 weight=-1", 5, "negative"),
        ("2 4 5", "2 4", 5, "8 numbers, not 6 or 9"),
    ],
)
def test_damage_is_refused_with_its_line(read_text, old, new, line, cause):
    with pytest.raises(InputError, match=rf"sample, frame 2 \(line {line}\): .*{cause}"):
        read_text(XYZ + XYZ.replace(old, new))


def test_we_read_what_ase_writes_and_ase_reads_what_we_write(tmp_path, structures, assert_same):
    structures[0].info |= {"note": 'say "no" = \\ yes', "config_weight": 2.0}
    ase.io.write(tmp_path / "ase.xyz", structures)
    assert_same(read(tmp_path / "ase.xyz"), read(ase.io.read(tmp_path / "ase.xyz", ":")))
    write(tmp_path / "ours.xyz", structures)
    again = ase.io.read(tmp_path / "ours.xyz", ":")
    assert_same(read(again), read(structures), virial_rtol=1e-15)
    assert again[0].info["note"] == structures[0].info["note"]
    np.testing.assert_allclose(again[0].get_stress(), structures[0].get_stress(), rtol=1e-15)


def test_reading_text_does_not_import_the_slow_parts_of_ase(tmp_path):
    (tmp_path / "a.xyz").write_text(XYZ)
    code = "import sys, tnmlip; tnmlip.read('a.xyz'); print('ase.io' in sys.modules, 'scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "False False\n"
