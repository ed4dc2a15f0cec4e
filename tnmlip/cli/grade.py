"""`tnmlip grade`."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tnmlip.active import ActiveSet
from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json, print_table
from tnmlip.data.formats.extxyz import write_extxyz
from tnmlip.data.writing import write_text, written_format
from tnmlip.errors import InputError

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
    options.add_output(
        parser, "FILE", "an .extxyz file for the structures, with each atom's grade", required=False
    )
    options.add_json(parser)
    options.add_threads(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    if output := arguments.output:
        if written_format(output) != "extxyz":
            raise InputError(f"{output}: only extxyz holds a number for each atom; end the name in .extxyz")
        options.check_outputs([output], [*arguments.data, *arguments.train], overwrite=arguments.force)
    model, data = options.load_model_and_data(arguments)
    active = ActiveSet(
        model, options.read_data_for(arguments, arguments.train, model), threads=arguments.threads
    )
    sites = active.site_grades(data)
    grades = np.array([each.max() for each in sites])
    if output:
        tagged = [
            replace(frame, tags={**frame.tags, "max_grade": str(each)})
            for frame, each in zip(data, grades, strict=True)
        ]
        write_text(output, write_extxyz(tagged, grade=sites))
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
