"""The NEP against calorine, and its files."""

import gzip

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.data import chemical_symbols

import tnmlip
from tnmlip import InputError, TnmlipWarning
from tnmlip.adapter import Settings
from tnmlip.cli import main
from tnmlip.model.factors import Factors
from tnmlip.testing import check_adapter
from tnmlip_nep import NEP
from tnmlip_nep.form import Form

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


@pytest.mark.filterwarnings("ignore:the model is far outside its data")
def test_a_fit_is_exported_with_its_elements_energies_also_when_pruned_or_of_low_rank(alloys, tmp_path):
    data, options = alloys[:12], {"prior": 0.01, "guard": "off", "max_iter": 3}
    result = tnmlip.fit(data, potential="nep", n_max=(1, 1), neuron=8, untested=True, **options)
    assert result.history[-1] < 0.8 * result.history[0]
    pruned = tnmlip.prune(result.model, data, speedup=1.1, untested=True, **options).model
    small = tnmlip.compress(result.model, data, rank=2, untested=True, **options).model
    assert pruned.arrays["hidden"].size < result.model.arrays["hidden"].size
    assert set(small.ranks) == {"radial", "angular", "hidden"}
    for model in (result.model, pruned, small):
        model.export(tmp_path / "nep.txt")
        assert_calorine_agrees(model, tmp_path / "nep.txt")


def test_the_default_wall_leaves_the_data_alone_and_keeps_atoms_apart(alloys):
    options = {"potential": "nep", "prior": 0.01, "guard": "off", "max_iter": 0, "untested": True}
    walled, bare = (tnmlip.fit(alloys[:12], **options, **each).model for each in ({}, {"zbl": 0}))
    bare = tnmlip.Model(bare.potential, Factors.dense(bare.potential, walled.arrays))

    def gains(frames):
        return [
            ours.energy - its.energy
            for ours, its in zip(walled.predict(frames), bare.predict(frames), strict=True)
        ]

    assert gains(alloys[:12]) == pytest.approx([0] * 12, abs=1e-9)
    assert gains([Atoms("Cu2", [(0, 0, 0), (0.7, 0, 0)])])[0] > 100


@pytest.mark.parametrize(("frames", "neurons"), [(10, 5), (60, 6), (200, 21), (400, 30)])
def test_an_element_gets_a_neuron_for_every_500_of_its_atoms(frames, neurons):
    cell = bulk("Cu", cubic=True).repeat(3)
    cell.symbols[::2] = "Au"
    defaults = {option.name: option.default for option in NEP.options}
    assert NEP.create(tnmlip.read([cell] * frames), 5.0, **defaults).form.neuron == neurons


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


@pytest.mark.parametrize("name", ["my nep.txt", "#1.txt"])
def test_gpumds_line_never_has_a_name_that_it_cannot_read(name, tmp_path):
    note, line = loaded(tmp_path, made_up()).potential.lammps_lines(name)
    assert note.startswith("# ")
    assert note.endswith(f"rename the file to {line.removeprefix('potential ')}")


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
        ("nep4", "nep4_vdw", "line 1: .* dispersion"),
        ("nep4", "nep6", "line 1: .* only nep3, nep4 and nep5"),
        ("2 Cu Au", "3 Cu Au", "line 1: expected the number of elements"),
        ("2 Cu Au", "2 Cu Cu", "line 1: .* distinct"),
        ("cutoff 5 4", "cutoff 4 5", "line 2: .* cannot be longer"),
        ("cutoff 5 4", "cutoff 5e9 4", "line 2: cutoff is"),
        ("90 50", "90", "line 2: expected a radial and an angular cutoff"),
        ("90 50", "90 50 2 2.5 0.65", "line 2: by_radii .* cannot be longer"),
        ("4 2 Cu Au\n", "4_zbl 2 Cu Au\nzbl 2 4.5\n", "line 2: .* reaches 4.5 Å, but GPUMD cuts it off"),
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


SMALL = {
    "cutoff": (5.0, 4.0),
    "neighbours": (90, 50),
    "n_max": (1, 1),
    "basis_size": (2, 2),
    "l_max": (2, 0, 0),
}


def random_model(species=("Cu", "Au"), constants=None, wall=None, **sizes):
    form = Form(**SMALL | {"neuron": 2} | sizes)
    potential = NEP(tuple(species), form, np.full(form.descriptor_count, 0.1), wall=wall)
    arrays = potential.unflatten(np.random.default_rng(0).normal(size=potential.parameter_count) / 4)
    arrays |= {} if constants is None else {"species": np.array(constants)}
    return tnmlip.Model(potential, Factors.dense(potential, arrays))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"n_max": (13, 8), "l_max": (8, 2, 1)}, "104 descriptors, .* at most 103"),
        ({"n_max": (0, 12), "l_max": (7, 0, 0)}, "91 angular descriptors, .* at most 90"),
        ({"n_max": (1, 17)}, "17 as its angular n_max, .* at most 16"),
        ({"basis_size": (17, 2)}, "17 as its basis_size"),
        ({"basis_size": (2, 17)}, "17 as its basis_size"),
        ({"neuron": 120}, "120 neurons, .* at most 119"),
    ],
)
def test_a_size_past_their_arrays_is_refused_before_the_fit_and_at_export(sizes, message, alloys, tmp_path):
    with pytest.raises(InputError, match=message):
        tnmlip.fit(alloys[:3], potential="nep", untested=True, **sizes)
    random_model(**sizes).save(tmp_path / "stored.tnmlip")
    with pytest.raises(InputError, match=f"{message}.* as .so"):
        tnmlip.load(tmp_path / "stored.tnmlip").export(tmp_path / "nep.txt")
    assert not (tmp_path / "nep.txt").exists()


@pytest.mark.parametrize(
    "sizes",
    [{"n_max": (12, 14), "l_max": (4, 2, 1)}, {"n_max": (1, 16), "basis_size": (16, 16), "neuron": 119}],
    ids=str,
)
def test_calorine_agrees_at_the_limits(sizes, tmp_path):
    (model := random_model(**sizes)).export(tmp_path / "nep.txt")
    assert_calorine_agrees(model, tmp_path / "nep.txt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": (1001, 50)}, "1001 neighbours"),
        ({"species": chemical_symbols[1:96]}, "95 elements"),
        ({"species": ["O", "Am"], "zbl": (1.0, 2.0)}, "95 as an atomic number"),
        (
            {
                "species": chemical_symbols[1:12],
                "zbl": (0.0, 0.0),
                "wall": np.tile(np.arange(1.0, 11), (11, 11, 1)),
            },
            "11 elements with walls of their own",
        ),
        ({"zbl": (2.0, 4.5)}, "Cu-Cu reaches 4.5 Å, .* angular cutoff of 4 Å"),
        ({"zbl": (1.0, 3.5), "cutoff": (5.0, 4.0, 5.0, 3.2)}, "Au-Au reaches 3.5 Å, .* 3.2 Å"),
        ({"by_radii": (2.5, 2.0)}, "follow the covalent radii"),
    ],
)
def test_whatever_else_they_would_get_wrong_is_refused(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        random_model(**options).export(tmp_path / "nep.txt")


def test_the_angular_cutoff_grows_to_hold_a_wide_wall_unless_it_is_given(alloys, tmp_path):
    options = {
        "potential": "nep",
        "prior": "off",
        "guard": "off",
        "max_iter": 0,
        **NEP.check_options,
        "zbl": 4.6,
    }
    (model := tnmlip.fit(alloys[:4], untested=True, **options).model).export(tmp_path / "nep.txt")
    assert_calorine_agrees(model, tmp_path / "nep.txt")
    for narrow in ({"angular_cutoff": 4.0}, {"cutoff": 4.5}):
        with pytest.raises(InputError, match=r"reaches 4\.6 Å, .* lower --zbl"):
            tnmlip.fit(alloys[:4], untested=True, **options, **narrow)


def test_gpumd_is_asked_for_no_more_neighbours_than_it_grants(tmp_path):
    random_model(neighbours=(900, 50)).export(tmp_path / "nep.txt")
    assert "cutoff 5 4 819 50\n" in (tmp_path / "nep.txt").read_text()


def test_all_electron_energies_are_left_out_so_that_single_precision_keeps_the_rest(tmp_path):
    model, path = random_model(constants=[-45_012.3456, -518_345.6789]), tmp_path / "nep.txt"
    with pytest.warns(TnmlipWarning, match="Cu -45012, Au -518346 eV"):
        model.export(path)
    lines = path.read_text().splitlines()
    rounded = loaded(
        tmp_path, "\n".join([*lines[:6], *(f"{np.float32(each):.17g}" for each in lines[6:]), ""])
    )
    atoms = next(cells(model.species))
    (ours,), (theirs,) = model.predict(atoms), rounded.predict(atoms)
    left_out = np.where(atoms.numbers == 29, -45_012, -518_346).sum()
    assert theirs.energy + left_out == pytest.approx(ours.energy, abs=1e-6 * len(atoms))
    assert theirs.forces == pytest.approx(ours.forces, abs=1e-6)


def test_a_file_without_numbers_of_neighbours_is_exported_with_enough(tmp_path):
    expected, model = (loaded(tmp_path, made_up().replace(" 90 50", end)) for end in (" 90 50", ""))
    assert np.array_equal(forces(model), forces(expected))
    model.export(tmp_path / "again.txt")
    room = np.loadtxt(tmp_path / "again.txt", skiprows=1, max_rows=1, usecols=(3, 4))
    assert (room >= [86, 46]).all()  # diamond's, within 5 and 4 Å


def test_version_5_has_a_constant_for_each_element(tmp_path):
    lines, atoms = made_up().splitlines(keepends=True), next(cells(["Cu", "Au"]))
    text = "".join([*lines[:48], "0.25\n", *lines[48:90], "-1.5\n", *lines[90:]]).replace("nep4", "nep5")
    plain, model = loaded(tmp_path, made_up()), loaded(tmp_path, text)
    added = np.where(atoms.numbers == 29, -0.25, 1.5).sum()
    assert model.predict(atoms)[0].energy == pytest.approx(plain.predict(atoms)[0].energy + added, abs=1e-10)
    model.export(tmp_path / "again.txt")
    assert_calorine_agrees(model, tmp_path / "again.txt")


RADII = {"Cu": 1.34667, "Au": 1.50667}  # the format's


@pytest.mark.parametrize("pair", ["CuCu", "CuAu", "AuAu"])
def test_older_files_let_the_wall_or_the_cutoffs_follow_the_radii(pair, tmp_path):
    """For a dimer, that is a file which names this pair's lengths. The wall is at full strength from half its reach."""
    text, length = made_up("a wall"), RADII[pair[:2]] + RADII[pair[2:]]
    outer = min(2.4, 0.82 * length)
    for factors, same in {
        "-1 -1 -1": text,
        "-1 -1 0.82": text.replace("1.2 2.4", f"{outer / 2} {outer}"),
        "1.7 1.2 -1": text.replace("cutoff 5 4", f"cutoff {min(5, 1.7 * length)} {1.2 * length}"),
    }.items():
        loaded(tmp_path, text.replace("90 50", f"90 50 {factors}")).save(tmp_path / "old.tnmlip")
        dimers = [Atoms(pair, [[0, 0, 0], [r, 0, 0]]) for r in (1.0, 1.6, 2.3, 3.0, 4.7)]
        old, new = tnmlip.load(tmp_path / "old.tnmlip"), loaded(tmp_path, same)
        for ours, theirs in zip(old.predict(dimers), new.predict(dimers), strict=True):
            assert ours.energy == pytest.approx(theirs.energy, rel=1e-9)


def test_the_older_wall_by_radii_is_exported_as_a_flexible_one(tmp_path):
    model = loaded(tmp_path, made_up("a wall").replace("90 50", "90 50 -1 -1 0.82"))
    model.export(tmp_path / "again.txt")
    assert_calorine_agrees(model, tmp_path / "again.txt")


def test_the_flexible_wall_of_eight_numbers_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"8 numbers for each pair, .* GPUMD 3\.7"):
        loaded(tmp_path, "".join(made_up("a flexible wall").splitlines(keepends=True)[:-6]))


def test_settings_that_were_stored_without_by_radii_open():
    potential = random_model().potential
    values, tables = potential.settings().values, potential.settings().tables
    stored = Settings({name: each for name, each in values.items() if name != "by_radii"}, tables)
    assert NEP.from_settings(potential.species, stored).form == potential.form
