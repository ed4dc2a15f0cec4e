import gzip
import re

import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st

import tnmlip
from tnmlip_mtp import MTP

PUBLISHED = {
    "NbMoTaW-level14.mtp": "Nb,Mo,Ta,W",
    "TaTiNbMo-level20.mtp": "Ta,Ti,Nb,Mo",
    "LiYCl-level18.mtp": "Li,Y,Cl",
    "FeCoNiCrAl-level16.mtp": "Fe,Co,Ni,Cr,Al",
    "X-level6.almtp": "W",
}


@pytest.fixture(scope="module")
def text(model):
    """An export that, like other programs' files, names no elements."""
    return re.sub(r"potential_name = .*", "potential_name = alloy", model.potential.export(model.arrays))


def parse(text, species=("Ni", "Cu", "Au")):
    return MTP.read(text if isinstance(text, bytes) else text.encode(), "a.mtp", species)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_files_reproduce_their_references_also_when_written_again(public_data, tmp_path, name):
    path = public_data / "potentials" / name
    original = tnmlip.load(path, PUBLISHED[name])
    original.export(tmp_path / "again.mtp")
    for model in (original, tnmlip.load(tmp_path / "again.mtp")):
        for atoms in tnmlip.read(path.with_suffix(".extxyz")).to_atoms():
            expected, atoms.calc = atoms.calc.results, model.calculator()
            for label, value in expected.items():
                np.testing.assert_allclose(atoms.calc.get_property(label, atoms), value, rtol=0, atol=1e-7)


def test_motep_reads_an_export(alloys, tmp_path):
    pytest.importorskip("motep")
    from motep.calculator import MTP as MotepCalculator
    from motep.io.mlip.mtp import read_mtp

    model = tnmlip.fit(
        alloys, level=14, method="tf", rank=(3, 4, 4), prior=0.01, max_iter=3, untested=True
    ).model
    model.export(tmp_path / "fit.mtp")
    theirs = read_mtp(tmp_path / "fit.mtp")
    theirs.species = Atoms(model.species).numbers
    for atoms, ours in zip(alloys[:4].to_atoms(), model.predict(alloys[:4]), strict=True):
        atoms.calc = MotepCalculator(theirs, engine="cext")
        assert atoms.get_potential_energy() == pytest.approx(ours.energy, rel=0, abs=1e-8)
        np.testing.assert_allclose(atoms.get_forces(), ours.forces, rtol=0, atol=1e-8)


SAVED_AGAIN = {
    "as written": str.encode,
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Fortran exponents": lambda text: re.sub(r"(\d)e([+-])", r"\1D\2", text).encode(),
    "no spaces": lambda text: text.replace(" = ", "=").replace(", ", ",").encode(),
    "blank lines and broken rows": lambda text: text.replace("\n", "\n\n").replace("}, {", "},\n{").encode(),
    "a code page in the tag": lambda text: text.replace("potential_tag = ", "potential_tag = 5 Å #1").encode(
        "cp1252"
    ),
    "MLIP-3's names and tail": lambda text: (
        text.replace("min_dist", "min_val").encode() + b"#MVS_v1.1\n#\0\xff"
    ),
}


@pytest.mark.parametrize("variant", SAVED_AGAIN)
def test_a_file_saved_again_is_exactly_the_same_model(model, text, variant):
    potential, arrays = parse(SAVED_AGAIN[variant](text))
    assert potential.radial == model.potential.radial
    np.testing.assert_array_equal(potential.flatten(arrays), potential.flatten(model.arrays))


def test_a_packed_file_with_an_upper_case_name_loads(model, text, tmp_path):
    (path := tmp_path / "pot é.MTP.gz").write_bytes(gzip.compress(text.encode()))
    np.testing.assert_array_equal(tnmlip.load(path, "Ni,Cu,Au").arrays["radial"], model.arrays["radial"])


def relabelled(text, labels):
    return re.sub(
        r"\t(\d)-(\d)\n", lambda match: f"\t{labels[int(match[1])]}-{labels[int(match[2])]}\n", text
    )


def test_types_need_species_unless_they_are_atomic_numbers(model, text):
    with pytest.raises(tnmlip.InputError, match=r"3 types.*--species"):
        parse(text, None)
    with pytest.raises(tnmlip.InputError, match="--species names 2"):
        parse(text, ("Ni", "Cu"))
    numbered = relabelled(text, [28, 29, 79])
    assert parse(numbered, None)[0].species == ("Ni", "Cu", "Au")
    np.testing.assert_array_equal(
        parse(numbered, ("Au", "Ni", "Cu"))[1]["species"], model.arrays["species"][[2, 0, 1]]
    )
    with pytest.raises(tnmlip.InputError, match="atomic numbers of Ni, Cu, Au"):
        parse(numbered, ("Ni", "Cu", "Ag"))


def test_labels_in_order_of_first_appearance_are_put_in_type_order(model, text):
    arrays = parse(relabelled(text, [2, 0, 1]), ("Cu", "Au", "Ni"))[1]
    np.testing.assert_array_equal(arrays["radial"][2, 0], model.arrays["radial"][0, 1])


def test_a_wrong_order_of_species_is_noticed(alloys, text, tmp_path):
    (path := tmp_path / "a.mtp").write_text(text)
    tnmlip.load(path, "Ni,Cu,Au").evaluate(alloys)
    with pytest.warns(tnmlip.TnmlipWarning, match="far better with --species Ni,Cu,Au"):
        tnmlip.load(path, "Cu,Au,Ni").evaluate(alloys)


@pytest.mark.parametrize("distance", [1.2, 2.5])
@pytest.mark.parametrize(
    "kind", ["RBChebyshev", "RBChebyshev_repuls", "RBTaylor", "BChebyshev", "BChebyshev_repuls"]
)
def test_each_radial_basis_gives_a_dimer_its_formulas_energy(kind, distance, tmp_path):
    (path := tmp_path / "pair.mtp").write_text(
        f"MTP\nversion = 1.1.0\nscaling = 2\nspecies_count = 1\nradial_basis_type = {kind}\nscaling = 0.25\n"
        "min_dist = 1.5\nmax_dist = 4\nradial_basis_size = 3\nradial_funcs_count = 1\nradial_coeffs\n0-0\n{1, -2, 3}\n"
        "alpha_moments_count = 1\nalpha_index_basic_count = 1\nalpha_index_basic = {{0, 0, 0, 0}}\n"
        "alpha_index_times_count = 0\nalpha_index_times = {}\nalpha_scalar_moments = 1\nalpha_moment_mapping = {0}\n"
        "species_coeffs = {-1}\nmoment_coeffs = {7}\n"
    )
    r = max(distance, 1.5) if kind.endswith("repuls") else distance
    function = np.polynomial.chebyshev.chebval((2 * r - 5.5) / 2.5, [1, -2, 3]) * (
        (r - 4) ** 2 if "RB" in kind else 1
    )
    site = -1 + 7 * 0.5 * (1 - 2 * r + 3 * r**2 if kind == "RBTaylor" else function)
    if kind == "RBChebyshev_repuls" and distance < 1.5:
        site += 1e4 * (np.exp(-2) - np.exp(-5))
    dimer = Atoms("W2", [[0, 0, 0], [0, 0, distance]], calculator=tnmlip.load(path, "W").calculator())
    assert dimer.get_potential_energy() == pytest.approx(2 * site, rel=1e-12)


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        ("RBChebyshev", "RBShapeev", "RBShapeev is not supported"),
        ("\tradial_funcs", "magnetic_basis_type = BChebyshev\n\tradial_funcs", "line 11: magnetic"),
        ("\tradial_funcs", "min_mag = -2\n\tradial_funcs", "line 11: magnetic"),
        (r"(?s)species_coeffs.*", "", "no species_coeffs, so it is truncated or an untrained template"),
        (r"\}\n$", "", r"line \d+, moment_coeffs: expected a list"),
        (r"moment_coeffs = \{[^,]*", "moment_coeffs = {nan", "moment_coeffs: it holds nan"),
        ("species_count = 3", "species_count = 4", "radial_coeffs: 18 rows, but 4 species"),
        ("\t1-2\n", "\t2-1\n", "needs its label"),
        (r"mapping = \{\d+", "mapping = {99999999", "alpha_moments_count: the tables use 100000000"),
        (r"times = \{\{\d+", "times = {{17", "row 1 reads a moment before it is complete"),
        (r"basic = \{\{0, 0", "basic = {{0, 999", "the degree in 0..20"),
        (r"max_dist = \S+", "max_dist = 1", "must be below the cutoff"),
    ],
)
def test_a_bad_file_is_refused_with_its_field(text, pattern, replacement, message):
    with pytest.raises(tnmlip.InputError, match=f"^a.mtp.*{message}"):
        parse(re.sub(pattern, replacement, text, count=1))


@given(st.data())
@settings(max_examples=150)
def test_a_mutated_file_gives_a_model_or_our_error(text, alloys, data):
    tokens = re.split(r"([\s,{}=]+)", text)
    place = data.draw(st.integers(0, len(tokens) - 1))
    tokens[place] = data.draw(
        st.sampled_from(["", "-1", "0", "7", "1e400", "9" * 12, "9" * 30, "{", "}", "x", "\n", "\0"])
    )
    end = data.draw(st.just(len(tokens)) | st.integers(0, len(tokens)))
    try:
        potential, arrays = parse("".join(tokens[:end]))
        forces = potential.predict(arrays, potential.prepare(alloys[:1])).forces
    except tnmlip.InputError as error:
        assert str(error)  # noqa: PT017
    else:
        assert forces.shape == (12, 3)
