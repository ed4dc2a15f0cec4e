"""Measures every figure of docs/accuracy.md and docs/speed.md, on one core.

    python benchmarks/figures.py runs

Each table is printed, and kept in that folder with its fits. So the same command goes on where it was stopped.
It needs TNMLIP_DATA and TNMLIP_PROGRAMS (see docs/development.md), torchnep, the nep89.txt that
accuracy.py describes, and an otherwise idle machine.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from tnmlip.files import write_atomic

PARTS = {
    "accuracy": "default half curve nep starting",
    "frontier": "sizes molecule steps rivals",
    "elements": "fit step",
    "stability": "squeezed interstitials collision",
    "lammps_speed": "stock eam single ranks size elements calculator grades",
    "savings": "large pruning distilling",
    "commands": "etn",
}
WITH_THREE_SEEDS = "default", "nep", "starting", "squeezed", "collision"


def measure(folder, script, part):
    if not (path := folder / f"{script}-{part}.md").exists():
        seeds = ["1", "2", "3"] if part in WITH_THREE_SEEDS else ["1"]
        words = [Path(__file__).with_name(f"{script}.py"), part, "--folder", folder, "--seeds", *seeds]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        write_atomic(path, subprocess.check_output([sys.executable, *words], env=environment, text=True))
    return path.read_text("utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    home = parser.parse_args().folder.resolve()
    for script, parts in PARTS.items():
        for part in parts.split():
            print(f"\n## {script}.py {part}\n{measure(home, script, part)}", flush=True)
