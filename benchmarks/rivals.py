"""Fits by other programs, on one thread. Each returns its validation errors, as tnmlip finds them, and its CPU time.

torchnep is under the GPL, so only benchmarks import it.
"""

import contextlib
import io
import os
import subprocess
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

import tnmlip


def by_mlip(study, cutoff, iterations):
    """MLIP-3's `mlp train` at level 14, from an untrained file. Its own 75 first iterations come on top."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, species = Path(scratch), study.train.species
        tnmlip.fit(study.train[:5], cutoff=cutoff, prior="off", max_iter=0).model.export(folder / "form.mtp")
        lines = (folder / "form.mtp").read_text().splitlines(keepends=True)
        first, last = (
            next(k for k, line in enumerate(lines) if word in line)
            for word in ("radial_coeffs", "alpha_moments_count")
        )
        untrained = [each for each in lines[:first] + lines[last:] if "_coeffs" not in each]
        (folder / "form.mtp").write_text("".join(each for each in untrained if "scaling" not in each))
        tnmlip.write(folder / "train.cfg", study.train)
        command = [Path(os.environ["TNMLIP_PROGRAMS"]) / "mlp", "train", "form.mtp", "train.cfg"]
        options = [f"--iteration_limit={iterations}", "--stress_weight=0", "--save_to=fitted.almtp"]
        with subprocess.Popen(command + options, cwd=folder, stdout=subprocess.DEVNULL) as process:
            usage = os.wait4(process.pid, 0)[2]
        errors = tnmlip.load(folder / "fitted.almtp", species).evaluate(study.valid)
    return {"valid": asdict(errors), "cpu_seconds": usage.ru_utime + usage.ru_stime}


def by_torchnep(study, form, seconds, seed):
    """A NEP of GPUMD's default form, but for the lines of `nep.in` in `form`, in about that much CPU time.

    Small batches, and a rate that falls over the run, serve so short a training better than torchnep's defaults.
    """
    import torch
    from torchnep import train_nep

    torch.set_num_threads(1)
    species = study.train.species
    settings = {"type": f"{len(species)} {' '.join(species)}", "n_max": "4 4", "basis_size": "8 8"}
    settings |= {"l_max": "4 2 0", "neuron": 30, "lambda_v": 0, "batch": 4, "lr_scheduler": "step"} | form

    def train(folder, epochs):
        lines = settings | {"epoch": epochs, "scheduler_patience": max(1, epochs // 8)}
        (folder / "nep.in").write_text("".join(f"{key} {value}\n" for key, value in lines.items()))
        began = time.process_time()
        files = (str(folder / each) for each in ("nep.in", "train.xyz", str(epochs)))
        with contextlib.redirect_stdout(io.StringIO()):
            train_nep(*files, device="cpu", run_seed=seed)
        return time.process_time() - began

    with tempfile.TemporaryDirectory() as scratch:
        tnmlip.write((folder := Path(scratch)) / "train.xyz", study.train)
        train(folder, 1)  # the first call loads its libraries
        short, long = train(folder, 2), train(folder, 5)
        epochs = max(6, 5 + round(3 * (seconds - long) / (long - short)))
        spent = train(folder, epochs)
        errors = tnmlip.load(folder / str(epochs) / "nep_best.txt").evaluate(study.valid)
    return {"valid": asdict(errors), "cpu_seconds": spent, "epochs": epochs}
