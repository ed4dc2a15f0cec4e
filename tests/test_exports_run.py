"""Exported files in the programs that they are for: LAMMPS's own pair styles, and MLIP's `mlp`."""

import ase.io
import pytest

import tnmlip
from tnmlip.cli import main

SHORT = {"prior": 0.01, "max_iter": 2}


@pytest.mark.parametrize(
    "options",
    [
        {"level": 2},
        {"level": 6},
        {"level": 14, "method": "mf", "rank": 3},
        {"level": 20, "method": "tf", "keep": 0.5},
        {"potential": "ace", "rank": 3},
        {"potential": "ace", "order": 4, "n_max": 1, "folding": "joint", "rank": 3},
    ],
    ids=str,
)
@pytest.mark.may_be_unsafe
def test_lammps_runs_a_fitted_model(lammps_agrees, alloys, options):
    lammps_agrees(tnmlip.fit(alloys[:10], guard="off", **SHORT, **options).model)


@pytest.mark.parametrize(
    ("options", "speedup"), [({"level": 14}, 1.5), ({"potential": "ace", "n_max": 1}, 1.15)], ids=str
)
@pytest.mark.may_be_unsafe
def test_lammps_runs_a_pruned_model(lammps_agrees, alloys, options, speedup):
    """The work on neighbours limits so small an ACE to a speed-up of 1.2, whatever its fit."""
    whole = tnmlip.fit(alloys[:10], guard="off", **SHORT, **options).model
    lammps_agrees(tnmlip.prune(whole, alloys[:10], speedup=speedup, guard="off", **SHORT).model)


@pytest.mark.parametrize(
    ("name", "species"),
    [("AlLi.yace", None), ("BaCuOY.yace", None), ("LiYCl-level18.mtp", "Li,Y,Cl"), ("X-level6.almtp", "W")],
)
def test_lammps_runs_a_published_model_that_we_wrote_again(lammps_agrees, public_data, name, species):
    lammps_agrees(tnmlip.load(public_data / "potentials" / name, species))


def test_mlp_reads_our_potential_and_structures_and_we_read_its_labels(run_program, model, alloys, tmp_path):
    model.export(tmp_path / "exported.mtp")
    ase.io.write(tmp_path / "cells.extxyz", alloys[:5].unlabelled().to_atoms())
    order = ["--species", ",".join(model.species)]
    assert main(["convert", str(tmp_path / "cells.extxyz"), "-o", str(tmp_path / "cells.cfg"), *order]) == 0
    run_program("mlp", "calculate_efs", "exported.mtp", "cells.cfg", "--output_filename=labelled.cfg")
    (written,) = tmp_path.glob("labelled.cfg*")
    theirs = tnmlip.read(written, model.species)
    for frame, ours in zip(theirs, model.predict(tmp_path / "cells.cfg"), strict=True):
        assert frame.energy == pytest.approx(ours.energy, abs=1e-9)
        assert frame.forces == pytest.approx(ours.forces, abs=1e-6)  # mlp prints six decimals
        assert frame.virial == pytest.approx(ours.virial, abs=1e-5)  # and here five
