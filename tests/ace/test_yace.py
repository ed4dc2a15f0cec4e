"""Sound `.yace` files give PACE's energies, also after we have written them."""

import codecs
import json

import numpy as np
import pytest
import yaml
from ase import Atoms

import tnmlip
from tnmlip import InputError
from tnmlip.adapter import Settings
from tnmlip.data.zbl import zbl_constants, zbl_force
from tnmlip_ace import ACE


def rewritten(potential, arrays):
    return ACE.read(potential.export(arrays).encode(), "again.yace", None)


def restored(potential, arrays):
    settings = potential.settings()
    values = json.loads(json.dumps(settings.values))
    return ACE.from_settings(potential.species, Settings(values, settings.tables)), arrays


@pytest.fixture
def agrees(cluster, predict):
    """Assert that a file's energy, and its force along a random direction, are the plain evaluator's."""

    def check(yace, atoms=cluster):
        direction = np.random.default_rng(1).normal(size=(len(atoms), 3))
        moved = [Atoms(atoms.symbols, atoms.positions + step * direction) for step in (1e-6, -1e-6)]
        energy, slope = yace.energy(atoms), (yace.energy(moved[0]) - yace.energy(moved[1])) / 2e-6
        model = yace.read()
        for each in model, rewritten(*model), restored(*model):
            prediction = predict(each, atoms)
            assert prediction.energies[0] == pytest.approx(energy, rel=1e-9)
            assert -np.vdot(prediction.forces, direction) == pytest.approx(slope, rel=1e-6)

    return check


@pytest.mark.parametrize(("name", "most_terms"), [("AlLi", 5900), ("BaCuOY", 2554)])
def test_published_files_reproduce_their_references(public_data, name, most_terms):
    path = public_data / "potentials" / f"{name}.yace"
    frames = list(tnmlip.read(path.with_suffix(".extxyz")))
    model = ACE.read(path.read_bytes(), path.name, None)
    for potential, arrays in model, rewritten(*model):
        prediction = potential.predict(arrays, potential.prepare(frames))
        assert prediction.energies == pytest.approx([frame.energy for frame in frames], abs=1e-9, rel=0)
        assert prediction.forces == pytest.approx(np.vstack([f.forces for f in frames]), abs=1e-7, rel=0)
        for frame, virial in zip(frames[:2], prediction.virials, strict=False):
            assert virial == pytest.approx(frame.virial[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]], abs=1e-7)

    count = len(potential.species)
    assert sum(block.radial for block in potential.blocks.values()) == count * (count + 1) // 2
    assert max(len(program.terms) for program in potential.description.polynomials) <= most_terms


@pytest.mark.parametrize("basis", ["ChebExpCos", "ChebPow", "ChebLinear", "SBessel"])
def test_every_radial_basis(make_yace, agrees, basis):
    agrees(make_yace(basis))


@pytest.mark.parametrize(("npoti", "bend"), [("FinnisSinclair", 2e-6), ("FinnisSinclairShiftedScaled", 0.1)])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("near_zero", [False, True])
def test_every_embedding_far_from_zero_and_where_it_turns_linear(
    make_yace, agrees, npoti, bend, sign, near_zero
):
    size = sign * (bend if near_zero else 1.0)
    yace = make_yace(npoti=npoti)
    yace["E0"][:] = 0, 0
    for function in yace["functions"][0] + yace["functions"][1]:
        function["ctildes"] = [size * value for value in function["ctildes"]]
    agrees(yace)


def test_elements_may_differ_in_their_embeddings(make_yace, agrees):
    yace = make_yace()
    yace["embeddings"][1]["npoti"] = "FinnisSinclair"
    agrees(yace)


@pytest.mark.parametrize("kind", ["density", "distance"])
def test_core_repulsion_takes_over(make_yace, agrees, cluster, kind):
    inner = {"rcut_in": 2.2, "dcut_in": 0.5, "inner_cutoff_type": kind}
    yace = make_yace(prehc=-20, lambdahc=0.8, **inner)
    unswitched = yace.energy(cluster)
    for embedding in yace["embeddings"].values():
        embedding.update(rho_core_cutoff=2.0, drho_core_cutoff=1.8)
    assert abs(yace.energy(cluster) - unswitched) > 1e-3
    agrees(yace)


def test_the_last_bond_sets_the_kind_of_inner_cutoff(make_yace, agrees):
    yace = make_yace(prehc=20, lambdahc=0.8, rcut_in=2.2, dcut_in=0.5, inner_cutoff_type="density")
    yace["bonds"][0, 1] = yace["bonds"].pop((0, 1)) | {"inner_cutoff_type": "distance"}
    agrees(yace)


def test_zbl_leaves_farther_pairs_alone_and_takes_over_from_closer_ones(make_yace, agrees, predict):
    yace = make_yace(prehc=1, lambdahc=1, rcut_in=1.45, dcut_in=0.1, inner_cutoff_type="zbl")
    yace["embeddings"][0].update(rho_core_cutoff=-1)  # ignored
    agrees(yace)
    push = predict(yace.read(), Atoms("NoY", [[0, 0, 0], [0, 0, 1.3]])).forces[1, 2]
    assert push == pytest.approx(zbl_force(1.3, *zbl_constants(102, 39)))


def test_the_first_spline_interval_is_refused(make_yace, predict):
    yace = make_yace()
    yace.document["deltaSplineBins"] = 0.05
    with pytest.raises(InputError, match="first interval"):
        predict(yace.read(), Atoms("NoY", [[0, 0, 0], [0, 0, 0.04]]))


def test_pair_terms_alone_and_an_element_without_functions(make_yace, agrees):
    yace = make_yace(nradmax=0, lmax=0, radcoefficients=[])
    yace["functions"].update({0: yace["functions"][0][:4], 1: []})
    yace.document["E0"] = yace.document.pop("E0")
    assert list(yace.read()[0].blocks) == ["species", "weights"]
    agrees(yace)


def test_a_pair_shares_its_matrix_only_if_both_bonds_are_equal(make_yace, agrees):
    def radial(yace):
        return {name: block.shape for name, block in yace.read()[0].blocks.items() if block.radial}

    yace = make_yace()
    assert list(radial(yace)) == ["radial_No_No", "radial_No_Y", "radial_Y_No", "radial_Y_Y"]
    yace["bonds"][1, 0]["radcoefficients"] = yace["bonds"][0, 1]["radcoefficients"]  # a YAML alias
    assert len(radial(yace)) == 4
    yace["bonds"][1, 0] = yace["bonds"][0, 1]
    assert radial(yace) == {"radial_No_No": (5, 3, 3), "radial_No_Y": (4, 2, 3), "radial_Y_Y": (4, 2, 3)}
    agrees(yace)


def test_the_weights_are_linear_only_with_a_linear_embedding(make_yace, agrees):
    yace = make_yace()
    assert not yace.read()[0].blocks["weights"].linear
    yace["embeddings"][0]["FS_parameters"][3] = yace["embeddings"][1]["FS_parameters"][1] = 1
    assert yace.read()[0].blocks["weights"].linear
    agrees(yace)


@pytest.mark.parametrize("npoti", ["FinnisSinclair", "FinnisSinclairShiftedScaled"])
def test_parameter_derivatives_pass_through_embedding_and_core(make_yace, cluster, npoti):
    yace = make_yace(npoti=npoti, prehc=20, lambdahc=0.8)
    yace["embeddings"][0].update(rho_core_cutoff=4.0, drho_core_cutoff=3.8)
    potential, arrays = yace.read()
    batch, vector = potential.prepare(list(tnmlip.read([cluster]))), potential.flatten(arrays)
    direction = np.random.default_rng(0).normal(size=len(vector))
    up, down = (potential.predict(potential.unflatten(vector + h * direction), batch) for h in (1e-6, -1e-6))
    energies, forces = ((a - b) / 2e-6 for a, b in zip(up[:2], down[:2], strict=True))

    prediction, jacobian = potential.jacobian(arrays, batch, list(potential.blocks), virials=False)
    assert jacobian.energies @ direction[jacobian.columns] == pytest.approx(energies, rel=1e-6)
    assert jacobian.forces @ direction[jacobian.columns] == pytest.approx(forces, rel=1e-5, abs=1e-7)
    gradient = potential.pull_back(arrays, batch, prediction._replace(virials=0 * prediction.virials))
    expected = prediction.energies @ energies + np.vdot(prediction.forces, forces)
    assert potential.flatten(gradient) @ direction == pytest.approx(expected, rel=1e-6)


SAVED_AGAIN = {
    "UTF-8 mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "comment in a code page": lambda text: f"# Größe in Å\n\n{text}".encode("cp1252"),
    "document marks": lambda text: f"---\n{text}...\n".encode(),
    "Fortran exponent": lambda text: text.replace("Bins: 0.001", "Bins: 1.0D-3").encode(),
    "exponent without a point": lambda text: text.replace("Bins: 0.001", "Bins: 1e-3").encode(),
    "no spaces": lambda text: text.replace(", ", ",").encode(),
    "tabs": lambda text: text.replace("\n  ", "\n\t").encode(),
    "no-break spaces": lambda text: text.replace(": ", ":\xa0").encode(),
}


@pytest.mark.parametrize("save", SAVED_AGAIN.values(), ids=SAVED_AGAIN)
def test_saving_a_file_again_changes_nothing(make_yace, save):
    potential, arrays = make_yace().read()
    text = potential.export(arrays)
    again, its_arrays = ACE.read(save(text), "saved.yace", None)
    assert again.export(its_arrays) == text


def test_an_export_is_plain_yaml_without_its_zero_functions(make_yace):
    potential, arrays = make_yace().read()
    weights = np.where(np.arange(len(arrays["weights"])) < 4, 0.0, 1e-20)
    text = potential.export({**arrays, "weights": weights})
    functions = yaml.safe_load(text[text.index("functions:") :])["functions"]
    assert [len(functions[0]), len(functions[1])] == [11, 12]  # an element keeps its first
    assert functions[1][0]["ctildes"] == [1e-20, 0]  # and gets as many densities as the other
    assert potential.lammps_lines("a.yace")[1:] == ["pair_coeff * * a.yace No Y"]


CORE = {"prehc": -20, "lambdahc": 0.8, "rcut_in": 2.9, "dcut_in": 0.5}


@pytest.mark.parametrize(
    "features",
    [
        *({"basis": name} for name in ("ChebExpCos", "ChebPow", "ChebLinear", "SBessel")),
        {"npoti": "FinnisSinclair"},
        CORE | {"inner_cutoff_type": "density"},
        CORE | {"inner_cutoff_type": "distance"},
        {"prehc": 1, "lambdahc": 1, "rcut_in": 1.45, "dcut_in": 0.1, "inner_cutoff_type": "zbl"},
        {"prehc": 1.5, "lambdahc": 1, "rcut_in": 2.9, "dcut_in": 0.6, "inner_cutoff_type": "zbl"},
    ],
    ids=str,
)
def test_pace_itself_agrees_on_each_feature(make_yace, lammps_agrees, tmp_path, features):
    yace = make_yace(**features)
    for embedding in yace["embeddings"].values():
        embedding.update(rho_core_cutoff=2.0, drho_core_cutoff=1.95)
    (tmp_path / "theirs.yace").write_text(yace.text())
    # Random couplings are invariant only about z, so yz differs from zy, and xz from zx.
    lammps_agrees(tnmlip.load(tmp_path / "theirs.yace"), stresses=[0, 1, 2, 5])


@pytest.mark.parametrize(("inner_cutoff", "cutoff"), [(0, 4.5), (0.7, 3.3), (1.25, 4.9)])
def test_pace_itself_agrees_on_a_zbl_core_without_a_width(
    make_yace, run_program, tmp_path, inner_cutoff, cutoff
):
    """Its basis is then zero up to 1 Å. The dimers lie on both sides of each step, and on it."""
    yace = make_yace(prehc=1, rcut=cutoff, rcut_in=inner_cutoff, dcut_in=0, inner_cutoff_type="zbl")
    (tmp_path / "bare.yace").write_text(yace.text())
    model, distances = tnmlip.load(tmp_path / "bare.yace"), [0.6, 0.9, 0.9995, 1.0005, 1.1, 1.25, 1.5]
    model.export(tmp_path / "again.yace")
    lines = ["units metal", "region box block -9 9 -9 9 -9 9", "create_box 2 box", "mass * 1"]
    lines += ["create_atoms 1 single 0 0 0", "create_atoms 2 single 0 0 2"]
    lines += model.potential.lammps_lines("again.yace")
    lines += [f'set atom 2 z {r}\nrun 0\nprint "$(pe)" append energies' for r in distances]
    (tmp_path / "input").write_text("\n".join(lines) + "\n")
    run_program("lmp", "-in", "input")
    ours = [model.predict(Atoms("NoY", [[0, 0, 0], [0, 0, r]]))[0].energy for r in distances]
    assert ours == pytest.approx(np.loadtxt(tmp_path / "energies"), rel=1e-8)


def test_an_export_with_a_zbl_core_names_the_least_lammps(make_yace, run_program, tmp_path):
    plain, arrays = make_yace().read()
    theirs, _ = make_yace(prehc=1, rcut_in=1.45, dcut_in=0.1, inner_cutoff_type="zbl").read()
    assert "2024" not in plain.export(arrays).splitlines()[0]
    for potential in (theirs, plain.with_core(np.full((2, 2), 1.5))):
        guard = potential.lammps_lines("a.yace")[-1]
        assert "LAMMPS 7 Feb 2024" in guard
        assert "LAMMPS 7 Feb 2024" in potential.export(arrays).splitlines()[0]
    (tmp_path / "new").write_text(guard + "\n")
    run_program("lmp", "-in", "new")
    (tmp_path / "old").write_text(guard.replace("$(version)", "20230802") + "\n")
    with pytest.raises(AssertionError, match="older versions"):
        run_program("lmp", "-in", "old")
