"""Fits and measurements that are kept in a folder, so that a long study can be stopped and resumed."""

import argparse
import hashlib
import json
import logging
import re
import time
import warnings
from functools import cached_property
from pathlib import Path

import numpy as np

import tnmlip
from tnmlip.files import write_atomic
from tnmlip.model.parameters import spell_ranks
from tnmlip.training.options import digest

ERROR_HEADINGS = ["Loss × 1000", "Energy, meV/atom", "Force, meV/Å"]
FIT_HEADINGS = ["Energy, meV/atom", "Force, meV/Å", "CPU s"]
ERROR_KEYS = ["loss", "energy_rmse", "force_rmse"]


def kept(path, work):
    """The JSON value that `work()` returns, computed once."""
    if not path.exists():
        write_atomic(path, json.dumps(work()))
    return json.loads(path.read_text())


class Study:
    """The work on one set of training and validation frames.

    Args:
        options: Keywords for every fit, which win over a fit's own.
    """

    def __init__(self, folder, train, valid, **options):
        self.train, self.valid, self._folder, self._options = train, valid, folder, options

    @cached_property
    def folder(self):
        """Named after the data and the options, so that others never reuse its results."""
        key = digest(self.train + self.valid), len(self.train), self._options
        path = self._folder / hashlib.sha256(repr(key).encode()).hexdigest()[:12]
        path.mkdir(parents=True, exist_ok=True)
        return path

    def path(self, key, suffix):
        name = " ".join(f"{name} {getattr(value, '__name__', value)}" for name, value in sorted(key.items()))
        return self.folder / (re.sub(r"[^\w.]+", "-", name) + suffix)

    def kept(self, key, work):
        return kept(self.path(key, ".json"), work)

    def fit(self, **options):
        """A fit's summary, with its CPU time. A stopped fit goes on from its checkpoint, and all its runs count."""

        def work():
            checkpoint, clock = self.path(options, ".checkpoint"), self.path(options, ".seconds")
            began = time.process_time() - (float(clock.read_text()) if clock.exists() else 0)
            result = tnmlip.fit(
                self.train,
                valid=self.valid,
                threads=1,
                checkpoint=checkpoint,
                resume=checkpoint.exists(),
                callback=lambda _: write_atomic(clock, str(time.process_time() - began)),
                **options | self._options,
            )
            result.model.save(self.path(options, ".tnmlip"))
            checkpoint.unlink(missing_ok=True)
            clock.unlink(missing_ok=True)
            size = f"{result.model.method} {spell_ranks(result.model.ranks)}".strip()
            return result.summary() | {"size": size, "cpu_seconds": time.process_time() - began}

        return self.kept(options, work)

    def model(self, **options):
        self.fit(**options)
        return tnmlip.load(self.path(options, ".tnmlip"))


def run_parts(description, *parts):
    """A benchmark's command line. Each part is a function of a folder and of seeds."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=named)
    parser.add_argument(
        "--folder", type=Path, default=Path("runs"), help="keeps what is done, to resume from"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True, parents=True)
    warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("tnmlip.learning").setLevel(logging.INFO)
    for part in arguments.parts:
        named[part](arguments.folder, arguments.seeds)


def spread(values, digits):
    """The mean and, of several, 1σ."""
    mean = f"{np.mean(values):.{digits}f}"
    return f"{mean} ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else mean


def mean_and_worst(values, digits):
    """Of their magnitudes."""
    mean, worst = (f"{each(np.abs(values)):.{digits}f}" for each in (np.mean, np.max))
    return f"{mean} ({worst})" if len(values) > 1 else mean


def columns(rows, digits):
    """The mean and the worst of each."""
    return [mean_and_worst(*each) for each in zip(np.transpose(rows), digits, strict=True)]


def milli(fits, key, frames="valid"):
    return [1000 * fit[frames][key] for fit in fits]


def fit_cells(fits, frames="valid"):
    """The cells under `FIT_HEADINGS`."""
    rows = [
        (*milli([fit], "energy_rmse", frames), *milli([fit], "force_rmse", frames), fit["cpu_seconds"])
        for fit in fits
    ]
    return columns(rows, (2, 1, 0))


def error_cells(fits, frames="valid"):
    """The cells under `ERROR_HEADINGS`."""
    return [spread(milli(fits, key, frames), 2 if key == "loss" else 1) for key in ERROR_KEYS]


def print_table(headings, rows):
    """As Markdown, each row as soon as it is known."""
    print("\n| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
