from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from hypothesis import given
from hypothesis import strategies as st

import tnmlip
from tnmlip.data import pair_statistics
from tnmlip.data.zbl import zbl_constants, zbl_energy, zbl_force
from tnmlip.stability import probes
from tnmlip.stability.barriers import barrier_of
from tnmlip.stability.cells import enlarged
from tnmlip.stability.reference import Reference, reference_for


@pytest.fixture(scope="module")
def reference(model, alloys):
    return reference_for(model, alloys)


def test_zbl_has_the_value_that_lammps_gives_and_its_force_is_its_slope():
    constants = zbl_constants(74.0, 74.0)
    assert zbl_energy(1.0, *constants) == pytest.approx(435.785, rel=1e-4)
    r = np.linspace(0.2, 4, 20)
    assert zbl_force(r, *constants) == pytest.approx(-zbl_energy(r + 1e-20j, *constants).imag / 1e-20)


def test_planted_pair_forces_are_recovered(reference, alloys):
    planted = replace(reference, knots=np.broadcast_to(np.linspace(2, 0, 13), reference.knots.shape))
    labelled = tnmlip.Dataset([replace(frame, forces=planted.forces(frame)) for frame in alloys])
    fitted = Reference.fit(labelled, 5.0, reference.shortest)
    truth = np.concatenate([frame.forces for frame in labelled])
    misses = np.linalg.norm(np.concatenate([fitted.forces(frame) for frame in labelled]) - truth, axis=1)
    assert np.quantile(misses, 0.99) < 0.05 * np.sqrt(3 * np.mean(truth**2))


@given(st.integers(0, 2), st.integers(0, 2), st.floats(0.05, 0.999), st.floats(0.1, 0.99))
def test_closer_than_the_data_it_only_repels_and_ever_more(reference, first, second, outer, inner):
    distances = reference.shortest[first, second] * outer * np.array([1, inner])
    far, near = reference.repulsion(first, second, distances)
    assert near > far > 0


@pytest.mark.parametrize("kelvin", [300, 1200])
def test_the_temperature_is_that_of_the_dynamics_that_made_the_frames(kelvin):
    atoms, rng, frames = bulk("Cu", cubic=True).repeat(2), np.random.default_rng(0), []
    atoms.calc, stride = EMT(), 0.001 * np.sqrt(kelvin)
    motion = rng.normal(size=(32, 3))
    for step in range(260):
        motion += atoms.get_forces() * stride / (units.kB * kelvin)
        if step >= 60 and step % 20 == 0:
            frames += tnmlip.read(atoms)
        stirred = 0.9 * motion + np.sqrt(1 - 0.9**2) * rng.normal(size=(32, 3))
        atoms.positions, motion = atoms.positions + stride * (motion + stirred) / 2, stirred
    data = tnmlip.Dataset(frames)
    found = Reference.fit(data, 5.0, pair_statistics(data, data.species, 5.0)[1]).temperature
    assert found == pytest.approx(kelvin, rel=0.25)


def test_atoms_that_were_displaced_by_hand_are_not_taken_for_a_plasma():
    cells = [bulk("Cu", cubic=True).repeat(2) for _ in range(4)]
    for seed, atoms in enumerate(cells):
        atoms.rattle(0.45, seed=seed)
        atoms.calc = EMT()
        atoms.get_forces()
    data = tnmlip.read(cells)
    assert Reference.fit(data, 5.0, pair_statistics(data, data.species, 5.0)[1]).temperature == 5000


def test_probes_push_every_kind_of_pair_inside_the_data(reference, alloys):
    found = probes.first_of(probes.pushed(alloys, reference, np.random.default_rng(0)), 600)
    shortest = pair_statistics([probe.frame for probe in found], alloys.species, 5.0)[1]
    assert (shortest < 0.95 * reference.shortest).all()
    assert max(np.linalg.norm(probe.frame.forces, axis=1).max() for probe in found) <= probes.LARGEST_FORCE


def test_a_harder_push_than_the_references_is_allowed_up_to_twice_as_hard():
    forces = np.array([[6.0, 0.3, 0], [19, 0, 0], [-5, 0, 0], [30, 0, 0]])
    assert probes.nearest_allowed(forces, np.tile([10.0, 0, 0], (4, 1)))[:, 0] == pytest.approx(
        [10, 19, 10, 20]
    )


def test_a_slab_grows_only_along_its_surface_and_a_molecule_is_copied():
    slab, molecule = tnmlip.read(
        [Atoms("Cu", cell=[3, 4, 0], pbc=[1, 1, 0]), Atoms("CuAu", [[0] * 3, [1.5] * 3])]
    )
    assert np.ptp(enlarged(slab, 12).positions, axis=0) == pytest.approx([9, 8, 0])
    copies = enlarged(molecule, 8)
    assert len(tnmlip.data.neighbour_list(copies, 20.0).centre) == len(copies) == 8


def test_a_barrier_is_the_top_before_a_hole_inside_the_data():
    distances = np.array([3.0, 2.5, 2.0, 1.5, 1.0])
    assert barrier_of(distances, np.array([0.0, 1, 4, -9, 50]), 2.4) == (4, 2.0)
    assert barrier_of(distances, np.array([0.0, -2, 4, 3, 50]), 2.4) == (52, None)
