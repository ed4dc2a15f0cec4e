"""`pair_style tnmlip` beside LAMMPS's own styles and the ASE calculator. `docs/speed.md` has the results.

python benchmarks/lammps_speed.py stock eam single ranks size elements calculator grades --folder runs

TNMLIP_PROGRAMS must name a folder with conda-forge's `lmp`, which has `mlip` and `pace`.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ase.io
import lammps
import numpy as np
from ase import units
from ase.build import bulk
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet
from numpy.random import default_rng
from public_data import alloy, data_path
from study import print_table, run_parts

import tnmlip
from tnmlip.data.emt import emt_alloys
from tnmlip.lammps import build_plugin

PUBLISHED = {
    "NbMoTaW-level14.mtp": "Nb,Mo,Ta,W",
    "TaTiNbMo-level20.mtp": "Ta,Ti,Nb,Mo",
    "AlLi.yace": "Al,Li",
}
LATTICE = 3.24  # Å, body-centred cubic
KELVIN = 2200  # half of it goes into the potential energy
REPEATS = 3


def published(name):
    return tnmlip.load(data_path(f"potentials/{name}"), PUBLISHED[name])


def native(folder, model, precision="double", **options):
    if not (folder / "tnmlipplugin.so").exists():
        build_plugin(folder)
    model.export(folder / f"{precision}.so", precision=precision, **options)
    return f"plugin load ./tnmlipplugin.so\npair_style tnmlip\npair_coeff * * {precision}.so {' '.join(model.species)}"


def run(folder, style, types, steps, cells=10, ranks=None, after="", lattice=f"bcc {LATTICE}"):
    """Microseconds for an atom and a step of NVE, the whole loop included, and the peak memory in GB."""
    mixing = [
        f"set type 1 type/fraction {kind} {1 / (types + 2 - kind)} {kind}" for kind in range(2, types + 1)
    ]
    script = f"""units metal
        lattice {lattice}
        region box block 0 {cells} 0 {cells} 0 {cells}
        create_box {types} box
        create_atoms 1 box
        {chr(10).join(mixing)}
        mass * 100
        {style}
        neighbor 1.0 bin
        velocity all create {KELVIN} 1
        fix dynamics all nve
        timestep 0.002
        run {min(steps, 50)}
        run {steps}
        {after}
    """
    return loop_time(folder, script, ranks)


def typical_cell(data):
    """About 2000 atoms, from the frame with the median density among those of 16 atoms or more."""
    cells = sorted(
        (each for each in data.to_atoms() if len(each) >= 16), key=lambda each: each.cell.volume / len(each)
    )
    cell = cells[len(cells) // 2]
    return cell.repeat(round((2000 / len(cell)) ** (1 / 3)))


def step_times(models, atoms):
    """Microseconds for an atom and a step of NVE from that structure: the least of five, taken in turns."""

    def once(folder, number, species):
        ase.io.write(folder / "cell", atoms, "lammps-data", specorder=species, masses=True)
        script = f"""units metal
            read_data cell
            plugin load ./tnmlipplugin.so
            pair_style tnmlip
            pair_coeff * * {number}.so {" ".join(species)}
            neighbor 1.0 bin
            velocity all create 600 1
            fix dynamics all nve
            run 5
            run 50
        """
        return loop_time(folder, script)[0]

    with tempfile.TemporaryDirectory() as scratch:
        build_plugin(folder := Path(scratch))
        for number, model in enumerate(models):
            model.export(folder / f"{number}.so", unsafe=True)
        return np.min(
            [[once(folder, k, each.species) for k, each in enumerate(models)] for _ in range(5)], axis=0
        )


def loop_time(folder, script, ranks=None):
    """Of a script's second run, in microseconds for an atom and a step, and the peak memory in GB."""
    (folder / "input").write_text(script)
    command = [Path(os.environ["TNMLIP_PROGRAMS"]) / "lmp"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    if ranks:  # the wheel's LAMMPS has MPI
        programs = Path(sys.executable).parent
        command = [programs / "mpiexec", "-n", str(ranks), programs / "lmp"]
        environment["LD_LIBRARY_PATH"] = str(Path(sys.prefix) / "lib")
    with subprocess.Popen(
        [*command, "-in", "input"], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    ) as process:
        peak = os.wait4(process.pid, 0)[2].ru_maxrss / 1e6
    log = (folder / "log.lammps").read_text()
    if "ERROR" in log or process.returncode:
        sys.exit(log)
    seconds, steps, atoms = re.findall(r"Loop time of (\S+) .* for (\d+) steps with (\d+) atoms", log)[1]
    return 1e6 * float(seconds) / int(atoms) / int(steps), peak


def least(*arguments, **options):
    return min(run(*arguments, **options)[0] for _ in range(REPEATS))


def stock(folder, seeds):
    """In turns, so that a slow spell of the machine hits all alike."""

    def rows():
        for name in PUBLISHED:
            model, path = published(name), data_path(f"potentials/{name}")
            lines = [line for line in model.potential.lammps_lines(str(path)) if not line.startswith("#")]
            styles = [
                ("\n".join(lines), 10),
                *((native(folder, model, each), 200) for each in ("double", "single")),
            ]
            theirs, double, single = np.min(
                [
                    [run(folder, style, len(model.species), steps)[0] for style, steps in styles]
                    for _ in range(REPEATS)
                ],
                axis=0,
            )
            yield (
                name,
                *(f"{each:.3g}" for each in (theirs, double, theirs / double, single, theirs / single)),
            )

    print_table(
        ["Potential", "`mlip` or `pace`, µs", "`tnmlip`, µs", "Ratio", "In single, µs", "Ratio"], rows()
    )


def eam(folder, seeds):
    """A default ETN of Cu-Ni, beside the EAM that LAMMPS's wheel has for that alloy."""
    path = Path(lammps.__file__).parent / "share/lammps/potentials/CuNi.eam.alloy"
    model = tnmlip.fit(emt_alloys(60, ["Cu", "Ni"]), threads=1).model
    styles = [f"pair_style eam/alloy\npair_coeff * * {path} {' '.join(model.species)}"]
    styles += [native(folder, model, each) for each in ("double", "single")]
    times = [
        [run(folder, style, 2, 300, cells=8, lattice="fcc 3.58")[0] for style in styles]
        for _ in range(REPEATS)
    ]
    print_table(["`eam/alloy`, µs", "`tnmlip`, µs", "In single, µs"], [np.min(times, axis=0).round(2)])


def single(folder, seeds):
    """The forces of both precisions on a hot structure, and the drift of the energy over 100 ps."""

    def rows():
        for name in PUBLISHED:
            model = published(name)
            exact = native(folder, model).partition("\n")[2]
            dump = "write_dump all custom {} fx fy fz modify sort id format float %.12g"
            after = f"""variable total equal etotal/atoms
                fix mean all ave/time 10 100 1000 v_total file totals format " %.12g"
                run 50000
                unfix mean
                {dump.format("rough")}
                {exact}
                run 0
                {dump.format("exact")}"""
            run(folder, native(folder, model, "single"), len(model.species), 1000, cells=4, after=after)
            misses = np.subtract(*(np.loadtxt(folder / each, skiprows=9) for each in ("rough", "exact")))
            totals = np.loadtxt(folder / "totals")[:, 1]
            drift = np.polyfit(np.linspace(0, 1, len(totals)), totals, 1)[0]
            yield (
                name,
                *(
                    f"{1000 * each:.2g}"
                    for each in (np.sqrt(np.mean(misses**2)), np.abs(misses).max(), drift)
                ),
            )

    print_table(["Potential", "Force error, meV/Å", "The largest", "Drift, meV/atom"], rows())


def ranks(folder, seeds):
    def rows():
        for name in PUBLISHED:
            model = published(name)
            style = native(folder, model)
            one, two = (least(folder, style, len(model.species), 200, ranks=count) for count in (1, 2))
            yield name, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"

    print_table(["Potential", "One rank, µs", "Two ranks, µs", "Ratio"], rows())


def size(folder, seeds):
    style = native(folder, published("NbMoTaW-level14.mtp"))
    small, (large, peak) = least(folder, style, 4, 500), run(folder, style, 4, 20, cells=80)
    row = f"{small:.2f}", f"{large:.2f}", f"{large / small:.2f}", f"{peak:.2f}"
    print_table(["2000 atoms, µs", "1,024,000 atoms, µs", "Ratio", "Memory, GB"], [row])


def with_copies(model, species):
    """An MTP whose further elements are copies of its own, so that the dynamics is the same."""
    own, potential = [index % len(model.species) for index in range(len(species))], model.potential
    arrays = {
        **model.arrays,
        "radial": model.arrays["radial"][own][:, own],
        "species": model.arrays["species"][own],
    }
    potential = type(potential).from_settings(tuple(species), potential.settings())
    return tnmlip.Model(potential, type(model.factors).dense(potential, arrays))


def elements(folder, seeds):
    from ase.data import chemical_symbols

    model = published("NbMoTaW-level14.mtp")
    times = {
        count: least(
            folder, native(folder, with_copies(model, chemical_symbols[20 : 20 + count])), count, 500
        )
        for count in (4, 25, 53)
    }
    rows = [(count, f"{each:.2f}", f"{each / times[4]:.2f}") for count, each in times.items()]
    print_table(["Elements", "µs", "Ratio"], rows)


def calculator(folder, seeds):
    """The time in the calculator and in ASE's integrator together."""

    def rows():
        for name in PUBLISHED:
            model, atoms = published(name), bulk("W", a=LATTICE, cubic=True).repeat(10)
            atoms.symbols = default_rng(0).choice(model.species, len(atoms))
            atoms.set_masses([100] * len(atoms))
            thermalize_momenta(atoms, KELVIN, rng=default_rng(0))
            style = run(folder, native(folder, model), len(model.species), 1000)[0]
            atoms.calc = model.calculator(threads=1)
            dynamics = VelocityVerlet(atoms, 2 * units.fs)
            dynamics.run(1)
            began = time.perf_counter()
            dynamics.run(1000)
            ours = 1e3 * (time.perf_counter() - began) / len(atoms)
            yield name, f"{atoms.get_temperature():.0f}", f"{style:.2f}", f"{ours:.2f}", f"{ours / style:.2f}"

    print_table(["Potential", "K", "`tnmlip`, µs", "ASE, µs", "Ratio"], rows())


def grades(folder, seeds):
    """With every hundredth step graded, and with every step."""
    style = native(folder, published("NbMoTaW-level14.mtp"), grades=alloy("train500"))
    fixes = ["", *(f"\nfix grade all pair {every} tnmlip grade 1" for every in (100, 1))]
    none, some, each = np.min(
        [
            [run(folder, style + fix, 4, 500 if " 1 " not in fix else 100)[0] for fix in fixes]
            for _ in range(REPEATS)
        ],
        axis=0,
    )
    print_table(
        ["Ungraded, µs", "Every 100th step, over that", "Every step"],
        [(f"{none:.2f}", f"{some / none:.3f}", f"{each / none:.1f}")],
    )


if __name__ == "__main__":
    run_parts(__doc__, stock, eam, single, ranks, size, elements, calculator, grades)
