"""`tnmlip grade`."""

import argparse
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tnmlip.active import ActiveSet
from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json, print_table

_BANDS = (0, 1.01, 2, 10)
_WORST = 10


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "the structures to grade")
    parser.add_argument(
        "--train",
        action="append",
        required=True,
        metavar="FILE",
        help="what it was fitted to; may be repeated",
    )
    options.add_json(parser)
    options.add_threads(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    model, data = options.load_model_and_data(arguments)
    active = ActiveSet(
        model, options.read_data_for(arguments, arguments.train, model), threads=arguments.threads
    )
    sites = active.site_grades(data)
    grades = np.array([each.max() for each in sites])
    if arguments.json:
        print_json({"grades": grades.tolist(), "max_grade": float(grades.max()), "active_set": len(active)})
        return DONE
    names = [*(f"{low:g} to {high:g}" for low, high in pairwise(_BANDS)), f"above {_BANDS[-1]:g}"]
    counts = np.bincount(np.searchsorted(_BANDS[1:], grades), minlength=len(_BANDS))
    print(f"The active set has {len(active)} atoms, from {len(set(active.frames))} frames.\n")
    print_table(["grade", "frames"], zip(names, counts, strict=True))
    worst = np.argsort(-grades, kind="stable")[:_WORST]
    rows = [[data[index].origin, sites[index].argmax() + 1, f"{grades[index]:.3g}"] for index in worst]
    print_table(["highest", "atom", "grade"], rows)
    return DONE
