"""Accuracy on real DFT data. The larger runs are benchmarks."""

import pytest

import tnmlip

pytestmark = pytest.mark.filterwarnings("ignore:the .*data has a .* distance of")


def test_half_size_on_a_hundred_alloy_frames_generalises(public_data):
    folder = public_data / "monbtaw"
    train, valid = (tnmlip.read(folder / f"{name}.extxyz.gz") for name in ("train100", "valid"))
    models = [
        tnmlip.fit(train, level=14, keep=0.5, stress_weight=0, **size).model
        for size in ({"method": "mf"}, {})
    ]
    matrix, chosen = (model.evaluate(valid).force_rmse for model in models)
    assert max(model.counts.radial_stored for model in models) <= 256
    assert max(matrix, chosen) < 0.125
    assert chosen < 1.05 * matrix


def test_the_published_alloy_potential_has_its_known_error(public_data):
    model = tnmlip.load(public_data / "potentials" / "NbMoTaW-level14.mtp", "Nb,Mo,Ta,W")
    assert model.evaluate(public_data / "monbtaw" / "valid.extxyz.gz").force_rmse == pytest.approx(
        0.112, abs=5e-4
    )


def test_a_published_ace_compresses_on_bare_structures(public_data):
    folder = public_data / "potentials"
    structures = tnmlip.read(folder / "AlLi.extxyz")
    result = tnmlip.compress(
        folder / "AlLi.yace", structures.unlabelled(), rank=4, prior="off", optimizer="lbfgs", max_iter=0
    )
    assert result.model.counts.radial_stored < result.model.counts.radial_dense / 2
    assert result.model.evaluate(structures).force_rmse < 0.05
