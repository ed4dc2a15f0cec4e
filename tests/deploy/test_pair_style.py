import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.lammps import Prism

import tnmlip
from tnmlip.cli import main
from tnmlip.cli.export import lammps_lines

BAR = 1.6021765e6  # in one eV/Å³, as LAMMPS has it
PRESSURE = "pxx pyy pzz pyz pxz pxy"


def crystal(repeats=(4, 3, 2), rattle=0.08):
    atoms, rng = bulk("Cu", a=3.8).repeat(repeats), np.random.default_rng(0)
    atoms.symbols = rng.permutation(np.resize(["Ni", "Cu", "Au"], len(atoms)))
    atoms.rattle(rattle, rng=rng)
    atoms.set_cell(Prism(atoms.cell).cell, scale_atoms=True)
    return atoms


def style(library, elements="Ni Cu Au"):
    return f"pair_style tnmlip\npair_coeff * * {library} {elements}\n"


def assert_equal(found, expected):
    assert found == pytest.approx(expected, abs=1e-10 * max(1, np.abs(expected).max()))


@pytest.fixture(
    scope="module", params=["mtp", "ace", "etn", "nep", "pruned", "mtp core", "ace core", "etn core"]
)
def each_kind(request, alloys, compilers, tmp_path_factory):
    name = request.param.split()[0].replace("pruned", "mtp")
    options = {"level": 12} if name == "mtp" else tnmlip.adapter.find_adapter(name).check_options
    if request.param == "etn core":
        options = {"channels": (2, 2, 1), "neurons": 2}
    model = tnmlip.fit(alloys[:10], potential=name, prior="off", max_iter=1, **options).model
    if request.param == "pruned":
        model = tnmlip.prune(model, alloys[:10], speedup=1.2, max_iter=0).model
    if "core" in request.param:
        trusted = np.array([[2.6, 2.7, 2.8], [2.7, 2.65, 2.75], [2.8, 2.75, 2.9]])
        model = tnmlip.Model(model.potential.with_core(trusted), model.factors)
    model.export(path := tmp_path_factory.mktemp("kind") / "model.so")
    return model, path


@pytest.fixture(scope="module")
def other(model, compilers, tmp_path_factory):
    """A second model, and its library."""
    changed = model.with_parameters(1.01 * model.parameters)
    changed.export(path := tmp_path_factory.mktemp("other") / "other.so")
    return changed, path


def test_single_precision_loses_no_digits_far_from_the_origin(each_kind, lammps, tmp_path):
    (model, _), atoms = each_kind, crystal()
    model.export(tmp_path / "single.so", precision="single")
    away = "change_box all x delta 1e4 1e4 remap units box\n"
    (energy,), forces = lammps.measure(atoms, away + style("single.so"), "pe", "fx fy fz")
    (expected,) = model.predict(atoms)
    bound = 1e-4 * max(1, np.abs(forces).max())
    assert energy == pytest.approx(expected.energy, abs=bound * len(atoms))
    assert 1e-9 < np.abs(forces - expected.forces).max() < bound


@pytest.mark.parametrize("ranks", [1, 2])
def test_it_agrees_with_the_calculator_and_with_the_kernel_that_fits(each_kind, lammps, ranks):
    (model, library), atoms = each_kind, crystal()
    setup = "compute e all pe/atom\ncompute s all stress/atom NULL\ncompute c all centroid/stress/atom NULL"
    totals, each = lammps.measure(
        atoms, style(library) + setup, f"pe {PRESSURE}", "fx fy fz c_e c_s[*] c_c[*]", ranks
    )
    atoms.calc, (fitted,) = model.calculator(), model.predict(atoms.copy())
    assert_equal(totals[0], atoms.get_potential_energy())
    assert_equal(totals[1:], -BAR * atoms.get_stress())
    assert_equal(each[:, :3], atoms.get_forces())
    assert_equal(each[:, :3], fitted.forces)
    assert_equal(each[:, 3], atoms.get_potential_energies())
    summed = -each[:, 4:].sum(axis=0) / atoms.get_volume()
    for places in ([0, 1, 2, 5, 4, 3], [6, 7, 8, 11, 10, 9], [6, 7, 8, 14, 13, 12]):
        assert_equal(summed[places], totals[1:])


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_cell_far_smaller_than_the_cutoff(model, library, lammps, ranks):
    atoms = crystal((2, 1, 1))
    totals, forces = lammps.measure(atoms, style(library, "Ni Cu Au"), f"pe {PRESSURE}", "fx fy fz", ranks)
    atoms.calc = model.calculator()
    assert_equal(totals, np.r_[atoms.get_potential_energy(), -BAR * atoms.get_stress()])
    assert_equal(forces, atoms.get_forces())


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.filterwarnings("ignore:the model is far outside its data")
def test_the_heat_flux_is_the_rate_of_change_of_the_energys_moment(model, library, lammps, ranks):
    """For a cluster, J = d/dt Σ x_i E_i, with E_i an atom's kinetic and site energy."""
    atoms = crystal()
    atoms.set_cell([40, 40, 40])
    atoms.center()
    atoms.set_velocities(np.random.default_rng(1).normal(scale=0.03, size=(len(atoms), 3)))
    setup = """compute k all ke/atom
        compute e all pe/atom
        compute c all centroid/stress/atom NULL virial
        compute flux all heat/flux k e c"""
    flux, _ = lammps.measure(atoms, style(library) + setup, "c_flux[1] c_flux[2] c_flux[3]", "id", ranks)
    atoms.calc, masses = model.calculator(), atoms.get_masses()[:, None]

    def moment(time):
        moved = Atoms(
            atoms.numbers, atoms.positions + time * atoms.get_velocities(), calculator=model.calculator()
        )
        velocities = atoms.get_velocities() + time * atoms.get_forces() / masses
        return (moved.get_potential_energies() + (masses * velocities**2).sum(axis=1) / 2) @ moved.positions

    assert flux == pytest.approx((moment(1e-4) - moment(-1e-4)) / 2e-4 * 1000 * units.fs, rel=1e-5)


def test_null_types_and_an_overlay(model, library, lammps):
    atoms, pairs = crystal(), "pair_coeff * * lj/cut 0.01 2.2\n"
    both = f"pair_style hybrid/overlay tnmlip lj/cut 4\npair_coeff * * tnmlip {library} Ni NULL Au\n{pairs}"
    (total, alone) = [
        lammps.measure(atoms, setup, "pe", "fx fy fz")
        for setup in (both, f"pair_style hybrid lj/cut 4\n{pairs}")
    ]
    kept = atoms.numbers != 29
    (expected,) = model.predict(atoms[np.flatnonzero(kept)])
    assert_equal(total[0] - alone[0], [expected.energy])
    assert_equal((total[1] - alone[1])[kept], expected.forces)
    assert_equal((total[1] - alone[1])[~kept], np.zeros((np.sum(~kept), 3)))


@pytest.mark.parametrize(
    ("work", "ranks"),
    [
        ("fix md all nve\nfix swap all atom/swap 2 10 1 2000 types 1 3\nrun 10\nunfix swap", 2),
        ("minimize 0 1e-3 50 100", 1),
        ("fix md all nve\nrun 3\ngroup gone id 1:5\ndelete_atoms group gone\nrun 3", 2),
        ("run 0\ncreate_atoms 2 random 2 1 NULL overlap 1.7 maxtry 9999\nrun 0", 1),
    ],
    ids=["swaps", "minimisation", "atoms lost", "atoms added"],
)
def test_it_still_agrees_after_the_system_has_changed(model, library, lammps, work, ranks):
    start = crystal()
    (energy,), each = lammps.measure(start, style(library) + work, "pe", "type x y z fx fy fz", ranks)
    atoms = Atoms(
        np.array(model.species)[each[:, 0].astype(int) - 1], each[:, 1:4], cell=start.cell, pbc=True
    )
    (expected,), (before,) = model.predict(atoms), model.predict(start)
    assert abs(energy - before.energy) > 1e-3
    assert "swap" not in work or (atoms.numbers != start.numbers).any()
    assert_equal(energy, expected.energy)
    assert_equal(each[:, 4:], expected.forces)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("pair_coeff * * {library} Ni Cu Fe", "no element Fe; choose from Ni Cu Au"),
        ("pair_coeff * * {library} Ni Cu", "for each of the 3 atom types"),
        ("pair_coeff * * missing.so Ni Cu Au", "cannot read missing.so"),
        ("pair_coeff * * cell Ni Cu Au", "cell is not a compiled model"),
        (
            "pair_coeff * * {library} Ni Cu Au\nset atom 1*2 x 3 y 1 z 1\nrun 0",
            "step 0: the closest atoms are 0.0",
        ),
    ],
)
def test_an_error_names_its_cause(library, lammps, script, message):
    assert message in lammps(crystal(), "pair_style tnmlip\n" + script.format(library=library), fails=True)


def test_other_units_and_non_finite_forces_are_errors(model, library, lammps, tmp_path):
    assert "the units are real" in lammps(crystal(), style(library), units="real", fails=True)
    model.with_parameters(1e60 * model.parameters).export(tmp_path / "wild.so")
    assert "a non-finite energy or force" in lammps(crystal(), style("wild.so") + "run 0", fails=True)


def test_the_manuals_script_swaps_atoms_on_two_ranks(public_data, plugin, lammps, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "lammps.md").read_text("utf-8")
    tnmlip.load(public_data / "potentials/NbMoTaW-level14.mtp", "Nb,Mo,Ta,W").export(tmp_path / "alloy.so")
    shutil.copy(plugin, tmp_path)
    output = lammps.run(page.partition("```text\n")[2].partition("```")[0], ranks=2)
    step, *_, accepted = output.partition("Loop time")[0].splitlines()[-1].split()
    assert step == "500"
    assert float(accepted) > 0


@pytest.mark.parametrize("replace", ["mv", "cp"], ids=["exported anew", "written over"])
def test_each_sub_style_runs_the_model_that_its_pair_coeff_found(
    model, library, other, lammps, tmp_path, replace
):
    shutil.copy(library, tmp_path / "model.so")
    shutil.copy(other[1], tmp_path / "new.so")
    setup = f"""pair_style hybrid/overlay tnmlip tnmlip
        pair_coeff * * tnmlip 1 model.so Ni Cu Au
        shell {replace} new.so model.so
        pair_coeff * * tnmlip 2 model.so Ni Cu Au
        compute old all pair tnmlip 1
        compute new all pair tnmlip 2"""
    energies, _ = lammps.measure(crystal(), setup, "c_old c_new", "id")
    assert_equal(energies, [each.predict(crystal())[0].energy for each in (model, other[0])])


@pytest.mark.parametrize("temporary", [".", "missing"])
def test_the_copy_needs_no_temporary_folder_and_is_not_left_behind(
    model, library, lammps, tmp_path, temporary
):
    shutil.copy(library, tmp_path)
    setup = f"shell putenv TMPDIR={temporary}\n{style(library.name)}"
    assert_equal(lammps.measure(crystal(), setup, "pe", "id")[0], [model.predict(crystal())[0].energy])
    assert not list(tmp_path.glob("tnmlip-*"))


def test_the_printed_lines_quote_the_plugin_and_the_model(
    model, library, plugin, lammps, monkeypatch, capsys
):
    (folder := lammps.folder / "my #1 $HOME").mkdir()
    monkeypatch.setattr("tnmlip.cli.plugin.build_plugin", lambda *_, **__: Path(shutil.copy(plugin, folder)))
    assert main(["plugin", "-o", str(folder)]) == 0
    lammps.plugin = capsys.readouterr().out.partition("plugin load ")[2]
    path = Path(shutil.copy(library, lammps.folder / "Ni's $x #2.so"))
    setup = "\n".join(lammps_lines(model, path)[1:])
    assert_equal(lammps.measure(crystal(), setup, "pe", "id")[0], [model.predict(crystal())[0].energy])


def test_units_that_change_after_the_pair_style_are_an_error(library, plugin, lammps):
    script = f"""plugin load {plugin}
        units metal
        pair_style tnmlip
        units real
        region box block 0 9 0 9 0 9
        create_box 1 box
        mass 1 60
        pair_coeff * * {library} Cu
        run 0"""
    assert "the units are real" in lammps.run(script, fails=True)


def chain(*numbers):
    """Bonds without a force, from each of these atoms to the next."""
    bonds = (f"create_bonds single/bond 1 {first} {second}\n" for first, second in pairwise(numbers))
    return "bond_style zero\nbond_coeff *\n" + "".join(bonds)


@pytest.mark.parametrize(
    ("work", "hidden"),
    [
        (chain(1, 2) + "run 0", "1-2"),
        (chain(1, 2, 3) + "special_bonds lj/coul 1 0 1\nrun 0", "1-3"),
        (chain(1, 2, 3, 4) + "special_bonds lj/coul 1 1 0\nrun 0", "1-4"),
        (chain() + "fix new all bond/create 2 1 1 3.0 1\nrun 0\nprint begun\nrun 3", "1-2"),
    ],
    ids=["default", "1-3", "1-4", "made during a run"],
)
def test_bonds_that_hide_neighbours_are_an_error(library, lammps, work, hidden):
    output = lammps(crystal(), style(library) + work, fails=True, bonds=True)
    assert f"special_bonds hides the {hidden} neighbours" in output
    assert ("begun" in output) == ("begun" in work)


@pytest.mark.parametrize(
    "bonds",
    [
        chain(1, 2, 3, 4) + "special_bonds lj/coul 1 1 1",
        chain(1, 2, 3, 4) + "special_bonds lj/coul 1e-100 1e-100 0.5",
        chain(1, 2) + "special_bonds lj/coul 1 0 0",
    ],
    ids=["whole", "weighted", "none so far apart"],
)
def test_bonds_that_hide_nothing_change_nothing(model, library, lammps, bonds):
    _, forces = lammps.measure(crystal(), style(library) + bonds, "pe", "fx fy fz", 2, bonds=True)
    assert_equal(forces, model.predict(crystal())[0].forces)


def test_the_atoms_of_another_style_may_have_bonds(model, library, lammps):
    atoms = crystal()
    kept = atoms.numbers != 29
    setup = f"pair_style hybrid/overlay tnmlip zero 4\npair_coeff * * tnmlip {library} Ni NULL Au\n"
    setup += "pair_coeff * * zero\n" + chain(kept.argmax() + 1, *np.flatnonzero(~kept)[:3] + 1)
    _, forces = lammps.measure(atoms, setup, "pe", "fx fy fz", bonds=True)
    assert_equal(forces[kept], model.predict(atoms[np.flatnonzero(kept)])[0].forces)


def test_the_calculator_has_the_pair_styles_stress_for_each_atom(model, library, lammps):
    atoms, columns = crystal(), " ".join(f"c_own[{k}]" for k in (1, 2, 3, 6, 5, 4))
    _, theirs = lammps.measure(atoms, style(library) + "compute own all stress/atom NULL pair", "pe", columns)
    atoms.calc = model.calculator()
    stresses = atoms.calc.get_property("stresses", atoms)
    assert_equal(stresses, theirs / BAR / atoms.get_volume())
    assert_equal(stresses.sum(axis=0), atoms.get_stress())


def test_a_low_rank_model_exports_in_single_precision(model, compilers, tmp_path):
    assert model.ranks
    assert 0 < model.export(tmp_path / "single.so", precision="single") < 1e-3
