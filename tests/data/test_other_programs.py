import ase.io
import pytest
from ase.build import bulk

from tnmlip import InputError, TnmlipWarning, read

SIESTA = "Siesta Version  : 5.2.1\n   *  WELCOME TO SIESTA  *\nsiesta:   Total =   -12.5\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.abo", "\n.Version 9.10.3 of ABINIT\n  znucl  29.0\n", "output of ABINIT"),
        ("run.out", SIESTA, "output of SIESTA.*dpdata FILE -i siesta/output"),
        (
            "run.log",
            " Atomic-orbital Based Ab-initio Computation at UStc\n",
            "ABACUS.*dpdata FOLDER -i abacus/scf",
        ),
        ("run.out", "   Northwest Computational Chemistry Package (NWChem) 7.2\n", "NWChem.*ase.io.read"),
        ("run.out", "  Program CP v.7.2 starts on  1Feb2025\n", r"cp\.x.*qe/cp/traj"),
        ("run.h5", b"\x89HDF\r\n\x1a\n" + bytes(99) + b"ion_dynamics\0", r"VASP's.*vasprun\.xml or OUTCAR"),
        ("run.h5", b"\x89HDF\r\n\x1a\n" + bytes(99) + b"type.raw\0", "deepmd/hdf5"),
    ],
    ids=range(7),
)
def test_a_program_that_is_not_read_is_named_with_the_way_out(read_text, name, content, message):
    with pytest.raises(InputError, match=message):
        read_text(content, name=name)


@pytest.mark.parametrize("suffix", ["out", "log", "castep", "md", "data"])
def test_a_suffix_names_no_program(read_text, suffix):
    with pytest.raises(InputError, match="not a known format"):
        read_text("The job has ended.\n", name=f"job.{suffix}")


def test_the_structure_beside_a_refused_output_is_no_data(folder_of):
    folder = folder_of({"job.out": SIESTA})
    ase.io.write(folder / "POSCAR", bulk("Cu"))
    with pytest.raises(InputError, match="output of SIESTA"):
        read(folder)


def test_labels_that_nobody_checked_are_left_out(tmp_path, structures):
    ase.io.write(tmp_path / "a.xsf", structures[0])
    with pytest.warns(TnmlipWarning, match="labels are left out.*xsf"):
        assert not read(tmp_path / "a.xsf")[0].labelled
