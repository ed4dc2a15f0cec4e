from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st

from tnmlip.data import Frame, frame_from_atoms
from tnmlip.data.neighbours import neighbour_list
from tnmlip.errors import InputError


def as_sorted_rows(centre, neighbour, shift):
    return sorted(np.column_stack([centre, neighbour, shift]).tolist())


def brute_force(frame, cutoff, extent):
    shifts = np.array(
        list(product(*(range(-extent, extent + 1) if periodic else [0] for periodic in frame.pbc)))
    )
    vectors = frame.positions[None, :, None] - frame.positions[:, None, None] + shifts @ frame.cell
    distances = np.linalg.norm(vectors, axis=-1)
    centre, neighbour, image = np.nonzero((distances > 0) & (distances < cutoff))
    return as_sorted_rows(centre, neighbour, shifts[image])


@pytest.mark.parametrize("pbc", list(product([False, True], repeat=3)))
@settings(max_examples=max(10, settings().max_examples // 3))
@given(seed=st.integers(0, 2**32), count=st.integers(1, 6), cutoff=st.floats(0.5, 6), boxed=st.booleans())
def test_any_cell_agrees_with_brute_force(pbc, seed, count, cutoff, boxed):
    generator = np.random.default_rng(seed)
    rotation = np.linalg.qr(generator.normal(size=(3, 3)))[0]
    cell = (np.diag(generator.uniform(3, 9, 3)) + generator.uniform(-0.7, 0.7, (3, 3))) @ rotation
    positions = generator.uniform(-1, 2, (count, 3)) @ cell
    frame = Frame(np.ones(count, int), positions, cell if boxed else cell * np.c_[list(pbc)], pbc)
    pairs = neighbour_list(frame, cutoff)
    assert as_sorted_rows(*pairs[:3]) == brute_force(frame, cutoff, extent=8)
    assert (np.diff(pairs.centre) >= 0).all()
    assert [array.dtype for array in pairs] == [np.int32, np.int32, np.int32, np.float64]
    expected = positions[pairs.neighbour] - positions[pairs.centre] + pairs.shift @ frame.cell
    np.testing.assert_allclose(pairs.vector, expected, rtol=0, atol=1e-13)


def test_a_frame_of_several_batches_agrees_with_ase():
    atoms = bulk("W") * (9, 8, 7)
    atoms.rattle(0.2, seed=0)
    pairs = neighbour_list(frame_from_atoms(atoms), 5.0)
    assert as_sorted_rows(*pairs[:3]) == as_sorted_rows(*neighbor_list("ijS", atoms, 5.0))
    assert (np.diff(pairs.centre) >= 0).all()


@pytest.mark.parametrize(("cutoff", "count"), [(2.0, 0), (2.0 + 1e-12, 6), (4.0, 26), (4.0 + 1e-12, 32)])
def test_a_shell_at_the_cutoff_is_outside(cutoff, count):
    frame = frame_from_atoms(Atoms("H", cell=[2, 2, 2], pbc=True) * 3)
    assert len(neighbour_list(frame, cutoff).centre) == 27 * count


@pytest.mark.parametrize("pbc", [(True, True, True), (True, True, False)])
def test_a_sheared_basis_of_the_same_lattice_gives_the_same_vectors(pbc):
    frame = replace(frame_from_atoms(bulk("W", cubic=True)), pbc=pbc)
    sheared = replace(frame, cell=np.array([[1, 0, 0], [700, 1, 0], [0, 0, 1]]) @ frame.cell)
    first, second = (sorted(neighbour_list(each, 5.0).vector.round(6).tolist()) for each in (frame, sheared))
    assert first == second


@pytest.mark.parametrize(("cell", "count"), [([1e6, 1e6, 3], 2), ([1e6, 3, 3], 8), ([1e6, 1e6, 1e6], 0)])
def test_vast_cells(cell, count):
    atoms = Atoms("H2", [[0, 0, 0], [9e5, 0, 0]], cell=cell, pbc=True)
    assert len(neighbour_list(frame_from_atoms(atoms), 5.0).centre) == 2 * count


@pytest.mark.parametrize(
    ("positions", "cell", "cause"),
    [
        ([[0, 0, 0], [0, 0, 0]], [3, 3, 3], "atoms 1 and 2 coincide"),
        ([[0, 0, 0], [3, 0, 1e-5]], [3, 3, 3], "atoms 1 and 2 coincide"),
        ([[0, 0, 0]], [3, 3, 0], "degenerate"),
        ([[0, 0, 0]], [[3, 0, 0], [0, 3, 0], [3, 3, 1e-9]], "degenerate"),
        ([[0, 0, 0]], [0.4, 0.4, 0.4], "limit of 5000 neighbours"),
        ([[0, 0, np.nan]], [3, 3, 3], "non-finite"),
        ([[0, 0, 1e20]], [3, 3, 3], "over the limit"),
    ],
)
def test_refusals_name_the_frame(positions, cell, cause):
    frame = frame_from_atoms(Atoms("H" * len(positions), positions, cell=cell, pbc=True))
    with pytest.raises(InputError, match=f"^here: .*{cause}"):
        neighbour_list(replace(frame, origin="here"), 5.0)


@pytest.mark.parametrize("cutoff", [0, -1, np.nan, np.inf])
def test_a_bad_cutoff_is_refused(cutoff):
    with pytest.raises(InputError, match="cutoff"):
        neighbour_list(frame_from_atoms(Atoms("H")), cutoff)
