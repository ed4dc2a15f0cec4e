import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tnmlip.data import read, write
from tnmlip.errors import InputError

CFG = """\
BEGIN_CFG
 Size
  2
 Supercell
  4 0 0
  1 5 0
  0 0 6
 AtomData: id type cartes_x cartes_y cartes_z fx fy fz
  1 1 0 0 0 0.1 0.2 0.3
  2 0 2.5 2.5 3 -0.1 -0.2 -0.3
 Energy
  -7.5
 PlusStress: xx yy zz yz xz xy
  1 2 3 4 5 6
 Feature note\tone two
END_CFG
"""
VIRIAL = np.array([[1, 6, 5], [6, 2, 4], [5, 4, 3]])


def with_types(*types):
    rows = "".join(f"{kind} {index} 0 0\n" for index, kind in enumerate(types))
    return f"BEGIN_CFG\nSize {len(types)}\nAtomData: type cartes_x cartes_y cartes_z\n{rows}END_CFG\n"


def test_values(read_text):
    first, second = read_text(CFG + "\n" + CFG, "Pd,Cu")
    assert first.numbers.tolist() == [29, 46]
    assert first.cell.tolist() == [[4, 0, 0], [1, 5, 0], [0, 0, 6]]
    assert first.positions.tolist() == [[0, 0, 0], [2.5, 2.5, 3]]
    assert first.forces.tolist() == [[0.1, 0.2, 0.3], [-0.1, -0.2, -0.3]]
    assert first.virial.tolist() == VIRIAL.tolist()
    assert (first.energy, first.pbc, first.tags) == (-7.5, (True, True, True), {"note": "one two"})
    assert second.origin.endswith("sample, frame 2 (line 18)")


REORDERED = """\
BEGIN_CFG
Energy -0.75D1
PlusStress: xy xz yz zz yy xx
6 5 4
3 2 1
Size 2
Atomic_data: fz direct_y type charge direct_x fx direct_z fy ghost
3D-1 0 1 9 0 0.1 0 0.2 false
-0.3 0.5 0 9 0.5 -0.1 0.5 -0.2 false
SuperCell 4 0 0 1 5 0 0 0 6
END_CFG
"""
OLD = """\
BEGIN
Size 2
Lattice
4 0 0 1 5 0 0 0 6
AtomTypes 1 0
AtomPos
0 0 0
2.5 2.5 3
AtomForces
0.1 0.2 0.3
-0.1 -0.2 -0.3
Charges 9 9
Energy -7.5
MinusStress 1 2 3 6 4 5
END
"""
OLD_ROWS = "AtomData\n0 0 0 0.1 0.2 0.3\n2.5 2.5 3 -0.1 -0.2 -0.3\n"
BINARY = b"".join(
    [
        struct.pack("<ci", b"n", 2),
        struct.pack("<c9d", b"l", 4, 0, 0, 1, 5, 0, 0, 0, 6),
        struct.pack("<c6d", b"p", 0, 0, 0, 2.5, 2.5, 3),
        struct.pack("<c2i", b"t", 1, 0),
        struct.pack("<c6d", b"f", 0.1, 0.2, 0.3, -0.1, -0.2, -0.3),
        struct.pack("<c2d", b"c", 9, 9),
        struct.pack("<cd", b"e", -7.5),
        struct.pack("<c6d", b"s", 1, 2, 3, 6, 4, 5),
        struct.pack("<ci1si2s", b"F", 1, b"a", 2, b"bc"),
        b"#",
    ]
)
FORMS = {
    "reordered": REORDERED,
    "commented": "# by hand\n" + CFG.replace(" Energy", "  # eV\n Energy"),
    "old": OLD,
    "old-rows": OLD[: OLD.index("AtomPos")] + OLD_ROWS + OLD[OLD.index("Charges") :],
    "old-nine": OLD.replace("MinusStress 1 2 3 6 4 5", "MinusStress9 1 6 5 6 2 4 5 4 3"),
    "old-negated": OLD.replace("MinusStress 1 2 3 6 4 5", "Stress -1 -2 -3 -6 -4 -5"),
    "binary": BINARY,
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_give_the_same_frame(read_text, assert_same, form):
    assert_same(read_text(2 * FORMS[form], "Pd,Cu"), read_text(2 * CFG, "Pd,Cu"))


@settings(max_examples=max(150, settings().max_examples))
@given(st.sampled_from(list(FORMS.values())), st.integers(0, 1000), st.binary(max_size=3), st.integers(0, 3))
def test_changed_bytes_give_a_result_or_our_error(read_text, form, start, new, length):
    content = bytearray(form if isinstance(form, bytes) else form.encode())
    start %= len(content)
    content[start : start + length] = new
    with suppress(InputError):
        read_text(content, "Pd,Cu", name="damaged.cfg")


def test_every_truncation_of_a_binary_file_is_refused(read_text):
    for size in range(len(BINARY) + 1, 2 * len(BINARY)):
        with pytest.raises(InputError, match=r"frame 2 \(byte"):
            read_text((2 * BINARY)[:size], "Pd,Cu")


@pytest.mark.parametrize(
    ("old", "new", "pbc"), [("  1 5 0", "0 0 0", (True, False, True)), ("  0 0 6", "", (True, True, False))]
)
def test_a_zero_or_missing_vector_is_not_periodic(read_text, old, new, pbc):
    assert read_text(CFG.replace(old, new), "Pd,Cu")[0].pbc == pbc


def test_features(read_text):
    features = "Feature note three\nFeature a\\_b c\nFeatures: x config_weight\ny 2\nEND_CFG"
    (frame,) = read_text(CFG.replace("END_CFG", features), "Pd,Cu")
    assert frame.tags == {"note": "one two\nthree", "a b": "c", "x": "y"}
    assert frame.weights == (2, 2, 2)


@pytest.mark.parametrize("keyword", ["Stress:", "Virial:"])
def test_an_ambiguous_stress_needs_its_sign(read_text, keyword):
    text = CFG.replace("PlusStress:", keyword)
    with pytest.raises(InputError, match=r"line 13\).*--cfg-stress"):
        read_text(text, "Pd,Cu")
    assert (read_text(text, "Pd,Cu", cfg_stress="plus")[0].virial == VIRIAL).all()
    assert (read_text(text, "Pd,Cu", cfg_stress="minus")[0].virial == -VIRIAL).all()
    assert read_text(text, "Pd,Cu", cfg_stress="ignore")[0].virial is None
    assert (read_text(CFG, "Pd,Cu", cfg_stress="minus")[0].virial == VIRIAL).all()


@pytest.mark.parametrize(
    ("types", "species", "meaning", "numbers"),
    [
        ((29, 46), None, None, [29, 46]),
        ((1, 8), None, None, [1, 8]),
        ((29, 46), "Pd,Ag,Cu", None, [29, 46]),
        ((1,), "Pd,Cu", None, [29]),
        ((1, 3), "Li,H", None, [1, 3]),
        ((1,), "O,H", None, [1]),
        ((1,), "H,O", "index", [8]),
        ((1,), "H,O", "atomic-number", [1]),
        ((1, 2), None, "atomic-number", [1, 2]),
    ],
)
def test_types(read_text, types, species, meaning, numbers):
    assert read_text(with_types(*types), species, cfg_types=meaning)[0].numbers.tolist() == numbers


@pytest.mark.parametrize(
    ("types", "species", "cause"),
    [
        ((0, 14), None, "--species"),
        ((1, 3), None, "--species"),
        ((1, 2, 3, 4, 5, 6), None, "--species"),
        ((200,), None, "no atomic number"),
        ((0, 2), "Cu,Pd", r"atom type 2, but --species names only 2 elements \(Cu, Pd\)"),
        ((1, 2), "Cu,Pd", "count from 0"),
        ((29, 47), "Cu,Pd", "atom type 47"),
        ((1,), "H,O", "--cfg-types"),
        ((-1,), "H,O", "integers from 0"),
        ((0.5,), "H,O", "integers from 0"),
    ],
)
def test_types_that_name_no_one_element_are_refused(read_text, types, species, cause):
    with pytest.raises(InputError, match=cause):
        read_text(with_types(*types), species)


def test_our_own_files_name_their_types(tmp_path, structures, assert_same):
    data = read(structures, "Pd,Cu")
    write(tmp_path / "a.cfg", data)
    assert (tmp_path / "a.cfg").read_text().splitlines()[8].split()[:2] == ["1", "1"]
    for species in (None, "Cu,Pd", "Pd,Cu"):
        assert_same(read(tmp_path / "a.cfg", species), data)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("END_CFG\n", "", 15, "truncated"),
        ("END_CFG", "BEGIN_CFG", 16, "before END_CFG"),
        ("Size\n  2", "Size\n  3", 11, "atom 3 of 3"),
        ("Size\n  2", "Size\n  1", 10, "check Size"),
        ("Size\n  2", "Size\n  0", 3, "at least one atom"),
        ("Size\n  2", "\n", 8, "before Size"),
        ("  1 5 0", "1 5", 4, "8 numbers"),
        (" fz", "", 8, "all or none"),
        (" fz", " mass", 8, "unknown column"),
        ("  2 0 2.5", "3 0 2.5", 10, "expected id 2"),
        ("-0.2", "NaN", 10, "non-finite"),
        ("-0.2", "1_0", 10, "not a number"),
        ("-7.5", "-7,5", 12, "decimal point"),
        ("-7.5", "*****", 12, "not a number"),
        ("-7.5", "-7.5\nEnergy 1", 13, "twice"),
        ("Energy", "energy", 11, "unknown section"),
        (" xy", " xx", 13, "each of"),
    ],
)
def test_damage_is_refused_with_its_line(read_text, old, new, line, cause):
    with pytest.raises(InputError, match=rf"sample, frame 1 \(line {line}\): .*{cause}"):
        read_text(CFG.replace(old, new), "Pd,Cu")


@pytest.mark.parametrize(
    ("old", "new", "cause"), [("false", "true", "ghost"), (" 0 0 6\n", "\n", "three lattice vectors")]
)
def test_what_cannot_be_modelled_is_refused(read_text, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_text(REORDERED.replace(old, new), "Pd,Cu")
