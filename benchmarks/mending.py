"""What `tnmlip learn` makes of defects, of a user's own run, and of a model to start from.

    python benchmarks/mending.py defects oxide own pretrained --folder runs

`oxide` needs chgnet. `pretrained` needs it too, sevenn, and GPUMD's NEP89 as nep89.txt in the folder.
"""

import time
from functools import partial

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.cluster import Octahedron
from ase.md.langevin import Langevin
from learning import labelled, own_runs
from study import columns, kept, print_table, run_parts

import tnmlip
from tnmlip.active.cutting import CUT_ATOMS
from tnmlip.labellers import find_labeller
from tnmlip.learning.mining import Miner

ASKED = "elastic,migration,interstitials,frenkel"


def learned(path, seed, *structures, **options):
    return tnmlip.learn(*structures, output=path, seed=seed, threads=1, resume=True, **options)


def in_process(name):
    return find_labeller(name, None).loaded()()


def defects(folder, seeds):
    """EMT's Cu and Cu₃Au. Each miss is of the worst element."""
    ordered = bulk("Cu", a=3.72, cubic=True)
    ordered.symbols = "AuCu3"

    def theirs(given, model):
        found = tnmlip.properties(model, given, reference="emt", reference_for=ASKED, threads=1)
        return found.reference.summary()

    def measure(name, given, seed):
        began = time.process_time()
        options = {"labeller": "emt", "temperature": (300, 2000), "labels": 150}
        result = learned(folder / f"{name}-{seed}.tnmlip", seed, given, **options)
        seconds, ours = time.process_time() - began, tnmlip.properties(result.model, given, threads=1)
        true = kept(folder / f"{name}-true.json", partial(theirs, given, result.model))
        misses = [
            max(abs(getattr(ours, key).get(symbol, np.inf) - value) for symbol, value in true[key].items())
            for key in ("migration", "interstitials", "frenkel")
        ]
        return [len(result.labels), seconds, *misses, elastic_miss(ours.elastic, true["elastic"])]

    def rows():
        for name, given in (("Cu", bulk("Cu")), ("Cu3Au", ordered)):
            found = [
                kept(folder / f"{name}-{k}-defects.json", partial(measure, name, given, k)) for k in seeds
            ]
            yield name, *columns(found, (0, 0, 3, 3, 3, 1))

    print_table(
        ["", "Labels", "CPU s", "Hop, eV", "Interstitial, eV", "Frenkel pair, eV", "Elastic, %"], rows()
    )


def elastic_miss(ours, theirs):
    is_large = np.abs(theirs) > 0.1 * np.max(theirs)
    return 100 * np.abs(ours[is_large] / np.array(theirs)[is_large] - 1).max()


def oxide(folder, seeds):
    """CHGNet's Li₂O."""
    given = bulk("OLi2", "fluorite", a=4.65)
    options = {"labeller": in_process("chgnet"), "temperature": (300, 1200), "labels": 200}
    result = learned(folder / "Li2O.tnmlip", seeds[0], given, **options)
    ours = tnmlip.properties(result.model, given, threads=1)
    values = ours.cell[0], *ours.elastic[[0, 0, 3], [0, 1, 3]], ours.migration["Li"], ours.frenkel["Li"]
    headings = ["Labels", "a, Å", "C11, GPa", "C12", "C44", "Li hop, eV", "Li Frenkel pair, eV"]
    print_table(headings, [[len(result.labels), *(f"{each:.4g}" for each in values)]])


def run_of(model, atoms, kelvin, frames, steps):
    (atoms := atoms.copy()).calc = tnmlip.Model(model.potential, model.factors).calculator(threads=1)
    rng, found = np.random.default_rng(0), []
    dynamics = Langevin(atoms, 5 * units.fs, temperature_K=kelvin, friction=0.02, fixcm=False, rng=rng)
    for _ in range(frames):
        dynamics.run(steps)
        found.append(atoms.copy())
    return found


def own(folder, seeds):
    """A model of solid Cu runs a particle of 586 atoms, and is mended from the first half of that run."""
    copper, particle = bulk("Cu"), Octahedron("Cu", 10, 3)

    def measure(seed):
        first = folder / f"solid-{seed}.tnmlip"
        options = {"labeller": "emt", "temperature": (300, 1200), "explore": "solid", "labels": 48}
        before = learned(first, seed, copper, **options).model
        run = run_of(before, particle, 700, 40, 50)
        later, options = [labelled_particle(each) for each in run[20::4]], {"labeller": "emt", "labels": 24}
        models = [before] + [
            learned(
                folder / f"particle-{name}-{seed}.tnmlip", seed, start=start, from_=run[:20], **options
            ).model
            for name, start in (("file", first), ("alone", before))
        ]
        old, *new = (tnmlip.properties(each, copper, threads=1) for each in models)
        moves = [
            max(elastic_miss(each.elastic, old.elastic), 100 * abs(each.volume / old.volume - 1))
            for each in new
        ]
        crystal = bulk("Cu", cubic=True).repeat((4, 6, 8))
        frames, began = tnmlip.read(run_of(before, crystal, 1000, 200, 1)), time.process_time()
        Miner(frames, CUT_ATOMS, 1).doubtful(before, 24, np.random.default_rng(seed), tnmlip.data.Dataset([]))
        seconds = time.process_time() - began
        return [*(1000 * each.evaluate(later).force_rmse for each in models), *moves, seconds]

    found = [kept(folder / f"own-{seed}.json", partial(measure, seed)) for seed in seeds]
    headings = [
        "Before, meV/Å",
        "Mended",
        "Without its labels",
        "Bulk moves, %",
        "Without its labels",
        "Choosing, s",
    ]
    print_table(headings, [columns(found, (1,) * 6)])


def labelled_particle(atoms):
    atoms.center(vacuum=6)
    return labelled(atoms, EMT())


def pretrained(folder, seeds):
    """Si, with SevenNet as the dear labeller."""
    silicon, teacher = bulk("Si", a=5.46, cubic=True), in_process("sevennet")
    stages = [(500, 1), (1300, 1), (4000, 0), (2200, 1)]
    test = own_runs(folder / "Si-sevennet.extxyz", silicon.repeat((2, 2, 1)), lambda: teacher, stages, 80)

    def measure(seed):
        options, nep = {"labeller": teacher, "temperature": (300, 2200)}, folder / "nep89.txt"
        cheap = options | {"labeller": in_process("chgnet"), "labels": 96}
        student = learned(folder / f"Si-student-{seed}.tnmlip", seed, silicon, **cheap).model
        ways = {"fresh24": (24, None), "fresh48": (48, None), "nep24": (24, nep), "student24": (24, student)}
        models = [
            learned(
                folder / f"Si-{name}-{seed}.tnmlip", seed, silicon, labels=labels, start=start, **options
            ).model
            for name, (labels, start) in ways.items()
        ]
        return [1000 * each.evaluate(test).force_rmse for each in models]

    found = [kept(folder / f"pretrained-{seed}.json", partial(measure, seed)) for seed in seeds]
    print_table(
        ["24 labels, meV/Å", "48 labels", "24, from NEP89", "24, from CHGNet's student"],
        [columns(found, (0,) * 4)],
    )


if __name__ == "__main__":
    run_parts(__doc__, defects, oxide, own, pretrained)
