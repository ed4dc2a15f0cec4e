import sys
import warnings

import numpy as np
import pytest
from ase.units import Bohr, Hartree
from hypothesis import given, settings
from hypothesis import strategies as st

import tnmlip
from tnmlip import InputError, TnmlipWarning, read

WRITERS = ["outcar", "vasprun", "ml_ab", "fitsnap", "mlip4"]


@pytest.fixture(scope="session")
def assert_right(raw):
    def assert_right(frames, steps=(0, 1), stress=True):
        for frame, index in zip(frames, steps, strict=True):
            assert frame.numbers.tolist() == [29, 29, 46]
            assert frame.pbc == (True, True, True)
            assert frame.energy == pytest.approx(raw.ENERGIES[index], abs=1e-7)
            np.testing.assert_allclose(frame.cell, raw.CELL, atol=1e-7)
            np.testing.assert_allclose(frame.positions, raw.POSITIONS[index], atol=1e-7)
            np.testing.assert_allclose(frame.forces, raw.FORCES[index], atol=1e-7)
            if stress:
                np.testing.assert_allclose(-frame.virial / frame.volume, raw.STRESS, rtol=1e-6)

    return assert_right


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "  \n").encode("utf-16"),
    ],
    ids=["plain", "windows", "utf-16"],
)
def test_each_format_gives_its_values_however_it_was_saved(raw, read_text, assert_right, writer, save):
    assert_right(read_text(save(getattr(raw, writer)())), stress=writer != "mlip4")


@pytest.mark.parametrize("writer", ["outcar", "vasprun"])
def test_the_energy_at_zero_smearing_is_there_on_request(raw, read_text, writer):
    frames = read_text(getattr(raw, writer)(), energy_key="energy")
    assert frames[0].energy == pytest.approx(raw.ENERGIES[0] + raw.SMEARING)


@pytest.mark.parametrize("code", ["outcar", "vasprun", "cp2k"])
def test_an_unconverged_step_is_left_out_by_name(raw, folder_of, assert_right, code):
    folder = folder_of(
        {
            "outcar": {"OUTCAR": raw.outcar(raw.outcar_step(0, iterations=5), raw.outcar_step(1))},
            "vasprun": {"vasprun.xml": raw.vasprun((5, 4))},
            "cp2k": raw.cp2k_run((False, True)),
        }[code]
    )
    with pytest.warns(TnmlipWarning, match="1 step is unconverged.*left out.*frame 1"):
        assert_right(read(folder), [1])
    with pytest.warns(TnmlipWarning, match="and kept"):
        assert_right(read(folder, keep_unconverged=True))


def test_a_run_that_never_converged_is_refused_for_that(raw, read_text):
    with pytest.raises(InputError, match=r"2 steps are unconverged.*--keep-unconverged"):
        read_text(raw.vasprun((5, 5)))


def test_outcars_of_force_fields_dispersion_and_terse_runs(raw, read_text, assert_right):
    first = raw.outcar_step(0)
    second = raw.outcar_step(1, vdw=True)
    model = raw.outcar_step(0, iterations=0, force_field=True)
    assert_right(read_text(raw.outcar(first, model, model, second, model)))
    with pytest.warns(TnmlipWarning, match="frame 2.*NWRITE"):
        assert_right(read_text(raw.outcar(first, raw.outcar_step(0, forces=False), second)))


@pytest.mark.parametrize("writer", ["outcar", "vasprun"])
def test_a_killed_run_gives_its_complete_steps(raw, read_text, assert_right, writer):
    text = getattr(raw, writer)()
    with pytest.warns(TnmlipWarning):
        assert_right(read_text(text[: text.rindex("0.6000")]), [0])


@pytest.mark.parametrize("name", ["", "run.log", "alloy-pos-1.xyz"])
def test_a_cp2k_run_is_read_once_from_any_of_its_files(raw, folder_of, assert_right, name):
    assert_right(read(folder_of(raw.cp2k_run()) / name))


def test_cp2k_forces_are_never_positions(raw, folder_of, read_text, assert_right):
    with pytest.raises(InputError, match="forces, not positions"):
        read(folder_of(raw.cp2k_run()) / "alloy-frc-1.xyz")
    assert_right(read_text(raw.cp2k_log([True])), [0])


def test_n2p2_has_no_units(raw, read_text, assert_right):
    with pytest.warns(TnmlipWarning, match="--energy-unit hartree and --length-unit bohr"):
        assert_right(read_text(raw.n2p2(Hartree, Bohr)), stress=False)
    with pytest.raises(InputError, match=r"no units.*--length-unit angstrom"):
        read_text(raw.n2p2())
    assert_right(read_text(raw.n2p2(), energy_unit="eV", length_unit="angstrom"), stress=False)


def test_lammps_types_are_not_atomic_numbers(raw, read_text):
    with pytest.raises(InputError, match="--species"):
        read_text(raw.dump([1, 1, 3]))
    (frame,) = read_text(raw.dump([1, 1, 3]), "Mo,Nb,Ta")
    assert (frame.numbers.tolist(), frame.energy) == ([42, 42, 73], None)
    np.testing.assert_allclose(frame.forces, raw.FORCES[0])


def test_mlip4_weights_are_for_energy_stresses_and_each_force(raw, read_text):
    frame = read_text(raw.mlip4([2.0, *[0.0] * 6, *np.repeat([0.01, 0.03, 0.0], 3)]))[0]
    assert (frame.weights.energy, frame.weights.stress) == (2, 0)
    assert frame.atom_weights == pytest.approx([1, 3, 0])


def test_a_folder_reads_what_reads_when_named(raw, folder_of):
    files = {f"{writer}/result.txt": getattr(raw, writer)() for writer in WRITERS}
    assert len(read(folder_of(files | {"notes.txt": "nothing\n"}))) == 2 * len(WRITERS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("species:\n- speciesblock: Cu\n  nbody: []\n", "B-basis.*pace_yaml2yace"),
        ("nelements=1\nelements: Cu\n", "older .ace format"),
    ],
)
def test_a_known_format_that_is_not_read_is_named(tmp_path, text, message):
    (tmp_path / "potential").write_text(text)
    for reader in (read, tnmlip.load):
        with pytest.raises(InputError, match=message):
            reader(tmp_path / "potential")


def test_deepmd_names_its_extra(folder_of, monkeypatch):
    monkeypatch.setitem(sys.modules, "dpdata.format", None)
    with pytest.raises(InputError, match=r"\[dpdata\]"):
        read(folder_of({"type.raw": "0\n", "coord.raw": "0 0 0\n"}))


@pytest.mark.filterwarnings("ignore")
def test_one_set_in_every_format_gives_one_loss(model, alloys, tmp_path):
    dpdata = pytest.importorskip("dpdata")
    import ase.io

    frames = alloys[:4]
    names = ["a.cfg", "a.extxyz", "a.json", "a.cfg.gz"]
    for name in names:
        tnmlip.write(tmp_path / name, frames)
    structures = ase.io.read(tmp_path / "a.extxyz", ":")
    for name in ("a.traj", "a.db"):
        ase.io.write(tmp_path / name, structures)
    systems = [dpdata.LabeledSystem(each, fmt="ase/structure") for each in structures]
    for layout in ("npy", "raw", "npy/mixed"):
        dpdata.MultiSystems(*systems).to(f"deepmd/{layout}", str(tmp_path / layout.replace("/", "-")))
    dpdata.MultiSystems(*systems).to("extxyz", str(tmp_path / "dpdata.xyz"))
    (tmp_path / "n2p2").mkdir()
    for index, system in enumerate(systems):
        system.to("n2p2", str(tmp_path / f"n2p2/{index}.data"))
    for name in [*names, "a.traj", "a.db", "npy", "raw", "npy-mixed", "dpdata.xyz", "n2p2"]:
        weights = {"stress_weight": 0} if name == "n2p2" else {}  # it has no stress, and six decimals
        expected = pytest.approx(model.evaluate(frames, **weights).loss, rel=1e-2 if weights else 1e-7)
        assert model.evaluate(tmp_path / name, **weights).loss == expected, name


@pytest.mark.parametrize(
    "target",
    [
        "outcar",
        "ml_ab",
        "fitsnap",
        "mlip4",
        "vasprun",
        "single",
        "run.log",
        "alloy-pos-1.xyz",
        "alloy-frc-1.xyz",
        "alloy-1.cell",
    ],
)
@settings(max_examples=150)
@given(data=st.data())
def test_damage_gives_an_input_error_or_finite_frames(raw, tmp_path_factory, target, data):
    files = (
        raw.cp2k_run()
        if "." in target
        else {target: raw.cp2k_log([True]) if target == "single" else getattr(raw, target)()}
    )
    lines = files[target].splitlines(keepends=True)
    place = data.draw(st.integers(0, len(lines) - 1))
    words = lines[place].split() or [""]
    words[data.draw(st.integers(0, len(words) - 1))] = data.draw(
        st.sampled_from(
            ["", "nan", "1e999", "-1", "0", "9" * 30, "****", "Xx", "null,", "[],", '"a",', "{},", "²"]
        )
    )
    changes = [[], [lines[place]] * 2, [" ".join(words) + "\n"], [lines[place][: len(lines[place]) // 2]]]
    tail = data.draw(st.sampled_from([lines[place + 1 :], []]))
    files[target] = "".join(lines[:place] + data.draw(st.sampled_from(changes)) + tail)
    folder = tmp_path_factory.mktemp("damaged")
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TnmlipWarning)
        try:
            frames = read(folder / ("alloy-pos-1.xyz" if "." in target else target))
        except InputError as error:
            message = str(error)
        else:
            message = str(folder)
            assert all(
                np.isfinite(frame.positions).all() and np.isfinite(frame.energy or 0) for frame in frames
            )
    assert str(folder) in message


def test_the_input_of_a_failed_run_is_not_taken_for_data(raw, folder_of, assert_right):
    poscar = "Cu\n1.0\n3 0 0\n0 3 0\n0 0 3\nCu\n1\nCartesian\n0 0 0\n"
    files = {"a/vasprun.xml": raw.vasprun(), "b/vasprun.xml": raw.vasprun((5, 5)), "c/OUTCAR": raw.outcar("")}
    with pytest.warns(TnmlipWarning):
        assert_right(read(folder_of(files | {f"{run}/POSCAR": poscar for run in "abc"})))


@pytest.mark.parametrize("writer", ["outcar", "ml_ab", "cp2k"])
def test_an_absurd_count_of_atoms_is_refused_before_it_takes_memory(raw, read_text, writer):
    text = {
        "outcar": raw.outcar().replace("2   1\n", "9999 " * 2100 + "\n"),
        "ml_ab": raw.ml_ab().replace("     3\n", "     30000000\n"),
        "cp2k": raw.cp2k_xyz(raw.POSITIONS).replace("     3\n", "     30000000\n"),
    }[writer]
    with pytest.raises(InputError, match=r"limit|at most"):
        read_text(text)


@pytest.mark.parametrize("writer", ["outcar", "ml_ab", "fitsnap", "mlip4"])
def test_an_absurd_label_is_refused(raw, read_text, writer):
    with pytest.raises(InputError, match="frame 1"):
        read_text(getattr(raw, writer)().replace("-12.25", "-1" + "0" * 40 + ".25"))
