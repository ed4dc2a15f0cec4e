import bz2
import gzip
import io
import lzma
import tarfile
from dataclasses import replace

import numpy as np
import pytest

from tnmlip.data import Dataset, parse_species, read, write
from tnmlip.errors import InputError, MissingFileError


def lone_atom(energy, symbol="H"):
    return f"1\nProperties=species:S:1:pos:R:3 energy={energy}\n{symbol} 0 0 0\n".encode()


def energies(data):
    return [frame.energy for frame in data]


def tar(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


FILES = {
    "run10/a.xyz": lone_atom(3),
    "run2/b.XYZ.gz": gzip.compress(lone_atom(2)),
    "run2/a": lone_atom(1),
    "run2/._a.xyz": b"\0\5",
    ".backup/a.xyz": lone_atom(9),
    "README": b"3\nruns of hydrogen\n",
    "settings.json": b'{"cutoff": 5}',
}


def test_a_folder_is_read_in_natural_order_without_its_other_files(tmp_path):
    for name, content in FILES.items():
        path = tmp_path / "mes données" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    assert energies(read(tmp_path)) == [1, 2, 3]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, bz2.compress])
def test_a_tar_is_read_like_a_folder(read_text, pack):
    data = read_text(pack(tar(FILES)))
    assert energies(data) == [1, 2, 3]
    assert data[0].origin.endswith("sample/run2/a, frame 1 (line 1)")


@pytest.mark.parametrize("size", [520, 1024, 1100])
def test_a_truncated_tar_is_refused(read_text, size):
    with pytest.raises(InputError, match="truncated"):
        read_text(tar(FILES)[:size])


@pytest.mark.parametrize("name", ["b.xyz", "b.cfg", "b.json", "b.traj", "b.db", "OUTCAR"])
def test_an_empty_data_file_in_a_folder_is_not_skipped(tmp_path, name):
    (tmp_path / "a.xyz").write_bytes(lone_atom(1))
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=f"{name}: the file is empty"):
        read(tmp_path)


def test_sources_mix(tmp_path, structures):
    (tmp_path / "a.xyz").write_bytes(lone_atom(1))
    data = read(structures)
    mixed = read(iter([str(tmp_path / "a.xyz"), [structures[0], data[1]], data]))
    assert energies(mixed) == [1, *energies(data), *energies(data)]
    assert mixed.species == ("H", "Cu", "Pd")
    assert read(read(data, "Pd,W,Cu")).species == ("Pd", "W", "Cu")
    assert energies(read(data, energy_key="none")) == [None, None]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf\r\n", "empty"),
        (b"a shopping list", "not a known format"),
        (b"\x80\x04K\x01.", "pickles are not read"),
        (tar({"README": b"text"}), "holds no"),
        (tar({"a.tar": tar(FILES)}), "within an archive"),
    ],
    ids=range(6),
)
def test_what_is_no_data_is_refused(read_text, content, cause):
    with pytest.raises(InputError, match=f"sample.*: .*{cause}"):
        read_text(content)


def test_bad_sources_are_refused(tmp_path, structures):
    with pytest.raises(MissingFileError):
        read(tmp_path / "absent.cfg")
    frame = read(structures)[0]
    for source, cause in [
        ([], "no structures"),
        (tmp_path, "holds no"),
        (3, "cannot read int"),
        ("postgresql://", "addresses are not read"),
        (replace(frame, energy=np.nan), "structure 1: a non-finite number in the energy"),
        (replace(frame, positions=frame.positions * np.inf), "non-finite number in the positions"),
        (replace(frame, forces=frame.forces[1:]), "shape of the forces"),
        (replace(frame, numbers=0 * frame.numbers), "atomic number 0"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(source)


def test_an_element_outside_the_species_is_refused(read_text):
    with pytest.raises(InputError, match=r"frame 2 \(line 4\): W is not among the species \(H, O\)"):
        read_text(lone_atom(1) + lone_atom(2, "W"), "H,O")


def test_parse_species():
    assert parse_species("W, mo Nb") == parse_species(np.array(["W", "Mo", "Nb"])) == ("W", "Mo", "Nb")
    for species, cause in [
        ("Mo,Xx", "'Xx'"),
        ("X", "'X'"),
        ("W,W", "twice"),
        ("", "no element"),
        ({"W"}, "order"),
    ]:
        with pytest.raises(InputError, match=cause):
            parse_species(species)


def test_selections_keep_the_species(read_text):
    data = read_text(lone_atom(0) + lone_atom(1, "O") + lone_atom(2), "O,C,H")
    assert data[np.int64(-1)].energy == 2
    for index, expected in [
        (slice(None, None, 2), [0, 2]),
        ([2, -3], [2, 0]),
        (np.array([False, True, False]), [1]),
        ([], []),
    ]:
        assert (energies(data[index]), data[index].species) == (expected, ("O", "C", "H"))
    assert (energies(data.unlabelled()), data.unlabelled().species) == ([None] * 3, ("O", "C", "H"))
    with pytest.raises(IndexError):
        data[[True, False]]


@pytest.mark.parametrize(
    ("first", "second", "joined"), [("H,O", "H,C", "H C O"), ("O,H", "H,C", "O H C"), ("H,O", "O,H", "H O")]
)
def test_adding(read_text, first, second, joined):
    data = read_text(lone_atom(1), first) + read_text(lone_atom(2), second)
    assert (energies(data), data.species) == ([1, 2], tuple(joined.split()))


def test_repr(structures):
    data = read(structures)
    expected = "<Dataset of Cu-Pd: 3 frames, 8 atoms; 2 with energy, 2 with forces, 2 with stress>"
    assert repr(Dataset([*data, data[0].unlabelled()])) == expected


def test_an_unknown_output_format_is_refused(tmp_path, structures):
    with pytest.raises(InputError, match=r"end it in \.cfg"):
        write(tmp_path / "a.txt", structures)
    assert not list(tmp_path.iterdir())
