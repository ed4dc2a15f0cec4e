import json
from pathlib import Path

import numpy as np
import pytest

import tnmlip
from tnmlip.model import archive

FIXTURES = Path(__file__).parents[1] / "fixtures"
RANKS = {"cp": 4, "sparse": 70, "mf+sparse": (1, 30), "ima,jna->ijmn": 2}


@pytest.fixture(scope="module")
def dense():
    return tnmlip.load(FIXTURES / "alloys-dense.tnmlip")


@pytest.mark.parametrize("method", RANKS)
def test_it_is_compressed_resumed_saved_graded_pruned_and_exported(dense, alloys, method, tmp_path):
    data = alloys[:12]
    options = {"method": method, "rank": RANKS[method], "prior": 0.01, "guard": "off", "max_iter": 4}
    whole = tnmlip.compress(dense, data, untested=True, **options).model
    options["checkpoint"] = tmp_path / "fit.checkpoint"
    tnmlip.compress(dense, data, callback=lambda step: step.iteration == 2, untested=True, **options)
    tnmlip.compress(dense, data, resume=True, untested=True, **options).model.save(tmp_path / "small.tnmlip")
    model = tnmlip.load(tmp_path / "small.tnmlip")
    assert model.method == method
    np.testing.assert_array_equal(model.arrays["radial"], whole.arrays["radial"])
    np.testing.assert_array_equal(
        model.with_parameters(model.parameters).arrays["radial"], whole.arrays["radial"]
    )
    assert tnmlip.ActiveSet(model, data).grade(data).max() == pytest.approx(1, abs=0.01)
    model.export(tmp_path / "small.mtp")
    assert tnmlip.load(tmp_path / "small.mtp").evaluate(data).loss == pytest.approx(model.evaluate(data).loss)
    assert (
        tnmlip.prune(model, data, speedup=1.1, guard="off", max_iter=2, untested=True).model.method == method
    )


def test_keep_says_what_it_compared_and_counts_the_pattern(dense, alloys):
    result = tnmlip.compress(dense, alloys[:12], keep=0.4, prior=0.01, guard="off", max_iter=2, untested=True)
    counts = result.model.counts
    assert {"mf", "tf", "tucker", "cp", "sparse", "mf+sparse"} < {
        each["method"] for each in result.summary()["compared"]
    }
    assert counts.radial_stored + result.model.pattern_bytes / 8 <= 0.4 * counts.radial_dense


@pytest.mark.parametrize("name", ["cp", "sparse", "sum", "network"])
def test_files_of_format_3_open_and_predict_what_they_did(name):
    model = tnmlip.load(FIXTURES / "format3" / f"{name}.tnmlip")
    (frame,) = model.predict(FIXTURES / "format1" / "structure.extxyz")
    expected = json.loads((FIXTURES / "format3" / "expected.json").read_text())[name]
    assert [frame.energy, *frame.forces[0]] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "pattern", [np.full(18, 255, np.uint8), np.arange(70)[::-1].astype("<u4"), np.arange(70.0)]
)
def test_a_damaged_pattern_is_refused(pattern, tmp_path):
    manifest, arrays = archive.unpack((FIXTURES / "format3" / "sparse.tnmlip").read_bytes(), "")
    (tmp_path / "bad.tnmlip").write_bytes(archive.pack(manifest, arrays | {"patterns/0": pattern}))
    with pytest.raises(tnmlip.InputError, match="must name 70 of 144 entries"):
        tnmlip.load(tmp_path / "bad.tnmlip")
