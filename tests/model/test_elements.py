from dataclasses import replace

import numpy as np
import pytest

import tnmlip
from tnmlip.cli import main
from tnmlip.data.emt import emt_alloys

QUICK = {"max_iter": 2, "untested": True, "prior": 0.01}
FORMS = {
    "mtp": {"level": 8, "rank": (2, 2, 2, 3), "core": "zbl", "charges": "auto"},
    "bounded": {"size": "small", "channels": (2, 1), "neurons": 1},
    "published etn": {"potential": "etn", "channels": (2, 1)},
    "nep": {"potential": "nep", "n_max": (1, 1), "l_max": 2, "neuron": 2, "zbl": 2.0},
}


@pytest.mark.parametrize("species", [["Cu"], ["Ni", "Au"]], ids="".join)
@pytest.mark.parametrize("form", FORMS)
def test_old_elements_keep_their_predictions_and_a_new_one_begins_as_its_neighbour(form, species, tmp_path):
    data = emt_alloys(6, species)
    options = FORMS[form] | ({"rank": None} if len(species) == 1 else {})
    model = tnmlip.fit(data, species=species, **QUICK, **options).model
    model.with_elements("Pt,Ag").save(tmp_path / "wider.tnmlip")
    wider = tnmlip.load(tmp_path / "wider.tnmlip")
    assert (wider.species, wider.method) == ((*species, "Pt", "Ag"), model.method)
    assert wider.record["gained"]["Pt"] == species[-1]
    for old, new in zip(model.predict(data), wider.predict(data), strict=True):
        assert (new.energy, new.forces) == (pytest.approx(old.energy), pytest.approx(old.forces, abs=1e-9))
    if "Au" in species:  # a wall or a core is the new element's own, so only a near neighbour is a near copy
        (copied,) = wider.predict(
            replace(data[0], numbers=np.where(data[0].numbers == 79, 78, data[0].numbers))
        )
        assert copied.forces == pytest.approx(
            model.predict(data[0])[0].forces, abs=0.1 * np.abs(data[0].forces).max()
        )
    with pytest.raises(tnmlip.InputError, match="has not been fitted to Pt"):
        wider.export(tmp_path / "wider.so")


def test_a_fit_from_a_model_learns_a_new_element_and_keeps_the_old(model, alloys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    silver = emt_alloys(16, ["Ag", "Au"])
    model.save("old.tnmlip")
    tnmlip.write("silver.extxyz", silver[:10])
    assert main(["fit", "silver.extxyz", "--start", "old.tnmlip", "--untested", "-o", "new.tnmlip"]) == 0
    new = tnmlip.load("new.tnmlip")
    assert new.species == (*model.species, "Ag")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tnmlip.model.model.warn_of_short_distances", lambda *_: None)
        copied = model.with_elements("Ag").evaluate(silver[10:]).force_rmse
        assert new.evaluate(silver[10:]).force_rmse < copied / 2
    assert new.evaluate(alloys).force_rmse < 1.5 * model.evaluate(alloys).force_rmse


def test_an_ace_gains_none(alloys):
    ace = tnmlip.fit(alloys[:5], potential="ace", n_max=(2, 1), l_max=(1, 1), prior="off", max_iter=0).model
    with pytest.raises(tnmlip.InputError, match="Ag is new to the model: an ACE"):
        ace.with_elements("Ag")


def test_inspect_shows_each_radial_blocks_singular_values(model):
    block = tnmlip.inspect(model)["blocks"]["radial"]
    assert (block["shape"], block["folding"]) == ([3, 3, 2, 8], [9, 16])
    assert (np.array(block["singular_values"]) > 1e-10).sum() == 3
