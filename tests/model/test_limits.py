"""Each limit on a model file refuses quickly, in a process with 1 GiB and 20 s."""

import os
import re
import subprocess
import sys
import zipfile

import pytest

import tnmlip

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from tnmlip.cli import main
sys.exit(main(sys.argv[1:]))
"""


def refusal(*words):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run(
        [sys.executable, "-c", CAPPED, *words], capture_output=True, text=True, env=environment
    )
    assert result.returncode == 2, result.stderr
    return result.stderr


def test_an_archive_that_unpacks_to_too_much(tmp_path):
    with (
        zipfile.ZipFile(path := tmp_path / "a.tnmlip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("manifest.json", "w") as member,
    ):
        for _ in range(200):
            member.write(bytes(2**20))
    assert "unpacked size is over the limit" in refusal("inspect", path)


def test_an_mtp_with_too_many_basis_functions(model, tmp_path):
    text = re.sub(r"scalar_moments = \d+", "scalar_moments = 100001", model.potential.export(model.arrays))
    (path := tmp_path / "a.mtp").write_text(re.sub(r"mapping = .*", f"mapping = {set(range(100001))}", text))
    assert "the limit is 1 to 100000" in refusal("inspect", path)


def test_yaml_aliases_that_multiply(tmp_path):
    lines = ["a0: &a0 [1, 1]", *(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 15))]
    (path := tmp_path / "a.yace").write_text("\n".join([*lines, "elements: *a14"]))
    assert "limit" in refusal("inspect", path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--potential ace --order 4 --n-max 9 --l-max 6", "100"),
        ("--potential etn --channels 32,32,32,32 --depth 8", "100"),
        ("--level 14 --radial-basis-size 1000000", "from 1 to 64"),
        (
            "--level 20 --radial-basis-size 64 --species Ni,Cu,Au,H,He,Li,Be,B --optimizer lm",
            "GB is all there is",
        ),
    ],
)
def test_a_new_model_that_is_too_large(alloys, tmp_path, options, message):
    tnmlip.write(path := tmp_path / "a.extxyz", alloys[:4])
    assert message in refusal("fit", path, "-o", tmp_path / "a.tnmlip", *options.split())
