"""The layouts of the large public sets, on made-up rows."""

import json
import random
import zlib

import numpy as np
import pytest
from ase.io.jsonio import encode

from tnmlip import InputError, TnmlipWarning, read

SITES = [{"species": [{"element": "V", "occu": 1}], "abc": [x, 0.5, 0.5]} for x in (0.0, 0.45)]
STRUCTURE = {"@class": "Structure", "lattice": {"matrix": [[5, 0, 0], [0, 4, 0], [0, 0, 3]]}, "sites": SITES}
FORCES, KILOBARS = [[0.75, 0, 0], [-0.75, 0, 0]], [[11, 9, 8], [9, 12, 7], [8, 7, 13]]
ENTRY = {"@class": "ComputedStructureEntry", "energy": -17.25, "correction": -1.0, "structure": STRUCTURE}
STEP = {"structure": STRUCTURE, "uncorrected_total_energy": -17.25, "corrected_total_energy": -18.25}
LAYOUTS = {
    "MatPES": [
        {"matpes_id": "a", "structure": STRUCTURE, "energy": -17.25, "forces": FORCES}
        | {"stress": [11, 12, 13, 7, 8, 9]}
    ],
    "MPtrj": {"mp-1": {"mp-1-0-0": STEP | {"force": FORCES, "stress": KILOBARS, "energy_per_atom": -9.125}}},
    "entry": ENTRY | {"data": {"forces": {"@class": "array", "@module": "numpy", "data": FORCES}}},
    "entry with forces on its sites": ENTRY
    | {
        "structure": STRUCTURE
        | {"sites": [s | {"properties": {"forces": f}} for s, f in zip(SITES, FORCES, strict=True)]}
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_programs_own_values(read_text, name):
    (frame,) = read_text(json.dumps(LAYOUTS[name]))
    assert (frame.energy, frame.forces.tolist(), frame.positions[1, 0]) == (-17.25, FORCES, 2.25)
    if not name.startswith("entry"):
        np.testing.assert_allclose(frame.virial, 60 * np.array(KILOBARS) / 1602.1766, rtol=1e-7)


def test_an_entrys_stress_needs_its_unit(read_text):
    text = json.dumps(ENTRY | {"data": {"stress": KILOBARS}})
    with pytest.warns(TnmlipWarning, match="--stress-unit -kbar"):
        assert read_text(text)[0].virial is None
    assert read_text(text, stress_unit="-kbar")[0].virial[0, 1] == pytest.approx(60 * 9 / 1602.1766)


def test_shears_can_be_put_in_order(read_text):
    text = json.dumps(LAYOUTS["MatPES"])
    (frame,) = read_text(text, shear_order="xz,xy,yz")
    assert frame.virial * 1602.1766 / 60 == pytest.approx(np.array([[11, 7, 9], [7, 12, 8], [9, 8, 13]]))
    with pytest.raises(InputError, match="xy, yz and xz in some order"):
        read_text(text, shear_order="xy,xy,yz")


@pytest.fixture
def database(make_structures, tmp_path):
    """Enough rows for a tree of two levels, and some that overflow their page."""
    lmdb, rows = pytest.importorskip("lmdb"), make_structures() * 60
    with (
        lmdb.open(str(tmp_path / "a.aselmdb"), subdir=False, lock=False) as file,
        file.begin(write=True) as writer,
    ):
        writer.put(b"nextid", zlib.compress(b"121"))
        for number, atoms in enumerate(rows, 1):
            note = random.Random(number).randbytes(5000 * (number % 50 == 0)).hex()
            row = {
                "numbers": atoms.numbers,
                "positions": atoms.positions,
                "cell": atoms.cell.array,
                "pbc": atoms.pbc,
            }
            row |= {**atoms.calc.results, "data": {"sid": number, "note": note}}
            writer.put(str(number).encode(), zlib.compress(encode(row).encode()))
    return (tmp_path / "a.aselmdb").read_bytes(), read(rows)


def test_an_aselmdb_gives_its_rows_in_order(database, read_text, assert_same):
    frames = read_text(database[0])
    assert_same(frames, database[1])
    assert [frame.tags["sid"] for frame in frames] == [str(number) for number in range(1, 121)]


def test_an_aselmdb_that_is_cut_or_overwritten_is_whole_or_refused(database, read_text, assert_same):
    (content, expected), rng, refusals = database, random.Random(0), 0
    for place in rng.sample(range(100, len(content)), 40):
        for damaged in (content[:place], content[:place] + bytes(512) + content[place + 512 :]):
            try:
                assert_same(read_text(damaged), expected)
            except InputError:
                refusals += 1
    assert refusals > 40
