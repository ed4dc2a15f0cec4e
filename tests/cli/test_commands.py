import json
import shlex
import subprocess
import sys

import pytest

import tnmlip
from tnmlip.cli import COMMANDS, command_parser, main
from tnmlip.cli.examples import EXAMPLES

QUICK = "--level 8 --min-dist 1.5 --prior 0.01 --max-iter 3"


@pytest.fixture
def tnmlip_(alloys, model, tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with train.cfg, valid.extxyz and model.tnmlip."""
    monkeypatch.chdir(tmp_path)
    tnmlip.write("train.cfg", alloys[:20])
    tnmlip.write("valid.extxyz", alloys[20:])
    model.save("model.tnmlip")

    def run(line, status=0):
        found = main(line.split())
        output = capsys.readouterr()
        assert found == status, output.err
        return json.loads(output.out) if "--json" in line else output.err if status else output.out

    return run


def test_fit_export_and_evaluate_agree(tnmlip_):
    fit = tnmlip_(
        f"fit train.cfg --valid valid.extxyz --species Au,Cu,Ni -o a.tnmlip --rank 2,3,2 {QUICK} --json"
    )
    assert fit["parameters"] == {"radial_dense": 144, "radial_stored": 52, "radial_free": 35, "total": 64}
    assert "1 = Au, 2 = Cu, 3 = Ni" in tnmlip_("export a.tnmlip -o a.mtp")
    for model in ("a.tnmlip", "a.mtp --species Au,Cu,Ni"):
        errors = tnmlip_(f"evaluate {model} valid.extxyz --json")
        assert {key: errors[key] for key in fit["valid"]} == pytest.approx(fit["valid"], rel=1e-9)


def test_a_fit_prints_its_errors_counts_and_why_it_stopped(tnmlip_, tmp_path):
    output = tnmlip_(f"fit train.cfg --valid valid.extxyz -o a.tnmlip --ensemble 2 {QUICK}")
    assert all(
        text in output for text in ("valid, mean ± 1σ", "144 stored of 144", "iteration limit was reached")
    )
    assert sorted(path.name for path in tmp_path.glob("a*")) == ["a-1.tnmlip", "a-2.tnmlip", "a.tnmlip"]


def test_compress_takes_bare_structures(tnmlip_):
    tnmlip_("convert train.cfg -o bare.extxyz.gz --no-labels")
    result = tnmlip_(
        "compress model.tnmlip bare.extxyz.gz -o a.tnmlip --keep 0.4 --valid valid.extxyz --max-iter 2 --json"
    )
    assert result["parameters"]["radial_stored"] <= 0.4 * 144
    assert result["before"]["valid"]["loss"] == tnmlip_("evaluate model.tnmlip valid.extxyz --json")["loss"]
    assert tnmlip_("evaluate a.tnmlip bare.extxyz.gz --json")["force_rmse"] is None


def test_fine_tuning_and_other_potentials_have_their_flags(tnmlip_):
    assert tnmlip_("fit train.cfg --start model.tnmlip -o a.tnmlip --max-iter 1 --json")["ranks"] == {
        "radial": [3]
    }
    result = tnmlip_("fit train.cfg --potential etn --rank 2/2/1 -o b.tnmlip --prior off --max-iter 0 --json")
    assert list(result["ranks"].values()) == [[2], [2], [1], [1], [1]]


def test_inspect_describes_models_and_data(tnmlip_):
    assert "mf 3" in tnmlip_("inspect model.tnmlip")
    assert "Ni-Au" in tnmlip_("inspect train.cfg")
    assert len(tnmlip_("inspect train.cfg train.cfg --json")["duplicates"]) == 20


def test_ranks_prints_a_table_and_draws(tnmlip_, tmp_path):
    assert "singular values" in tnmlip_(f"ranks train.cfg --methods mf -o ranks.svg {QUICK}")
    assert b"<svg" in (tmp_path / "ranks.svg").read_bytes()


def test_check_gives_a_verdict(tnmlip_):
    assert tnmlip_("check mtp --level 6 --max-examples 2 --json")["passed"] is True


def test_the_demo_says_where_its_labels_come_from_and_exports(tnmlip_):
    demo = tnmlip_("demo --json")
    assert "EMT" in demo["labels"]
    assert demo["half"]["parameters"]["radial_stored"] <= demo["dense"]["parameters"]["radial_stored"] / 2
    assert demo["half"]["valid"]["force_rmse"] < 0.03
    exported = tnmlip_("evaluate tnmlip-demo/half.mtp tnmlip-demo/valid.extxyz --json")
    assert exported["loss"] == pytest.approx(demo["half"]["valid"]["loss"], rel=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.cfg -o a.tnmlip", "absent.cfg: no such file"),
        ("fit train.cfg -o model.tnmlip", "--force"),
        ("fit train.cfg -o nowhere/a.tnmlip", "folder does not exist"),
        ("fit train.cfg -o train.cfg --force", "is also an input"),
        ("fit train.cfg -o a.mtp", "tnmlip export"),
        ("fit train.cfg -o a.tnmlip --species Ni,Cu,Xx", "Xx"),
        ("fit train.cfg -o a.tnmlip --rank 99", "largest attainable"),
        ("fit train.cfg -o a.tnmlip --potential gap", "installed ones are ace, etn, mtp"),
        ("fit train.cfg -o a.tnmlip --prior strong", "auto, off or a strength"),
        ("evaluate train.cfg model.tnmlip", "not a model file"),
        ("fit model.tnmlip train.cfg -o a.tnmlip", "is a model, not data"),
        ("fit train.cfg -o a.tnmlip --valid 10", "between 0 and 1"),
        ("fit train.cfg -o a.tnmlip --valid 0.1 --valid valid.extxyz", "not both"),
        ("evaluate model.tnmlip valid.extxyz -o valid.extxyz --force", "is also an input"),
        ("export model.tnmlip -o a.yace", "ends in .mtp"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing_behind(tnmlip_, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in tnmlip_(line, status=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failed_fit_exits_with_1_and_keeps_the_old_file(tnmlip_, tmp_path):
    before = (tmp_path / "model.tnmlip").read_bytes()
    assert "not finite" in tnmlip_(
        f"fit train.cfg -o model.tnmlip --force --energy-weight 1e308 {QUICK}", status=1
    )
    assert (tmp_path / "model.tnmlip").read_bytes() == before


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match=r"^0$"):
        main([command, "--help"])
    assert f"usage: tnmlip {command}" in capsys.readouterr().out


def test_the_top_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "tnmlip", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compress" in result.stdout
    assert "numpy" not in result.stderr


def test_prune_shows_its_front(tnmlip_):
    line = "prune model.tnmlip train.cfg --valid valid.extxyz --speedup 1.1 --max-iter 1 -o small.tnmlip"
    result = tnmlip_(f"{line} --json")
    assert result["front"][-1]["cost"] < 1 / 1.1
    assert result["parameters"]["total"] == tnmlip.load("small.tnmlip").counts.total
    assert result["valid"]["loss"] == pytest.approx(
        tnmlip_("evaluate small.tnmlip valid.extxyz --json")["loss"]
    )
    assert "as measured" in tnmlip_(f"{line} --force")


def test_grade_select_and_report(tnmlip_):
    assert tnmlip_("grade model.tnmlip train.cfg --train train.cfg --json")["max_grade"] <= 1.01
    assert "valid.extxyz, frame" in tnmlip_("grade model.tnmlip valid.extxyz --train train.cfg")
    chosen = tnmlip_("select model.tnmlip valid.extxyz --train train.cfg --count 3 -o next.extxyz --json")
    expected = [frame.energy for frame in tnmlip.read("valid.extxyz")[chosen["indices"]]]
    assert [frame.energy for frame in tnmlip.read("next.extxyz")] == expected
    assert len(expected) == 3
    assert "nothing was written" in tnmlip_("select model.tnmlip train.cfg --train train.cfg -o none.cfg")
    assert "no format" in tnmlip_("select model.tnmlip valid.extxyz -o next.txt", 2)
    assert "wrote" in tnmlip_("report model.tnmlip valid.extxyz -o page.html")
    assert "--force" in tnmlip_("report model.tnmlip valid.extxyz -o page.html", 2)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_examples_in_the_help_parse(command):
    for line in EXAMPLES[command].values():
        name, *words = shlex.split(line)
        assert name == command
        assert command_parser(name, words).parse_words(words).quiet is False


@pytest.mark.parametrize(
    ("line", "correction"),
    [
        ("fit a.cfg -o a.tnmlip --levle 8", "did you mean --level?"),
        ("fit a.cfg -o a.tnmlip --max_iter=8", "did you mean --max-iter?"),
        ("fit a.cfg -o a.tnmlip -keep 0.5", "did you mean --keep?"),
        ("fit a.cfg -o a.tnmlip --species Mo Nb", "--species Mo,Nb"),
        ("fit --species Mo, Nb,Ta a.cfg -o a.tnmlip", "--species Mo,Nb,Ta"),
        ("evalute a b", "did you mean evaluate?"),
        ("a.cfg inspect", "tnmlip inspect a.cfg"),
        ("convert a.cfg b.xyz", "tnmlip convert DATA... -o FILE"),
    ],
)
def test_a_slip_gets_one_line(line, correction, capsys):
    with pytest.raises(SystemExit, match=r"^2$"):
        main(line.split())
    (message,) = capsys.readouterr().err.splitlines()
    assert correction in message


def test_a_share_is_held_out_alike_by_every_command_and_by_python(tnmlip_):
    fit = tnmlip_(f"fit train.cfg --valid 0.25 --guard off -o a.tnmlip {QUICK} --json")
    assert tnmlip.load("a.tnmlip").record["frames"] == 15
    assert fit["deviations"]["valid"]["force_mae"] < fit["valid"]["force_rmse"]
    half = tnmlip_(
        "compress a.tnmlip train.cfg --valid 0.25 -o b.tnmlip --rank 2 --prior off --max-iter 1 --json"
    )
    own = tnmlip.compress("a.tnmlip", "train.cfg", valid=0.25, rank=2, prior="off", max_iter=0)
    assert half["before"]["valid"] == pytest.approx(fit["valid"])
    assert own.before["valid"].loss == pytest.approx(fit["valid"]["loss"])


def test_evaluate_writes_the_predictions_behind_its_errors(tnmlip_):
    errors = tnmlip_("evaluate model.tnmlip valid.extxyz -o own.extxyz --json")
    pairs = list(zip(tnmlip.read("own.extxyz"), tnmlip.read("valid.extxyz"), strict=True))
    for name, misses in {
        "energy": [abs(own.energy - frame.energy) / len(frame) for own, frame in pairs],
        "force": [miss for own, frame in pairs for miss in abs(own.forces - frame.forces).flat],
        "stress": [miss / own.volume for own, frame in pairs for miss in abs(own.virial - frame.virial).flat],
    }.items():
        assert (errors[f"{name}_mae"], errors[f"{name}_max"]) == pytest.approx(
            (sum(misses) / len(misses), max(misses))
        )
    assert all(word in tnmlip_("evaluate model.tnmlip valid.extxyz") for word in ("RMSE", "MAE", "largest"))


def test_a_stress_unit_may_begin_with_a_minus(tnmlip_):
    tnmlip_("convert valid.extxyz --stress-unit -eV/A^3 --stress-key stress -o flipped.extxyz")
    assert tnmlip.read("flipped.extxyz")[0].virial == pytest.approx(-tnmlip.read("valid.extxyz")[0].virial)


def test_inspect_describes_a_model_that_names_no_elements(tnmlip_, tmp_path):
    tnmlip_("export model.tnmlip -o a.mtp")
    lines = (tmp_path / "a.mtp").read_text().splitlines(keepends=True)
    (tmp_path / "a.mtp").write_text("".join(line for line in lines if "Cu" not in line))
    assert tnmlip_("inspect a.mtp --json")["species"] == ["0", "1", "2"]
