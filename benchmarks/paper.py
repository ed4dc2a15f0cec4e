"""Repeats the paper's study, and prints the tables of docs/paper.md.

    python benchmarks/paper.py FOLDER [PART ...]

Every fit and run is kept in FOLDER, so the same command goes on where it was stopped. Different parts can run
side by side. Data that is not named comes from TNMLIP_DATA.
"""

import argparse
import sys
import warnings
from functools import cached_property, partial
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from public_data import every_fifth, polymorph_files, split
from study import ERROR_HEADINGS, Study, commonest_frame, error_cells, print_table, size_cells, spread

import tnmlip
from tnmlip.lammps import Simulation

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
from npt_density import density, supercell, walls
from rank_crystals import relax

SIZE_HEADINGS = ["Model", "Radial / all parameters"]
HALF = {"method": "mf", "keep": 0.5}
SHORT = {"max_iter": 20}  # where steps are dear
BAR = 1.6021765e6  # in one eV/Å³, as LAMMPS has it


class Paper:
    """Each public method is a part of the study."""

    def __init__(self, arguments):
        self._arguments, self._quick = arguments, arguments.quick

    def ranks(self):
        """The alloy at level 14, at four ranks of each method in ensembles of five, and ETN in ensembles of three."""
        alloy = self._alloy
        mtp, etn = alloy.with_prior(level=self._scaled(14, 10)), alloy.with_prior(potential="etn", rank=2)
        sizes = [{"method": method, "rank": rank} for method in ("mf", "r-mf") for rank in (2, 4, 6, 8)]
        sizes += [{"method": "tf", "rank": rank} for rank in ("2,2,2", "4,4,4", "4,6,4", "4,8,4")]
        cases = [mtp | size for size in self._scaled([{}, *sizes], [{}, sizes[0]])]
        cases += [etn | SHORT | {"rank": rank} for rank in self._scaled((1, 2, 3), (1,))]
        print_table(
            ["Potential", *SIZE_HEADINGS, *ERROR_HEADINGS],
            (
                [f"{fits[0]['potential']}, prior {case['prior']:g}", *size_cells(fits), *error_cells(fits)]
                for case in cases
                for fits in [alloy.ensemble(self._scaled(3 if "potential" in case else 5, 2), **case)]
            ),
        )

    def levels(self):
        """The alloy, dense against half size, at four levels. Ensembles of three."""

        def row(level):
            form = self._alloy.with_prior(level=level) | SHORT
            dense, half = (self._alloy.ensemble(self._scaled(3, 2), **form, **size) for size in ({}, HALF))
            cells = [error_cells(fits)[column] for column in (0, 2) for fits in (dense, half)]
            return [level, f"{form['prior']:g}", half[0]["size"], *cells]

        headings = ["Loss × 1000, dense", "half", "Force, meV/Å, dense", "half"]
        print_table(["Level", "Prior", "Half is", *headings], map(row, self._scaled(range(6, 20, 4), [6])))

    def protocol(self):
        """The alloy at level 14 by the paper's protocol, BFGS without a prior."""
        level, steps = self._scaled(14, 10), 2000
        paper, half = {"optimizer": "bfgs", "max_iter": steps, "prior": "off"}, {"rank": 5}
        cases = {"paper": paper, "paper ": paper | half}
        for interval in (20, 320):
            cases[f"paper, s = {interval}"] = paper | half | {"method": "mfra", "mfra_interval": interval}
        print_table(
            ["Protocol", "Model", "Training loss × 1000", *ERROR_HEADINGS, "CPU s"],
            (
                [
                    *(name.strip(), fits[0]["size"], error_cells(fits, "train")[0], *error_cells(fits)),
                    spread([fit["cpu_seconds"] for fit in fits], 0),
                ]
                for name, case in cases.items()
                for fits in [
                    self._alloy.ensemble(self._scaled(self._arguments.seeds, 1), level=level, **case)
                ]
            ),
        )

    def melt(self):
        """The melt at level 14, with each method at half size. Ensembles of three."""
        methods = self._scaled(["mf", "mfra", "r-mf", "tf", "r-tf", "tucker"], ["mf"])
        sizes = [{}, *({"method": method, "keep": 0.5} for method in methods)]
        fits = (self._melt.ensemble(self._scaled(3, 1), **self._melt_form, **size) for size in sizes)
        print_table(
            [*SIZE_HEADINGS, *ERROR_HEADINGS], ([*size_cells(each), *error_cells(each)] for each in fits)
        )
        print(f"\nPrior {self._melt_form['prior']:g}.")

    def densities(self):
        """The melt's density in g/cm³ from NPT runs of 50 ps, without and with walls at the shortest distances."""
        atoms, time = _commonest_cell(self._melt, self._scaled(1000, 1)), self._scaled(50, 0.1)

        def cell(temperature, walled, options):
            def run():
                model = self._melt.model(**self._melt_form, **options)
                try:
                    setup = walls(model, self._melt.train) if walled else ""
                    return "{:.4f} ± {:.4f}".format(*density(model, atoms, temperature, time, setup))
                except tnmlip.TnmlipError:
                    return "unstable"

            return self._melt.kept(options | {"npt": temperature, "walls": walled, "atoms": len(atoms)}, run)

        def row(temperature, fit):
            cells = [cell(temperature, walled, size | fit) for walled in (False, True) for size in ({}, HALF)]
            return [f"{temperature:g} K", fit.get("seed", 0), *cells]

        temperatures = self._arguments.temperatures
        cases = [(each, {}) for each in temperatures]
        cases += [(temperatures[0], {"seed": seed}) for seed in self._scaled((1, 2), ())]
        headings = [
            atoms.get_chemical_formula(),
            "Seed",
            "Dense",
            "Half size",
            "Dense, walls",
            "Half size, walls",
        ]
        print_table(headings, (row(*case) for case in cases))

    def structure(self):
        """The melt's pair distributions from NVT runs of 20 ps with walls: the highest peak, as g at r in Å."""
        atoms, temperature = (
            _commonest_cell(self._melt, self._scaled(1000, 1)),
            self._arguments.temperatures[0],
        )

        def run(size):
            model = self._melt.model(**self._melt_form, **size)
            setup = walls(model, self._melt.train)
            return _pair_distributions(model, atoms, temperature, self._scaled(10_000, 50), setup)

        (distances, *dense), (_, *half) = (
            np.array(self._melt.kept(size | {"nvt": temperature, "atoms": len(atoms)}, partial(run, size)))
            for size in ({}, HALF)
        )
        pairs = combinations_with_replacement(self._melt.train.species, 2)
        print_table(
            ["Pair", "Dense", "Half size", "Largest difference in g"],
            (
                [
                    "-".join(pair),
                    *(f"{g.max():.2f} at {distances[g.argmax()]:.2f}" for g in both),
                    f"{np.abs(np.subtract(*both)).max():.2f}",
                ]
                for pair, *both in zip(pairs, dense, half, strict=True)
            ),
        )

    def polymorphs(self):
        """Crystals at level 20 with stresses, and the first's relaxed energy less the second's. Ensembles of three."""
        sets = [tnmlip.read(path) for path in self._arguments.polymorphs or polymorph_files()]
        study = self._study(every_fifth(sets[0] + sets[1]))
        starts = [_lowest_crystal(each) for each in sets]
        form = study.with_prior(level=self._scaled(20, 6)) | SHORT

        def difference(options):
            try:
                first, second = (relax(study.model(**options), start) for start in starts)
            except tnmlip.TnmlipError:
                return np.nan
            return first.get_potential_energy() / len(first) - second.get_potential_energy() / len(second)

        def row(size):
            fits = study.ensemble(self._scaled(3, 1), **form, **size)
            members = [form | size | {"seed": seed + 1} for seed in range(len(fits))]
            energies = [1000 * study.kept(each | {"relax": 1}, partial(difference, each)) for each in members]
            stresses = spread([1000 * fit["valid"]["stress_rmse"] for fit in fits], 2)
            each = ", ".join(f"{energy:.1f}" for energy in energies)
            return [*size_cells(fits), *error_cells(fits), stresses, f"{spread(energies, 1)} ({each})"]

        headings = [*SIZE_HEADINGS, *ERROR_HEADINGS, "Stress, meV/Å³", "Difference, meV/atom"]
        print_table(headings, map(row, ({}, HALF)))
        print(f"\nPrior {form['prior']:g}.")

    def dynamics(self):
        """Melt and alloy with walls in NVE for 10 ps in steps of 1 fs; without them, LAMMPS against ASE at the end."""
        temperature, time = self._arguments.temperatures[0], self._scaled(10, 0.2)
        others = [{"potential": name, "rank": 3, "max_iter": 10} for name in self._scaled(("ace", "etn"), ())]

        def row(study, options):
            atoms, fit = _commonest_cell(study, self._scaled(400, 1)), study.fit(**options)

            def run():
                model = study.model(**options)
                # The integration error of stiffer walls would hide the model's.
                soft = walls(model, study.train, stiffness=10)
                return _conservation(model, atoms, temperature, time, soft)

            try:
                cells = [f"{x:.1e}" for x in study.kept(options | {"nve": len(atoms)}, run)]
            except tnmlip.TnmlipError:
                cells = ["unstable"]
            return [
                atoms.get_chemical_formula(),
                fit["potential"],
                fit["size"],
                error_cells([fit])[2],
                *cells,
            ]

        headings = ["Drift, eV/atom/ps", "Noise, eV/atom", "Energy", "Forces", "Pressure"]
        forms = {self._melt: self._melt_form, self._alloy: self._alloy.with_prior(level=self._scaled(14, 10))}
        print_table(
            ["Cell", "Potential", "Model", ERROR_HEADINGS[2], *headings],
            (row(study, options) for study, form in forms.items() for options in (form | HALF, *others)),
        )

    def _scaled(self, full, quick):
        return quick if self._quick else full

    def _study(self, frames, **options):
        return Study(
            self._arguments.folder,
            *frames,
            **options | self._scaled({}, {"max_iter": 3, "prior": 0.01, "guard": "off"}),
        )

    def _frames(self, files, default):
        if not files:
            return split(default)
        train = tnmlip.read(files[0], self._arguments.species)
        return train, tnmlip.read(files[1], train.species)

    @cached_property
    def _alloy(self):
        return self._study(self._frames(self._arguments.alloy, 500), stress_weight=0)

    @cached_property
    def _melt(self):
        return self._study(self._frames(self._arguments.melt, "kcl-thcl4"), stress_weight=0)

    @property
    def _melt_form(self):
        return self._melt.with_prior(level=self._scaled(14, 8))


def _commonest_cell(study, least_atoms):
    """Of the training set's commonest composition."""
    return supercell(commonest_frame(study.train), least_atoms)


def _lowest_crystal(data):
    """The frame of least energy an atom, among those with a stress to fit."""
    crystals = [frame for frame in data if frame.virial is not None and frame.weights.stress]
    return tnmlip.Dataset([min(crystals, key=lambda frame: frame.energy / len(frame))]).to_atoms()[0]


def _pair_distributions(model, atoms, temperature, steps, setup, bins=70):
    """The distances up to 7 Å, and then g(r) for each pair of species."""
    pairs = list(combinations_with_replacement(range(1, len(model.species) + 1), 2))
    with Simulation(model, atoms) as simulation:
        simulation.command(f"""
            {setup}
            comm_modify cutoff 8.5
            timestep 0.002
            velocity all create {temperature} 1 mom yes
            fix dynamics all nvt temp {temperature} {temperature} 0.1
            run {steps // 5}
            reset_timestep 0
            compute g all rdf {bins} {" ".join(f"{a} {b}" for a, b in pairs)} cutoff 7
            fix mean all ave/time 50 {steps // 50} {steps} c_g[*] mode vector
            run {steps}
        """)
        value = partial(simulation.lammps.extract_fix, "mean", 0, 2)
        return [[value(row, column) for row in range(bins)] for column in [0, *range(1, 2 * len(pairs), 2)]]


def _conservation(model, atoms, temperature, picoseconds, setup, samples=100):
    """The total energy's slope and its scatter about that line; then LAMMPS's relative differences from ASE.

    A thermostat runs first, for a fifth of the time, since the starting frame may be from a hotter melt.
    """
    steps, energies = round(1000 * picoseconds / samples), []
    with Simulation(model, atoms) as simulation:
        simulation.command(f"""
            {setup}
            timestep 0.001
            velocity all create {temperature} 1 mom yes
            fix dynamics all nve
            fix settle all langevin {temperature} {temperature} 0.05 1 zero yes
            run {steps * samples // 5}
            unfix settle
        """)
        for _ in range(samples):
            simulation.command(f"run {steps}")
            energies.append(simulation.thermo("etotal") / len(atoms))
        simulation.command("pair_style zero 5\npair_coeff * *\nvelocity all set 0 0 0\nrun 0")
        last, forces = simulation.to_atoms(), np.reshape(simulation.lammps.gather_atoms("f", 1, 3), (-1, 3))
        theirs = simulation.thermo("pe"), forces, simulation.thermo("press")
    last.calc = model.calculator()
    ours = last.get_potential_energy(), last.get_forces(), -BAR * last.get_stress()[:3].mean()
    times = np.linspace(0, picoseconds, samples, endpoint=False)
    line = np.polyfit(times, energies, 1)
    differences = [np.abs(a - b).max() / np.abs(a).max() for a, b in zip(ours, theirs, strict=True)]
    return [line[0], np.std(energies - np.polyval(line, times)), *differences]


if __name__ == "__main__":
    parts = [name for name in vars(Paper) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--alloy", nargs=2, metavar=("TRAIN", "VALID"))
    parser.add_argument("--melt", nargs=2, metavar=("TRAIN", "VALID"))
    parser.add_argument("--polymorphs", nargs=2, metavar=("FIRST", "SECOND"), help="a fifth is held out")
    parser.add_argument("--species", metavar="A,B", help="for .cfg files of the alloy or the melt")
    parser.add_argument("--temperatures", nargs="+", type=float, default=[1000, 1100, 1200], metavar="K")
    parser.add_argument("--seeds", type=int, default=3, help="for the part protocol")
    parser.add_argument("--quick", action="store_true", help="a rehearsal, with few and tiny fits")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    paper = Paper(arguments)
    for name in arguments.parts or parts:
        print(f"\n## {name}: {getattr(paper, name).__doc__}")
        getattr(paper, name)()
