"""Exported files in the programs that they are for: LAMMPS's own pair styles, and MLIP's `mlp`."""

import json
import re
import shutil

import ase.io
import numpy as np
import pytest
from ase import Atoms

import tnmlip
from tnmlip.cli import main
from tnmlip.model.factors import Factors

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
@pytest.mark.filterwarnings("ignore:the model is far outside its data")
def test_lammps_runs_a_fitted_model(lammps_agrees, alloys, options):
    lammps_agrees(tnmlip.fit(alloys[:10], guard="off", untested=True, **SHORT, **options).model)


@pytest.mark.parametrize(
    ("options", "speedup"), [({"level": 14}, 1.5), ({"potential": "ace", "n_max": 1}, 1.15)], ids=str
)
def test_lammps_runs_a_pruned_model(lammps_agrees, alloys, options, speedup):
    """The work on neighbours limits so small an ACE to a speed-up of 1.2, whatever its fit."""
    whole = tnmlip.fit(alloys[:10], guard="off", untested=True, **SHORT, **options).model
    lammps_agrees(
        tnmlip.prune(whole, alloys[:10], speedup=speedup, guard="off", untested=True, **SHORT).model
    )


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


@pytest.fixture(scope="module")
def ace(alloys):
    kind = tnmlip.adapter.find_adapter("ace")
    made = kind.create(
        alloys[:4], 4.5, **{each.name: each.default for each in kind.options} | kind.check_options
    )
    values = np.random.default_rng(0).normal(size=made.parameter_count) / 10
    return tnmlip.Model(made, Factors.dense(made, made.unflatten(values)))


def printed_lines(model, name, folder, capsys):
    model.save(folder / "model.tnmlip")
    assert main(["export", str(folder / "model.tnmlip"), "-o", str(folder / name), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["lammps"]


def dimer_energy(run_program, folder, lines):
    """Of the model's first two elements."""
    system = ["units metal", "region box block -9 9 -9 9 -9 9", "create_box 3 box", "mass * 1"]
    system += ["create_atoms 1 single 0 0 0", "create_atoms 2 single 0 0 2.4"]
    (folder / "input").write_text("\n".join([*system, *lines, "run 0", 'print "$(pe)" file energy', ""]))
    run_program("lmp", "-in", "input")
    return float((folder / "energy").read_text())


@pytest.mark.parametrize("stem", ["my model #2 $x", "it's", 'a "b"', "Köln"])
def test_lammps_finds_a_file_of_any_name_by_the_printed_lines(
    model, ace, run_program, tmp_path, capsys, stem
):
    for each, suffix in ((model, ".mtp"), (ace, ".yace")):
        lines = printed_lines(each, stem + suffix, tmp_path, capsys)
        if not stem.isascii():
            shutil.copy(tmp_path / (stem + suffix), tmp_path / lines[0].partition("copy the file to ")[2])
        (expected,) = each.predict(Atoms("NiCu", [[0, 0, 0], [0, 0, 2.4]]))
        assert dimer_energy(run_program, tmp_path, lines) == pytest.approx(expected.energy, rel=1e-8)


def test_pace_gets_the_evaluator_that_graphics_cards_need_only_under_kokkos(
    ace, run_program, tmp_path, capsys
):
    lines = printed_lines(ace, "a.yace", tmp_path, capsys)
    (expected,) = ace.predict(Atoms("NiCu", [[0, 0, 0], [0, 0, 2.4]]))
    for answer, evaluator in (("is_active(package,kokkos)", "Recursive"), ("1", "Product")):
        own = [line.replace("is_active(package,kokkos)", answer) for line in lines]
        assert dimer_energy(run_program, tmp_path, own) == pytest.approx(expected.energy, rel=1e-8)
        assert f"{evaluator} evaluator is used" in (tmp_path / "log.lammps").read_text()


@pytest.mark.parametrize("species", ["Ni,Cu", "Au,Cu,Ni"])
def test_species_that_an_export_cannot_follow_are_refused(model, tmp_path, capsys, species):
    model.save(tmp_path / "model.tnmlip")
    words = ["export", str(tmp_path / "model.tnmlip"), "-o", str(tmp_path / "a.mtp"), "--species"]
    assert main([*words, species]) != 0
    assert "has Ni,Cu,Au, and its elements cannot be cut down" in capsys.readouterr().err
    assert not (tmp_path / "a.mtp").exists()
    assert main([*words, "Ni,Cu,Au"]) == 0


def test_species_may_still_name_the_types_of_the_training_data(model, alloys, tmp_path):
    model.save(tmp_path / "model.tnmlip")
    tnmlip.write(train := tmp_path / "train.cfg", tnmlip.read(alloys[:10], "Au,Cu,Ni"))
    train.write_text(re.sub(".*tnmlip_species.*\n", "", train.read_text()))  # as MLIP writes it
    words = [
        "export",
        str(tmp_path / "model.tnmlip"),
        "-o",
        str(tmp_path / "a.almtp"),
        "--species",
        "Au,Cu,Ni",
    ]
    assert main([*words, "--grades", str(train)]) == 0
    assert tnmlip.load(tmp_path / "a.almtp").species == model.species
