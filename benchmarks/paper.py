"""Repeats the paper's study, and prints the tables of docs/paper.md.

    python benchmarks/paper.py FOLDER [PART ...]

Every fit and run is kept in FOLDER, so the same command goes on where it was stopped. Different parts or seeds can run
side by side. Data that is not named comes from TNMLIP_DATA.
"""

import argparse
import sys
import warnings
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from public_data import data_path, every_fifth, polymorph_files, split
from study import ERROR_HEADINGS, Study, error_cells, print_table, spread

import tnmlip
from tnmlip_mtp import MTP

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
from npt_density import density, supercell
from rank_crystals import relax


class RandomStart(MTP):
    """Radial coefficients of pure noise. Cut to a rank, they are the product of a random U and V."""

    def start(self, data, rng):
        arrays = super().start(data, rng)
        return arrays | {"radial": rng.normal(0, arrays["radial"].std(), arrays["radial"].shape)}


PAPERS = {"optimizer": "bfgs", "max_iter": 2000, "prior": "off"}
METHODS = {"Dense": {}} | {
    name: {"method": name.lower(), "keep": 0.5} for name in ("MF", "R-MF", "MFRA", "TF")
}
PROTOCOL = (
    {name: PAPERS | size for name, size in METHODS.items()}
    | {
        f"{name}, random start": PAPERS | METHODS[name] | {"potential": RandomStart}
        for name in ("MF", "MFRA")
    }
    | {"The default fit": {"level": 14}}
)
CPU_TIME = ["CPU minutes"], lambda _, fits, __: [spread([fit["cpu_seconds"] / 60 for fit in fits], 2)]


class Paper:
    """Each public method is a part of the study."""

    def __init__(self, arguments):
        self._arguments = arguments

    def protocol(self):
        """All frames of the alloy at level 14 and half size, by BFGS without a prior."""
        self._table(self._alloy(4754), PROTOCOL, *CPU_TIME)

    def augmentation(self):
        """MFRA's settings, one at a time, by that protocol on 500 frames and up to rank 6."""
        settings = [("interval", 20), ("interval", 320), ("start", 1), ("start", 4)]
        settings += [("increment", 1), ("increment", 4)]
        mfra = PAPERS | {"method": "mfra", "rank": 6, "mfra_increment": 2}
        cases = {f"MF {rank}": PAPERS | {"rank": rank} for rank in (4, 6, 10)} | {"MFRA 6": mfra}
        cases |= {f"--mfra-{name} {value}": mfra | {f"mfra_{name}": value} for name, value in settings}
        self._table(self._alloy(500), cases, *CPU_TIME)

    def ranks(self):
        """The alloy at level 14, at four ranks of each method."""
        count = len(self._whole_alloy[0].species)
        cases = {f"{name} {rank}": (name, rank) for name in ("MF", "R-MF") for rank in (2, 4, 6, 8)}
        trains = ["2,2,2", *(f"{min(count, 4)},{middle},4" for middle in (4, 6, 8))]
        cases |= {f"TF {rank}": ("TF", rank) for rank in trains}
        sizes = {title: {"method": name.lower(), "rank": rank} for title, (name, rank) in cases.items()}
        self._table(self._alloy(1000), self._scan({"level": 14}, sizes))

    def levels(self):
        """The alloy at six levels, dense and at half size."""
        cases = {}
        for level in [14] if self._arguments.quick else [6, 10, 12, 14, 16, 18]:
            cases |= self._scan(
                {"level": level}, {f"{level}, {name}": METHODS[name] for name in ("Dense", "MF")}
            )
        self._table(self._alloy(1000), cases)

    def etn(self):
        """The alloy with the published form of ETN, at three ranks."""
        sizes = {f"ETN {rank}": {"method": "mf", "rank": rank} for rank in (1, 2, 3)}
        self._table(self._alloy(1000), self._scan({"potential": "etn"}, sizes))

    def ace(self):
        """The alloy with ACE, dense and with two thirds of the radial parameters."""
        sizes = {"Dense": {}, "MF": {"method": "mf", "keep": 2 / 3}}
        self._table(self._alloy(1000), self._scan({"potential": "ace"}, sizes))

    def melt(self):
        """Default fits of the melt, and its density in g/cm³ from runs of 50 ps at 1 bar."""
        study, kelvins = self._study(self._frames(self._arguments.melt, "nak")), self._arguments.temperatures
        atoms = supercell(_evenest_cell(study.train), 1 if self._arguments.quick else 200)

        def run(options, kelvin):
            try:
                return density(study.model(**options), atoms, kelvin, 0.1 if self._arguments.quick else 50)[0]
            except tnmlip.SimulationError:
                return np.nan

        def more(study, fits, members):
            for kelvin in kelvins:
                found = [study.kept(each | {"npt": kelvin}, partial(run, each, kelvin)) for each in members]
                yield _spread_and_failures(found, 3)

        # Two elements leave no rank between a quarter and 56 %.
        form = {"level": 14, "cutoff": self._arguments.melt_cutoff}
        cases = {name: form | size | ({"keep": 0.57} if size else {}) for name, size in METHODS.items()}
        cases["MFRA"] |= {"mfra_start": 1}
        print(f"\n{atoms.get_chemical_formula()}")
        self._table(study, cases, [f"{kelvin:g} K" for kelvin in kelvins], more)

    def polymorphs(self):
        """Default fits at level 20, and the second crystal's energy less the first's in meV an atom."""
        study, crystals = self._crystals

        def differences(options):
            model = study.model(**options)
            try:
                relaxed = [relax(model, atoms) for atoms in crystals.to_atoms()]
            except tnmlip.TnmlipError:
                relaxed = None
            return [_difference(model.predict(each)) if each else np.nan for each in (crystals, relaxed)]

        def more(study, fits, members):
            found = [study.kept(each | {"relax": 1}, partial(differences, each)) for each in members]
            return [_spread_and_failures(column, 1) for column in zip(*found, strict=True)]

        level = 14 if self._arguments.quick else 20
        cases = {name: {"level": level} | size for name, size in METHODS.items()}
        print(f"\nBy their labels: {_difference(crystals):.2f}")
        self._table(study, cases, ["β − α as given", "β − α relaxed"], more)

    def starts(self):
        """MF and MFRA on those crystals, at level 14 and without a prior, from one dense fit."""
        study, form = self._crystals[0], {"level": 14, "prior": "off"}

        dense = study.model(level=14, guard="off")

        class Fitted(MTP):
            def start(self, data, rng):
                return dense.arrays

        cases = {f"{name}, random start": form | METHODS[name] for name in ("MF", "MFRA")}
        cases |= {name: form | METHODS[name] | {"potential": Fitted} for name in ("MF", "MFRA")}
        self._table(study, cases)

    def _table(self, study, cases, headings=(), more=lambda study, fits, members: ()):
        """A row for each case, over the seeds."""

        def row(title, options):
            members = [options | {"seed": seed} for seed in self._arguments.seeds]
            fits = [study.fit(**each) for each in members]
            counts = f"{fits[0]['parameters']['radial_stored']} / {fits[0]['parameters']['total']}"
            errors = error_cells(fits, "train")[0], *error_cells(fits)
            return [title, counts, *errors, *more(study, fits, members)]

        print_table(
            ["Model", "Radial / all parameters", "Training loss × 1000", *ERROR_HEADINGS, *headings],
            (row(*case) for case in list(cases.items())[-1 if self._arguments.quick else 0 :]),
        )

    def _scan(self, form, sizes):
        """Unguarded, and at the strength that `--prior auto` finds for the dense form, so that only sizes differ."""
        form = form | {"guard": "off"}
        form |= {"prior": self._alloy(1000).fit(**form, max_iter=10)["prior"]}
        return {title: form | size for title, size in sizes.items()}

    def _study(self, frames, **options):
        quick = {"max_iter": 3, "prior": "off", "guard": "off"} if self._arguments.quick else {}
        return Study(self._arguments.folder, *frames, **options | quick)

    def _frames(self, files, default):
        if not files:
            return split(default)
        train = tnmlip.read(files[0], self._arguments.species)
        return train, tnmlip.read(files[1], train.species)

    @cached_property
    def _whole_alloy(self):
        return self._frames(self._arguments.alloy, 4754)

    @cached_property
    def _crystals(self):
        files = self._arguments.polymorphs or [*polymorph_files(), data_path("oxalic-acid/reference.extxyz")]
        return self._study(every_fifth(tnmlip.read(files[:-1]))), tnmlip.read(files[-1])[:2]

    def _alloy(self, count):
        train, valid = self._whole_alloy
        return self._study((train[:count], valid), stress_weight=0)


def _evenest_cell(data):
    """Among the frames of the most even mixture, the one of median volume."""
    frames = data.to_atoms()
    shares = [max(map(atoms.symbols.count, data.species)) / len(atoms) for atoms in frames]
    even = [atoms for atoms, share in zip(frames, shares, strict=True) if share == min(shares)]
    return sorted(even, key=lambda atoms: atoms.get_volume() / len(atoms))[len(even) // 2]


def _difference(frames):
    first, second = (frame.energy / len(frame) for frame in frames)
    return 1000 * (second - first)


def _spread_and_failures(values, digits):
    """A failed run is `nan`."""
    finite = [value for value in values if np.isfinite(value)]
    cells = [spread(finite, digits)] if finite else []
    return ", ".join(cells + [f"{len(values) - len(finite)} failed"] * (len(finite) < len(values)))


def parse(words=None):
    parts = [name for name in vars(Paper) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART", help=", ".join(parts))
    parser.add_argument("--alloy", nargs=2, metavar=("TRAIN", "VALID"))
    parser.add_argument("--melt", nargs=2, metavar=("TRAIN", "VALID"))
    parser.add_argument("--melt-cutoff", type=float, default=7.0, metavar="Å")
    parser.add_argument(
        "--polymorphs", nargs="+", metavar="FILE", help="data, and last the two crystals to rank"
    )
    parser.add_argument("--species", metavar="A,B", help="for .cfg files of the alloy or the melt")
    parser.add_argument("--temperatures", nargs="+", type=float, default=[500, 700, 900], metavar="K")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--quick", action="store_true", help="a rehearsal, with few and short fits")
    arguments = parser.parse_intermixed_args(words)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    return arguments


if __name__ == "__main__":
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    paper = Paper(arguments := parse())
    for name in arguments.parts:
        print(f"\n## {name}: {getattr(paper, name).__doc__}")
        getattr(paper, name)()
