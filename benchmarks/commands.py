"""Every command's CPU time and peak memory, on a small input and on one ten times as large (docs/speed.md).

    python benchmarks/commands.py etn functions mtp ace nep --folder runs

The input is liquid Na-K, on which no default was tuned. Each job has a process and one thread of its own, and
kernels that an earlier job has compiled.
"""

import os
import shutil
import subprocess
import sys
from functools import partial

from ase.build import bulk
from public_data import split
from study import kept, print_table, run_parts

import tnmlip

FRAMES = 10, 100
JOBS = {
    "fit": ("fit data.xyz {form} -o model.tnmlip --force", "fit('data.xyz')"),
    "evaluate": ("evaluate model.tnmlip data.xyz", "load('model.tnmlip').evaluate('data.xyz')"),
    "grade": ("grade model.tnmlip data.xyz", "load('model.tnmlip').error_bars('data.xyz')"),
    "grade --train": (
        "grade model.tnmlip data.xyz --train data.xyz",
        "ActiveSet('model.tnmlip', 'data.xyz').grade('data.xyz')",
    ),
    "select": (
        "select model.tnmlip data.xyz --count 5 -o out.xyz",
        "select('model.tnmlip', 'data.xyz', count=5)",
    ),
    "stability": ("stability model.tnmlip data.xyz", "check_stability('model.tnmlip', 'data.xyz')"),
    "properties": ("properties model.tnmlip crystal.xyz", "properties('model.tnmlip', 'crystal.xyz')"),
    "report": ("report model.tnmlip data.xyz -o out.html", "report('model.tnmlip', 'data.xyz', 'out.html')"),
    "export --grades": (
        "export model.tnmlip --grades data.xyz --unsafe -o out.so",
        "load('model.tnmlip').export('out.so', grades='data.xyz', unsafe=True)",
    ),
    "compress": ("compress model.tnmlip data.xyz -o out.tnmlip", "compress('model.tnmlip', 'data.xyz')"),
    "prune": ("prune model.tnmlip data.xyz -o out.tnmlip", "prune('model.tnmlip', 'data.xyz')"),
    "label": (
        "label data.xyz --labeller model.tnmlip -o out.extxyz",
        "label('data.xyz', labeller='model.tnmlip', output='out.extxyz')",
    ),
    "inspect": ("inspect data.xyz", "inspect('data.xyz')"),
    "convert": ("convert data.xyz -o out.cfg", "write('out.cfg', tnmlip.read('data.xyz'))"),
    "ranks": ("ranks data.xyz {form} --methods mf", "scan_ranks('data.xyz', methods=['mf'])"),
    "learn": (
        "learn copper.xyz --labeller emt --temperature 600 --labels {labels} -o out.tnmlip",
        "learn('copper.xyz', labeller='emt', temperature=600, labels={labels}, output='out.tnmlip')",
    ),
}
"""The command, and the call that does the same."""
ANY_MODEL = "label", "inspect", "convert", "ranks", "learn"
"""These are timed for the default model alone."""


def inputs(folder, frames):
    folder.mkdir(exist_ok=True)
    tnmlip.write(folder / "data.xyz", split("nak")[0][:100][:: 100 // frames])
    tnmlip.write(
        folder / "crystal.xyz", bulk("Na", cubic=True).repeat((1, 1, 1) if frames < 100 else (1, 2, 5))
    )
    tnmlip.write(folder / "copper.xyz", bulk("Cu"))
    return folder


def measured(folder, words):
    """CPU seconds and MB. A status of 1 is a finding, such as an unsafe model, and not a failure to run."""
    for path in folder.glob("out.*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, *words], cwd=folder, env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 1) or "Traceback" in (folder / "log").read_text():
        sys.exit((folder / "log").read_text())
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def table(folder, kind="etn", as_function=False):
    form = "" if kind == "etn" else f"--potential {kind} --cutoff 7"
    homes = {frames: inputs(folder / f"commands-{kind}-{frames}", frames) for frames in FRAMES}

    def cost(name, frames):
        command, call = (each.format(form=form, labels=2 * frames) for each in JOBS[name])
        words = ["-c", f"import tnmlip; tnmlip.{call}"] if as_function else ["-m", "tnmlip", *command.split()]
        path = homes[frames] / f"{name}{' function' * as_function}.json"
        return kept(path, partial(measured, homes[frames], words))

    def row(name):
        (short, small), (long, large) = (cost(name, frames) for frames in FRAMES)
        return (
            f"`{name}`",
            *(f"{each:.1f}" for each in (short, long, long / short)),
            f"{small:.0f}",
            f"{large:.0f}",
        )

    names = [name for name in JOBS if kind == "etn" or name not in ANY_MODEL]
    print_table(["Command", "Small, s", "Large, s", "Ratio", "Small, MB", "Large, MB"], map(row, names))


def etn(folder, seeds):
    table(folder)


def functions(folder, seeds):
    """They take the models of the part `etn`."""
    table(folder, as_function=True)


def mtp(folder, seeds):
    table(folder, "mtp")


def ace(folder, seeds):
    table(folder, "ace")


def nep(folder, seeds):
    table(folder, "nep")


if __name__ == "__main__":
    run_parts(__doc__, etn, functions, mtp, ace, nep)
