import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from tnmlip.data import read


@pytest.fixture(scope="session")
def read_text(tmp_path_factory):
    """Read text or bytes as a file whose name shows no format."""
    folder = tmp_path_factory.mktemp("text")

    def read_text(content, species=None, *, name="sample", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(folder / name, species, **options)

    return read_text


@pytest.fixture(scope="session")
def assert_same():
    """Compare two sequences of frames, by default exactly."""

    def assert_same(frames, expected, *, atol=0.0, virial_rtol=0.0):
        for frame, other in zip(frames, expected, strict=True):
            assert frame.numbers.tolist() == other.numbers.tolist()
            assert (frame.pbc, frame.weights) == (other.pbc, other.weights)
            for name in ("positions", "cell", "energy", "forces", "virial"):
                value, reference = getattr(frame, name), getattr(other, name)
                assert (value is None) == (reference is None), name
                if value is not None:
                    rtol = virial_rtol if name == "virial" else 0
                    np.testing.assert_allclose(value, reference, rtol=rtol, atol=atol, err_msg=name)

    return assert_same


@pytest.fixture(scope="session")
def make_structures():
    """Triclinic cells with made-up labels."""

    def make_structures():
        generator = np.random.default_rng(0)
        structures = []
        for formula in ("Cu2Pd", "PdCu"):
            atoms = Atoms(formula, cell=4 * np.eye(3) + generator.uniform(-0.5, 0.5, (3, 3)), pbc=True)
            atoms.positions = generator.uniform(0, 4, (len(atoms), 3))
            forces = generator.normal(size=(len(atoms), 3))
            atoms.calc = SinglePointCalculator(
                atoms,
                energy=generator.normal(-10),
                forces=forces - forces.mean(axis=0),
                stress=generator.normal(0, 0.01, 6),
            )
            structures.append(atoms)
        return structures

    return make_structures


@pytest.fixture
def structures(make_structures):
    return make_structures()


@pytest.fixture(scope="session")
def raw():
    """Writers of made-up DFT output, and the values in it."""
    return SimpleNamespace(**runpy.run_path(Path(__file__).with_name("raw_output.py")))


@pytest.fixture(scope="session")
def programs():
    """Likewise for the other programs, with steps that obey physics."""
    return SimpleNamespace(**runpy.run_path(Path(__file__).with_name("program_output.py")))


@pytest.fixture(scope="session")
def assert_close(assert_same):
    """To the digits that the made-up output has."""
    return lambda frames, expected: assert_same(frames, expected, atol=2e-6)


@pytest.fixture
def folder_of(tmp_path):
    def folder_of(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return tmp_path

    return folder_of
