"""LAMMPS's Monte Carlo fixes and its nudged elastic band, on the pair style."""

import re

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.mep import NEB
from ase.optimize import BFGS

import tnmlip
from tnmlip.model.factors import Factors

pytestmark = pytest.mark.filterwarnings("ignore:the model is far outside its data")

SHIFT = -7.0  # eV an atom
HOT = 30_000  # K, at which nothing condenses
DIMER = "\n2 atoms\n\nCoords\n\n1 0 0 0\n2 0 0 2.4\n\nTypes\n\n1 2\n2 2\n"


def style(library):
    return f"pair_style tnmlip\npair_coeff * * {library} Ni Cu Au\n"


@pytest.fixture(scope="module")
def shifted(model, compilers, tmp_path_factory):
    arrays = {**model.arrays, "species": model.arrays["species"] + SHIFT}
    path = tmp_path_factory.mktemp("shifted") / "shifted.so"
    tnmlip.Model(model.potential, Factors.dense(model.potential, arrays)).export(path)
    return path


def ideal_potential(model, unit, density):
    """The chemical potential of an ideal gas of those atoms, with `density` of them in 1 Å³."""
    heat = units.kB * HOT
    wavelength = units._hplanck * units.J * units.s / np.sqrt(2 * np.pi * unit.get_masses().sum() * heat)
    return model.predict(unit)[0].energy + heat * np.log(density * wavelength**3)


def exchanged(lammps, library, potential, *, size=1, ranks=1):
    """The counts of atoms, insertions and deletions at each step of `fix gcmc`, and the last energy and atoms."""
    (lammps.folder / "dimer").write_text("dimer\n" + DIMER)
    kind, molecule = (2, "") if size == 1 else (0, "mol dimer")
    script = f"""molecule dimer dimer
        group gas type 2
        fix mc gas gcmc 1 10 0 {kind} 1 {HOT} {potential:.17g} 0.1 full_energy overlap_cutoff 2.0 {molecule}
        fix counts all print 1 "$(atoms) $(f_mc[4]) $(f_mc[6])" file counts screen no
        run 60
        unfix counts
        unfix mc"""
    box = Atoms("NiAu", [[1, 1, 1], [7, 7, 7]], cell=[12, 12, 12], pbc=True)
    (energy,), each = lammps.measure(box, style(library) + script, "pe", "type x y z", ranks, bonds=size > 1)
    atoms = Atoms(
        np.array(["Ni", "Cu", "Au"])[each[:, 0].astype(int) - 1], each[:, 1:], cell=box.cell, pbc=True
    )
    return np.loadtxt(lammps.folder / "counts"), energy, atoms


@pytest.mark.parametrize(("size", "ranks"), [(1, 1), (1, 2), (2, 1)], ids=["atoms", "two ranks", "molecules"])
def test_gcmc_is_the_same_when_the_constants_and_mu_shift_together(
    model, library, shifted, lammps, size, ranks
):
    unit = Atoms(f"Cu{size}", [[0, 0, 0], [0, 0, 2.4]][:size])
    mu = ideal_potential(model, unit, 5 / 12**3)
    counts, energy, atoms = exchanged(lammps, library, mu, size=size, ranks=ranks)
    assert counts[-1, 1:].min() > 50
    assert energy == pytest.approx(model.predict(atoms)[0].energy, abs=1e-9)
    assert np.array_equal(exchanged(lammps, shifted, mu + size * SHIFT, size=size, ranks=ranks)[0], counts)


def test_gcmc_fills_a_box_with_a_thin_gas_as_the_ideal_gas_law_says(model, shifted, lammps):
    side, expected = 200.0, 10
    mu = ideal_potential(model, Atoms("Cu"), expected / side**3) + SHIFT
    script = f"""neighbor 1.0 nsq
        fix mc all gcmc 1 20 0 2 1 {HOT} {mu:.17g} 0.1 full_energy overlap_cutoff 2.0
        fix counts all print 1 "$(atoms)" file counts screen no
        run 1500"""
    lammps(Atoms("Cu", cell=[side] * 3, pbc=True), style(shifted) + script)
    assert np.loadtxt(lammps.folder / "counts")[50:].mean() == pytest.approx(expected, rel=0.05)


def test_swaps_visit_each_order_as_boltzmann_says(model, library, lammps):
    """One atom of Au can be at any of three places in a chain."""
    places = [[3, 5, 5], [5.4, 5, 5], [8, 5, 5]]
    orders = [Atoms(names, places, cell=[16, 10, 10], pbc=True) for names in ("AuNi2", "NiAuNi", "Ni2Au")]
    energies = np.array([each.energy for each in model.predict(orders)])
    temperature = np.ptp(energies) / units.kB / 1.5
    script = f"""fix swaps all atom/swap 1 3 1 {temperature} ke no types 1 3
        fix energies all print 1 "$(pe)" file energies screen no
        thermo 1
        run 3000"""
    lammps(orders[0], style(library) + script)
    shares = np.isclose(np.loadtxt(lammps.folder / "energies")[:, None], energies, rtol=0, atol=1e-9).mean(
        axis=0
    )
    weights = np.exp(-(energies - energies.min()) / (units.kB * temperature))
    assert shares == pytest.approx(weights / weights.sum(), abs=0.03)


def test_neb_finds_the_barrier_of_a_vacancy_that_ase_finds(model, library, plugin, lammps):
    first = bulk("Cu", a=3.6, cubic=True).repeat(2)[1:]
    last = first.copy()
    last.positions[0] = 0
    images = [first, first.copy(), last]
    for each in images:
        each.calc = model.calculator()
    for each in (first, last):
        BFGS(each, logfile=None).run(1e-5)
    (band := NEB(images, climb=True, method="improvedtangent")).interpolate()
    BFGS(band, logfile=None).run(1e-4)
    barrier = images[1].get_potential_energy() - first.get_potential_energy()

    ase.io.write(lammps.folder / "cell", first, format="lammps-data", specorder=model.species, masses=True)
    rows = "".join(f"{n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(last.positions, 1))
    (lammps.folder / "last").write_text(f"{len(last)}\n{rows}")
    script = f"""units metal
        atom_modify map yes sort 0 0
        read_data cell
        plugin load {plugin}
        {style(library)}
        fix band all neb 1.0
        min_style fire
        timestep 0.02
        neb 0 1e-2 60 20 10 final last"""
    output = lammps.run(script, ranks=3, flags=["-partition", "3x1"])
    found = float(re.findall(r"^ *\d+ .*", output, re.M)[-1].split()[6])
    assert barrier > 0.1
    assert found == pytest.approx(barrier, abs=1e-3)
