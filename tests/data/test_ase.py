import ase.db
import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms

from tnmlip.data import frame_from_atoms, read
from tnmlip.errors import InputError, TnmlipWarning

VASPRUN = """\
<?xml version="1.0" encoding="ISO-8859-1"?>
<modeling>
 <kpoints><varray name="kpointlist"><v>0 0 0</v></varray><varray name="weights"><v>1</v></varray></kpoints>
 <atominfo><array name="atoms"><set><rc><c>Cu</c></rc><rc><c>Pd</c></rc></set></array></atominfo>
 <structure name="initialpos">{structure}</structure>
 <calculation>
  <scstep>{energy}</scstep>
  <structure>{structure}</structure>
  <varray name="forces"><v>0.1 0.2 0.3</v><v>-0.1 -0.2 -0.3</v></varray>
  <varray name="stress"><v>1 6 5</v><v>6 2 4</v><v>5 4 3</v></varray>
  {energy}
 </calculation>
</modeling>
""".format(
    structure='<crystal><varray name="basis"><v>4 0 0</v><v>1 5 0</v><v>0 0 6</v></varray></crystal>'
    '<varray name="positions"><v>0 0 0</v><v>0.5 0.5 0.5</v></varray>',
    energy='<energy><i name="e_fr_energy">-7.6</i><i name="e_0_energy">-7.5</i></energy>',
)
OUTCAR = """\
 vasp.6.4.2 complex
 POTCAR:    PAW_PBE Cu 22Jun2005
 POTCAR:    PAW_PBE Pd 04Jan2005
 POTCAR:    PAW_PBE Cu 22Jun2005
 POTCAR:    PAW_PBE Pd 04Jan2005
   ions per type =   1   1
 ------ Iteration 1( 1) ------
  in kB  1 2 3 6 4 5
      direct lattice vectors
  4 0 0 0 0 0
  1 5 0 0 0 0
  0 0 6 0 0 0
 POSITION                                       TOTAL-FORCE (eV/Angst)
 ------
  0 0 0 0.1 0.2 0.3
  2.5 2.5 3 -0.1 -0.2 -0.3
  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)
  ------
  free  energy   TOTEN  =  -7.6 eV

  energy  without entropy=  -7.4  energy(sigma->0) =  -7.5
 General timing and accounting informations for this job:
"""


@pytest.mark.parametrize("text", [VASPRUN, OUTCAR], ids=["vasprun", "outcar"])
@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_vasp(read_text, text, encoding):
    (frame,) = read_text(text.encode(encoding))
    assert (frame.numbers.tolist(), frame.positions[1].tolist()) == ([29, 46], [2.5, 2.5, 3])
    assert (frame.energy, frame.forces[0].tolist(), frame.pbc) == (-7.6, [0.1, 0.2, 0.3], (True, True, True))
    kilobars = np.array([[1, 6, 5], [6, 2, 4], [5, 4, 3]])
    np.testing.assert_allclose(frame.virial, 120 * kilobars / 1602.1766, rtol=1e-7)
    assert read_text(text, energy_key="energy")[0].energy == -7.5


@pytest.mark.parametrize("text", [VASPRUN, OUTCAR], ids=["vasprun", "outcar"])
def test_an_unfinished_vasp_run_warns(read_text, text):
    with pytest.warns(TnmlipWarning, match="unfinished"):
        assert len(read_text(text[: text.rstrip().rindex("\n") + 1])) == 1


def test_a_vasp_folder_gives_each_step_once(tmp_path):
    for name, text in {
        "a/vasprun.xml": VASPRUN,
        "a/OUTCAR": OUTCAR,
        "b/OUTCAR": OUTCAR,
        "b/INCAR": "X=1",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    ase.io.write(tmp_path / "b" / "POSCAR", bulk("Cu"))
    origins = [str(tmp_path / name) for name in ("a/vasprun.xml", "b/OUTCAR")]
    assert [frame.origin.partition(", frame 1")[0] for frame in read(tmp_path)] == origins


@pytest.mark.parametrize("suffix", ["traj", "db", "json", "xyz"])
def test_files_of_ase_keep_forces_on_fixed_atoms(tmp_path, read_text, structures, assert_same, suffix):
    expected = read(structures)
    structures[0].set_constraint(FixAtoms([0]))
    ase.io.write(tmp_path / f"a.{suffix}", structures)
    data = read_text((tmp_path / f"a.{suffix}").read_bytes(), name="run@2")
    assert_same(data, expected, atol=1e-8)
    assert read(structures)[0].forces[0].all()


@pytest.mark.parametrize("suffix", ["traj", "db"])
def test_a_truncated_file_of_ase_is_refused(tmp_path, read_text, structures, suffix):
    ase.io.write(tmp_path / f"a.{suffix}", structures)
    content = (tmp_path / f"a.{suffix}").read_bytes()
    with pytest.raises(InputError, match=r"sample, frame \d: ASE cannot read"):
        read_text(content[: len(content) // 2])


def test_labels_in_the_rows_of_a_database(tmp_path):
    ase.db.connect(tmp_path / "a.db").write(bulk("Cu"), REF_energy=-3.0, data={"REF_forces": [[1, 2, 3]]})
    (frame,) = read(tmp_path / "a.db")
    assert (frame.energy, frame.forces.tolist()) == (-3, [[1, 2, 3]])


@pytest.mark.parametrize("name", ["POSCAR", "é b.cif", "a.PDB"])
def test_formats_that_ase_knows_by_name(tmp_path, name):
    ase.io.write(tmp_path / name, bulk("NaCl", "rocksalt", 5.6))
    data = read(tmp_path / name)
    assert (data.species, data[0].volume) == (("Na", "Cl"), pytest.approx(5.6**3 / 4, rel=1e-3))


def test_lammps_types_are_not_taken_for_hydrogen(read_text):
    text = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS pp pp pp\n0 3\n0 3\n0 3\n"
    with pytest.raises(InputError, match="LAMMPS types"):
        read_text(text + "ITEM: ATOMS id type x y z\n1 1 0 0 0\n", name="a.dump")
    assert read_text(text + "ITEM: ATOMS id element x y z\n1 W 0 0 0\n", name="a.dump").species == ("W",)


def test_a_format_whose_reader_may_unpickle_is_refused(read_text):
    with pytest.raises(InputError, match="could run code"):
        read_text("anything", name="run.gpw")


def test_nothing_is_calculated_and_stale_results_are_left_out():
    atoms = molecule("H2O", calculator=LennardJones())
    assert not read(atoms)[0].labelled
    assert not atoms.calc.results
    energy = atoms.get_potential_energy()
    assert frame_from_atoms(atoms, labels=True).energy == energy
    assert not frame_from_atoms(atoms).labelled
    atoms.positions[0, 0] += 1e-4
    with pytest.warns(TnmlipWarning, match="structure 1: .*another structure"):
        assert not read(atoms)[0].labelled


def test_labels_in_info_must_agree_with_the_calculator(structures):
    atoms = structures[0]
    atoms.info |= {"energy": atoms.get_potential_energy(), "stress": atoms.get_stress(voigt=False)}
    np.testing.assert_allclose(read(atoms)[0].virial, -atoms.get_volume() * atoms.get_stress(voigt=False))
    atoms.info["energy"] += 0.01
    with pytest.raises(InputError, match="disagree"):
        read(atoms)


def test_frames_share_no_memory_with_atoms(structures, make_structures, assert_same):
    data = read(structures)
    for atoms in structures + data.to_atoms():
        for array in (atoms.positions, atoms.numbers, atoms.cell.array, atoms.calc.results["forces"]):
            array += 1
    assert_same(data, read(make_structures()))
