import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tnmlip

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("saved") / "a.tnmlip")
    return path


def rewritten(path, change):
    """A copy of a model's file, after `change(manifest, members)`."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(manifest := json.loads(members["manifest.json"]), members)
    with zipfile.ZipFile(copy := path.with_name("changed.tnmlip"), "w") as archive:
        for name, data in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)
    return copy


def npy(array):
    np.save(content := io.BytesIO(), array)
    return content.getvalue()


def test_a_saved_model_is_whole(model, saved):
    again = tnmlip.load(saved)
    np.testing.assert_array_equal(again.parameters, model.parameters)
    assert (again.summary(), again.record) == (model.summary(), model.record)


@pytest.mark.parametrize("method", ["dense", "mf", "mfra", "r-mf", "tf", "r-tf", "tucker"])
@pytest.mark.parametrize("potential", ["mtp", "ace", "etn"])
def test_files_of_format_1_open_and_predict_what_they_did(potential, method):
    model = tnmlip.load(FIXTURES / f"{potential}-{method}.tnmlip")
    expected = json.loads((FIXTURES / "expected.json").read_text())[f"{potential}-{method}"]
    (frame,) = model.predict(FIXTURES / "structure.extxyz")
    assert (model.method, model.counts.total) == (method, expected["parameters"])
    assert [frame.energy, *frame.forces[0], frame.virial[0, 1]] == pytest.approx(
        expected["predictions"], abs=1e-8
    )


@pytest.mark.parametrize("potential", ["mtp", "ace", "etn"])
def test_files_of_format_2_open_with_their_cores(potential):
    folder = FIXTURES.with_name("format2")
    (frame,) = tnmlip.load(folder / f"{potential}-core.tnmlip").predict(folder / "squeezed.extxyz")
    expected = json.loads((folder / "expected.json").read_text())[potential]
    assert [frame.energy, *frame.forces[0]] == pytest.approx(expected, abs=1e-8)


def test_a_file_of_format_4_opens_with_its_rising_floor():
    folder = FIXTURES.with_name("format4")
    (frame,) = tnmlip.load(folder / "mtp-core.tnmlip").predict(folder / "crushed.extxyz")
    expected = json.loads((folder / "expected.json").read_text())
    assert [frame.energy, *frame.forces[0]] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest, _: manifest.update(version=2), "field core: it is missing"),
        (
            lambda manifest, _: manifest.update(version=2, core={"kind": "zbl", "distances": [[2.0]]}),
            "field core: it needs 3 by 3",
        ),
        (lambda manifest, _: manifest.update(version=6), "newer format version 6.*upgrade"),
        (lambda manifest, _: manifest.update(adapter="gap"), "field adapter: unknown potential 'gap'"),
        (lambda manifest, _: manifest.update(species=["Ni"]), "field blocks"),
        (lambda manifest, _: manifest.pop("settings"), "field settings: it is missing"),
        (
            lambda manifest, _: manifest["blocks"][0].update(ranks=[4]),
            "field blocks: the factors of 'radial'",
        ),
        (lambda _, members: members.pop("factors/0-1.npy"), "field blocks.*factors/0-1"),
        (lambda _, members: members.update({"factors/1-0.npy": npy(np.full(3, np.nan))}), "not finite"),
        (lambda _, members: members.update({"factors/1-0.npy": npy(np.array([{}]))}), "plain numbers"),
        (lambda _, members: members.update({"tables/mapping.npy": npy(-np.arange(9))}), "negative index"),
    ],
)
def test_an_inconsistent_file_names_its_field(saved, change, message):
    with pytest.raises(tnmlip.InputError, match=f"changed.tnmlip.*{message}"):
        tnmlip.load(rewritten(saved, change))


def leaves(tree):
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        if key != "history":
            yield tree, key
            if isinstance(tree[key], dict | list):
                yield from leaves(tree[key])


def assert_works_or_is_refused(path, frame):
    try:
        model = tnmlip.load(path)
        json.dumps(model.summary())
        (predicted,) = model.predict(frame)
    except tnmlip.InputError:
        return
    assert predicted.forces.shape == frame.forces.shape


@given(st.data())
@settings(max_examples=100)
def test_a_mutated_manifest_gives_a_model_or_our_error(saved, alloys, data):
    def change(manifest, _):
        places = list(leaves(manifest))
        tree, key = places[data.draw(st.integers(0, len(places) - 1))]
        tree[key] = data.draw(st.sampled_from([None, -1, 0, 2.5, 10**12, "x", [], {}, [[1]], True]))

    assert_works_or_is_refused(rewritten(saved, change), alloys[0])


@given(st.data())
@settings(max_examples=100)
def test_damaged_bytes_give_a_model_or_our_error(saved, alloys, data):
    content = bytearray(saved.read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    content[place : data.draw(st.sampled_from([place + 1, place + 9, None]))] = data.draw(
        st.binary(max_size=2)
    )
    (path := saved.with_name("damaged.tnmlip")).write_bytes(content)
    assert_works_or_is_refused(path, alloys[0])


def test_a_non_finite_model_never_replaces_a_good_file(model, saved):
    before = saved.read_bytes()
    with pytest.raises(tnmlip.FitError, match="non-finite"):
        model.with_parameters(model.parameters * np.nan).save(saved)
    assert saved.read_bytes() == before


def test_a_name_that_belies_the_format_is_refused(model, tmp_path):
    with pytest.raises(tnmlip.InputError, match="tnmlip export"):
        model.save(tmp_path / "a.mtp")
    with pytest.raises(tnmlip.InputError, match=r"ends in \.mtp"):
        model.export(tmp_path / "a.yace")
    assert not list(tmp_path.iterdir())
