"""The NEP against calorine, and its files."""

import gzip

import numpy as np
import pytest
from ase.build import bulk

import tnmlip
from tnmlip import InputError
from tnmlip.cli import main
from tnmlip.model.factors import Factors
from tnmlip.testing import check_adapter
from tnmlip_nep import NEP

pytestmark = pytest.mark.filterwarnings("ignore:the data has a .* distance")

SIZES = "n_max 1 1\nbasis_size 3 2\nl_max 3 2 1\nANN 3 0\n"
HEADS = {
    "plain": "nep4 2 Cu Au\ncutoff 5 4 90 50\n",
    "a wall": "nep4_zbl 2 Cu Au\nzbl 1.2 2.4\ncutoff 5 4 90 50\n",
    "a wall by radii": "nep4_zbl 2 Cu Au\nzbl 1.4 2.8 0.9\ncutoff 5 4 90 50\n",
    "a flexible wall": "nep4_zbl 2 Cu Au\nzbl 0 0\ncutoff 5 4 90 50\n",
    "cutoffs by element": "nep4 2 Cu Au\ncutoff 5 4 4.4 3.2 90 50\n",
}


def made_up(kind="plain"):
    """A file's text. It has 12 descriptors."""
    rng = np.random.default_rng(0)
    numbers = [*rng.normal(size=2 * 3 * 14 + 1 + 4 * 14) / 3, *rng.uniform(0.1, 1, 12)]
    for _ in range(3 * ("flexible" in kind)):
        numbers += [rng.uniform(1, 1.5), rng.uniform(2.2, 2.8), *rng.uniform(0.1, 2, 8)]
    return HEADS[kind] + SIZES + "".join(f"{each:15.7e}\n" for each in numbers)


def cells(species):
    """Triclinic, tiny, and very dense."""
    rng = np.random.default_rng(1)
    for lattice, repeats in ((4.2, (3, 2, 2)), (3.7, (1, 1, 2)), (2.2, (2, 2, 2))):
        atoms = bulk("Cu", a=lattice).repeat(repeats)
        atoms.symbols = np.resize(rng.permutation(species), len(atoms))
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.03, (3, 3))), scale_atoms=True)
        atoms.rattle(0.04 * lattice, rng=rng)
        yield atoms


def assert_calorine_agrees(model, path):
    calculators = pytest.importorskip("calorine.calculators")
    for atoms in cells(model.species):
        (fitted,), found = model.predict(atoms), []
        for atoms.calc in (model.calculator(), calculators.CPUNEP(str(path))):
            found.append([atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress()])
        for ours, theirs in (*zip(*found, strict=True), (fitted.forces, found[1][1])):
            assert ours == pytest.approx(theirs, abs=1e-8 * np.abs(theirs).max())


def loaded(folder, text, name="nep.txt"):
    (folder / name).write_text(text)
    return tnmlip.load(folder / name)


def forces(model):
    return model.predict(next(cells(model.species)))[0].forces


def test_it_keeps_the_contract():
    assert check_adapter("nep", max_examples=4)


@pytest.mark.parametrize("kind", HEADS)
def test_calorine_agrees_on_every_form_and_on_its_export(kind, tmp_path):
    model = loaded(tmp_path, made_up(kind))
    assert_calorine_agrees(model, tmp_path / "nep.txt")
    model.save(tmp_path / "model.tnmlip")
    tnmlip.load(tmp_path / "model.tnmlip").export(tmp_path / "again.txt")
    assert_calorine_agrees(model, tmp_path / "again.txt")


@pytest.mark.parametrize("name", ["PbTe", "BaTiO3", "Si-5body", "UNEP-v1"])
def test_calorine_agrees_on_published_models(public_data, name):
    assert_calorine_agrees(tnmlip.load(path := public_data / f"nep/{name}.txt"), path)


def test_version_3_is_version_4_with_one_network_for_all(tmp_path):
    lines = made_up().splitlines(keepends=True)
    head, network, rest = "".join(lines[:6]), "".join(lines[6:48]), "".join(lines[90:])
    old = loaded(tmp_path, head.replace("nep4", "nep3") + network + rest, "old.txt")
    assert forces(old) == pytest.approx(forces(loaded(tmp_path, head + 2 * network + rest)), abs=1e-12)
    old.export(tmp_path / "new.txt")
    assert np.loadtxt(tmp_path / "new.txt", skiprows=6) == pytest.approx(
        np.loadtxt(tmp_path / "nep.txt", skiprows=6)
    )


@pytest.mark.may_be_unsafe
def test_a_fit_is_exported_with_its_elements_energies_also_when_pruned_or_of_low_rank(alloys, tmp_path):
    data, options = alloys[:12], {"prior": 0.01, "guard": "off", "max_iter": 3}
    result = tnmlip.fit(data, potential="nep", n_max=(1, 1), neuron=8, **options)
    assert result.history[-1] < 0.8 * result.history[0]
    pruned = tnmlip.prune(result.model, data, speedup=1.1, **options).model
    small = tnmlip.compress(result.model, data, rank=2, **options).model
    assert pruned.arrays["hidden"].size < result.model.arrays["hidden"].size
    assert set(small.ranks) == {"radial", "angular", "hidden"}
    for model in (result.model, pruned, small):
        model.export(tmp_path / "nep.txt")
        assert_calorine_agrees(model, tmp_path / "nep.txt")


@pytest.mark.parametrize("kind", ["a flexible wall", "cutoffs by element"])
@pytest.mark.parametrize("species", ["Au", "Au,Cu"])
def test_export_cuts_a_model_down_and_prints_gpumds_line(kind, species, tmp_path, capsys):
    whole, path = loaded(tmp_path, made_up(kind)), tmp_path / "cut.txt"
    assert main(["export", str(tmp_path / "nep.txt"), "--species", species, "-o", str(path)]) == 0
    assert "In GPUMD's input:\n    potential cut.txt" in capsys.readouterr().out
    cut, atoms = tnmlip.load(path), next(cells(species.split(",")))
    assert ",".join(cut.species) == species
    assert cut.predict(atoms)[0].energy == pytest.approx(whole.predict(atoms)[0].energy, rel=1e-12)
    with pytest.raises(InputError, match="has no W, only Cu, Au"):
        whole.export(path, species="W")


def test_a_file_is_known_by_its_content_and_other_text_is_not(tmp_path, alloys, capsys):
    expected = forces(loaded(tmp_path, made_up()))
    (tmp_path / "model.mtp").write_bytes(gzip.compress(made_up().replace("\n", "\r\n").encode("utf-16")))
    assert np.array_equal(forces(tnmlip.load(tmp_path / "model.mtp")), expected)
    tnmlip.write(tmp_path / "frames.extxyz", alloys[:2])
    (tmp_path / "frames.extxyz").rename(tmp_path / "frames.txt")
    for name, is_model in (("nep.txt", True), ("frames.txt", False)):
        assert main(["inspect", str(tmp_path / name), "--json"]) == 0
        assert ('"potential": "nep"' in capsys.readouterr().out) == is_model


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nep4", "nep4_charge1", "line 1: nep4_charge1 is a model of charges"),
        ("nep4", "nep4_dipole", "line 1: .* dipoles"),
        ("nep4", "nep4_polarizability", "line 1: .* polarisability"),
        ("nep4", "nep5", "line 1: .* only nep3 and nep4"),
        ("2 Cu Au", "3 Cu Au", "line 1: expected the number of elements"),
        ("2 Cu Au", "2 Cu Cu", "line 1: .* distinct"),
        ("cutoff 5 4", "cutoff 4 5", "line 2: .* cannot be longer"),
        ("cutoff 5 4", "cutoff 5e9 4", "line 2: cutoff is"),
        ("90 50", "90 50 2.5 2 0.65", "line 2: its cutoffs follow the covalent radii"),
        ("n_max 1 1", "n_max 1 1.5", "line 3: .* whole numbers"),
        ("n_max 1 1", "n_max 1 0", r"line \d+: the head calls for 10\d parameters, but there are more"),
        ("basis_size", "basis", "line 4: expected `basis_size`"),
        ("3 2 1", "3 2 1 1", "line 5: it has the terms q112"),
        ("ANN 3 0", "ANN 3 3", "line 6: .* second hidden layer"),
        ("ANN 3 0", "ANN 4000000000 0", "line 6: neuron is"),
        ("ANN 3 0", "ANN 200 0", "line 159: the file ends before parameter 154"),
        ("ANN 3 0\n", "ANN 3 0\nnan\n", "line 7: expected one finite number"),
        ("ANN 3 0\n", "ANN 3 0\n1e999\n", "line 7: expected one finite number"),
    ],
)
def test_what_cannot_be_run_is_refused_by_its_line(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, made_up().replace(old, new))


def test_a_file_that_is_cut_anywhere_is_refused():
    content = made_up("a wall").encode()
    for end in [*range(20, 130), *range(len(content) - 40, len(content) - 1)]:
        with pytest.raises(InputError, match=r"cut, line \d+"):
            NEP.read(content[:end], "cut", None)


def test_a_simulation_that_skips_far_pairs_keeps_a_core(tmp_path):
    model = loaded(tmp_path, made_up())
    cored = model.potential.with_core(np.full((2, 2), 2.5))
    model, (_, _, atoms) = tnmlip.Model(cored, Factors.dense(cored, model.arrays)), cells(model.species)
    assert model.calculator().get_forces(atoms) == pytest.approx(model.predict(atoms)[0].forces, rel=1e-9)
