"""Each limit refuses in a process that has 1 GiB of address space and 20 s of processor time."""

import gzip
import os
import subprocess
import sys

import pytest

from tnmlip import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
import numpy as np
from tnmlip import InputError
from tnmlip.data import Frame, read
from tnmlip.data.neighbours import neighbour_list

def search(positions, side, cutoff=5.0):
    frame = Frame(np.ones(len(positions), int), positions, side * np.eye(3), (side > 0,) * 3)
    print(len(neighbour_list(frame, cutoff).centre), "pairs")

grid = np.indices((50, 50, 50)).reshape(3, -1).T.astype(float)
try:
    {}
except InputError as error:
    print(error)
"""


def run_capped(statement, folder):
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", CAPPED.format(statement)]
    return subprocess.check_output(command, cwd=folder, env=os.environ | threads, text=True, timeout=120)


@pytest.mark.parametrize(
    ("statement", "outcome"),
    [
        ("search(grid * 0, 0)", "coincide"),
        ("search(grid * 0.1, 0)", "limit of 5000 neighbours"),
        ("search(np.vstack([grid * 3 + 20, grid * 0.1]), 500)", "limit of 5000 neighbours"),
        ("search(grid * 0.01, 0.5)", "too many neighbours"),
        ("search(grid[:1], 0.002)", "too many neighbours"),
        ("search(grid[:1], 3, cutoff=1e5)", "too many neighbours"),
        ("search(grid[:1], 1e-12)", "degenerate"),
        ("search(np.vstack([grid * 4, [9e5, 9e5, 9e5]]), 0)", f"{6 * 49 * 50**2} pairs"),
    ],
)
def test_neighbours(tmp_path, statement, outcome):
    assert outcome in run_capped(statement, tmp_path)


FILES = {
    "extxyz": (f"{limits.MAX_ATOMS + 1}\n\nH 0 0 0\n".encode(), "over the limit"),
    "cfg": (f"BEGIN_CFG\nSize {limits.MAX_ATOMS + 1}\n".encode(), "over the limit"),
    "binary cfg": (b"n" + (limits.MAX_ATOMS + 1).to_bytes(4, "little") + b"p", "over the limit"),
    "empty promise": (f"{limits.MAX_ATOMS}\n\nH 0 0 0\n".encode(), "truncated"),
    "2 GiB of zeros": (2048 * gzip.compress(bytes(2**20)), "unpacked size is over the limit"),
}


@pytest.mark.parametrize("name", FILES)
def test_files(tmp_path, name):
    content, outcome = FILES[name]
    (tmp_path / "sample").write_bytes(content)
    assert outcome in run_capped("read('sample')", tmp_path)
