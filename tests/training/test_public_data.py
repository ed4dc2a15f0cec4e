"""Accuracy on real DFT data. The larger runs are benchmarks."""

import pytest

import tnmlip

pytestmark = pytest.mark.filterwarnings("ignore:the .*data has a .* distance of")


@pytest.mark.heats_in_full
def test_half_size_on_a_hundred_alloy_frames_generalises(public_data):
    folder = public_data / "monbtaw"
    options = {"valid": folder / "valid.extxyz.gz", "keep": 0.5, "stress_weight": 0}
    matrix = tnmlip.fit(folder / "train100.extxyz.gz", method="mf", **options)
    chosen = tnmlip.fit(folder / "train100.extxyz.gz", **options)
    assert max(each.model.counts.radial_stored for each in (matrix, chosen)) <= 256
    assert max(each.valid.force_rmse for each in (matrix, chosen)) < 0.125
    assert chosen.valid.force_rmse < 1.05 * matrix.valid.force_rmse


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
