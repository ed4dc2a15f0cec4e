import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.lammps import Prism
from ase.constraints import FixAtoms

import tnmlip
from tnmlip.lammps import Simulation

pytestmark = pytest.mark.filterwarnings("ignore:the model is far outside its data")

pytest.importorskip("lammps")

BAR = 1.6021765e6  # in one eV/Å³, as LAMMPS has it


def alloy(atoms):
    rng = np.random.default_rng(0)
    atoms.symbols = rng.choice(["Ni", "Cu", "Au"], len(atoms))
    atoms.rattle(0.05, rng=rng)
    return atoms


def triclinic():
    atoms = alloy(bulk("Cu", a=3.8).repeat((3, 2, 2)))
    atoms.set_cell(atoms.cell @ (np.eye(3) + np.triu(np.full((3, 3), 0.03))), scale_atoms=True)
    return atoms


def forces_of(simulation):
    return np.array(simulation.lammps.gather_atoms("f", 1, 3)).reshape(-1, 3)


@pytest.mark.parametrize("potential", ["mtp", "ace", "etn"])
def test_lammps_and_ase_agree_on_energy_forces_and_pressure(potential, alloys):
    options = tnmlip.adapter.find_adapter(potential).check_options
    model = tnmlip.fit(
        alloys, potential=potential, rank=2, prior=0.01, max_iter=1, untested=True, **options
    ).model
    atoms = triclinic()
    atoms.calc, prism = model.calculator(), Prism(atoms.cell)
    with Simulation(model, atoms) as simulation:
        simulation.command("compute each all pe/atom\ncompute total all reduce sum c_each")
        simulation.command("thermo_style custom pe press c_total\nrun 0")
        pressure = [simulation.thermo(name) for name in ("pxx", "pyy", "pzz", "pyz", "pxz", "pxy")]
        assert simulation.thermo("pe") == pytest.approx(atoms.get_potential_energy(), rel=1e-10)
        assert simulation.lammps.last_thermo()["c_total"] == pytest.approx(simulation.thermo("pe"), rel=1e-10)
        assert prism.vector_to_ase(forces_of(simulation)) == pytest.approx(atoms.get_forces(), abs=1e-9)
        turned = simulation.to_atoms()
    turned.calc = model.calculator()
    assert turned.get_potential_energy() == pytest.approx(atoms.get_potential_energy(), rel=1e-10)
    assert pressure == pytest.approx(-BAR * turned.get_stress(), rel=1e-9)


def test_they_still_agree_after_atoms_have_been_wrapped_and_sorted_and_the_box_has_changed(model):
    with Simulation(model, triclinic()) as simulation:
        simulation.command("""
            atom_modify sort 5 2.0
            neighbor 0.2 bin
            velocity all create 600 1
            fix dynamics all npt temp 600 600 0.1 tri 0 0 0.5
            run 150
            displace_atoms all move 3 4 5
            run 7
        """)
        atoms = simulation.to_atoms()
        atoms.calc = model.calculator()
        assert abs(atoms.get_volume() / triclinic().get_volume() - 1) > 1e-3
        assert forces_of(simulation) == pytest.approx(atoms.get_forces(), abs=1e-9)
        assert simulation.thermo("ke") == pytest.approx(atoms.get_kinetic_energy(), rel=1e-6)


def test_energy_is_conserved(model):
    with Simulation(model, triclinic()) as simulation:
        simulation.command("velocity all create 600 1\nfix dynamics all nve\nrun 0")
        before, kinetic = simulation.thermo("etotal"), simulation.thermo("ke")
        simulation.command("run 300")
        assert abs(simulation.thermo("ke") - kinetic) > 0.05
        assert simulation.thermo("etotal") == pytest.approx(before, abs=1e-3)


@pytest.mark.parametrize(
    "atoms",
    [alloy(fcc111("Cu", (2, 2, 2), a=3.8)), Atoms("CuAu", [(0, 0, 0), (0, 0, 2.5)]), bulk("Au")],
    ids=["slab", "molecule", "tiny cell"],
)
def test_any_boundary_works(model, atoms):
    atoms.calc = model.calculator()
    with Simulation(model, atoms) as simulation:
        simulation.command("run 0")
        assert simulation.thermo("pe") == pytest.approx(atoms.get_potential_energy(), abs=1e-10)


def test_a_script_can_make_the_system_and_minimize_it(model):
    with Simulation(model) as simulation:
        with pytest.raises(tnmlip.InputError, match="no system yet"):
            simulation.attach()
        simulation.command("""
            units metal
            lattice fcc 3.7
            region box block 0 2 0 2 0 2
            create_box 2 box
            create_atoms 1 box
            set atom 1*5 type 2
            mass * 63.5
        """)
        with pytest.raises(tnmlip.InputError, match="has 2 types"):
            simulation.attach()
        simulation.attach("Cu,Au")
        simulation.command("minimize 0 1e-4 200 400")
        atoms = simulation.to_atoms()
    atoms.calc = model.calculator()
    assert atoms.get_chemical_formula() == "Au5Cu27"
    assert np.abs(atoms.get_forces()).max() < 1e-3


def test_other_units_and_elements_are_refused(model):
    with pytest.raises(tnmlip.InputError, match="Fe is not among"):
        Simulation(model, bulk("Fe"))
    with Simulation(model) as simulation:
        simulation.command("region box block 0 9 0 9 0 9\ncreate_box 3 box")
        with pytest.raises(tnmlip.InputError, match="units metal"):
            simulation.attach()


def test_an_error_ends_the_run_and_reaches_the_caller(model):
    with Simulation(model, triclinic()) as simulation:
        with pytest.raises(tnmlip.SimulationError, match="Unknown command: melt"):
            simulation.command("melt")
        simulation.command("set atom 1*2 x 1 y 1 z 1\nfix dynamics all nve")
        with pytest.raises(tnmlip.InputError, match="step 0"):
            simulation.command("run 100000")
        assert simulation.thermo("step") < 100
        simulation.command("delete_atoms overlap 1.5 all all\nreset_timestep 0\nrun 30")
        assert simulation.thermo("step") == 30


def test_an_absurd_force_ends_the_run(model):
    with Simulation(model, triclinic()) as simulation:
        simulation.command("set atom 1 x 1 y 1 z 1\nset atom 2 x 1.2 y 1 z 1\nfix dynamics all nve")
        with pytest.raises(tnmlip.SimulationError, match=r"step 0: a force of .* is over max_force"):
            simulation.command("run 100000")


def test_respa_is_refused_and_undone(model):
    with Simulation(model, triclinic()) as simulation:
        with pytest.raises(tnmlip.InputError, match="respa"):
            simulation.command("run_style respa 2 2\nrun 1")
        simulation.command("run 0")
        assert np.abs(forces_of(simulation)).max() > 0.1


def test_a_fix_that_would_act_too_early_is_refused(model):
    with Simulation(model) as simulation:
        simulation.command("units metal\nregion box block 0 9 0 9 0 9\ncreate_box 3 box\nfix move all nve")
        simulation.command("fix hold all setforce 0 0 0")
        with pytest.raises(tnmlip.InputError, match="unfix hold"):
            simulation.attach()
        simulation.command("unfix hold")
        simulation.attach()
        simulation.command("fix hold all setforce 0 0 0")
        simulation.attach()


@pytest.mark.parametrize(
    "fix",
    ["gcmc 1 5 0 1 1 900 0 0.1", "widom 1 5 1 1 900", "sgcmc 1 0.1 900 0 0"],
    ids=lambda fix: fix.split()[0],
)
def test_monte_carlo_that_would_not_see_the_model_is_refused_and_undone(model, fix):
    with Simulation(model, bulk("Cu", cubic=True).repeat(6)) as simulation:
        with pytest.raises(tnmlip.InputError, match=f"{fix.split()[0]}.* without the model"):
            simulation.command(f"fix moves all {fix}\nrun 1")
        assert not simulation.lammps.has_id("fix", "moves")


def test_cold_swaps_only_lower_the_models_energy(model):
    with Simulation(model, triclinic()) as simulation:
        simulation.command("run 0\nfix swaps all atom/swap 1 2 1 0.01 ke no types 1 3")
        energies = [simulation.thermo("pe")]
        for _ in range(8):
            simulation.command("run 2")
            energies.append(model.predict(simulation.to_atoms())[0].energy)
    assert np.diff(energies).max() < 1e-9
    assert energies[-1] < energies[0] - 0.01


def test_a_constraint_is_refused(model):
    atoms = triclinic()
    atoms.set_constraint(FixAtoms([0]))
    with pytest.raises(tnmlip.InputError, match="FixAtoms"):
        Simulation(model, atoms)


@pytest.mark.parametrize("shear", [1e-4, 1e-7])
def test_a_slight_shear_is_kept(model, shear):
    atoms = bulk("Cu", cubic=True).repeat(2)
    atoms.set_cell(atoms.cell @ [[1, 0, 0], [shear, 1, 0], [0, 0, 1]], scale_atoms=True)
    atoms.calc = model.calculator()
    with Simulation(model, atoms) as simulation:
        simulation.command("thermo_style custom pxy\nrun 0")
        assert simulation.thermo("pxy") == pytest.approx(-BAR * atoms.get_stress()[5], rel=1e-5)


@pytest.mark.parametrize("included", [False, True])
def test_nothing_runs_after_a_failed_run(model, tmp_path, included):
    (good := tmp_path / "good.data").write_text("precious")
    script = f'print """two\nlines"""\nrun &\n 5\nwrite_data {good}\n'
    (tmp_path / "more").write_text(script)
    refusal = pytest.raises(tnmlip.SimulationError, match="max_force")
    with Simulation(model, triclinic(), max_force=1e-6) as simulation, refusal:
        simulation.command(f"include {tmp_path / 'more'}" if included else script)
    assert good.read_text() == "precious"
