"""`tnmlip compress`."""

import argparse
from collections.abc import Sequence
from functools import partial

from tnmlip.cli import options
from tnmlip.cli.running import check_model_outputs, run_and_save
from tnmlip.training import compress


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "structures; the model labels those without labels")
    size = options.add_size(parser)
    size.add_argument(
        "--tolerance", type=float, metavar="F", help="the smallest size whose error rises by at most F"
    )
    options.add_student(parser)
    options.add_fitting(parser)


def run(arguments: argparse.Namespace) -> int:
    check_model_outputs(arguments, arguments.data)
    model, data = options.load_model_and_data(arguments)
    data, valid = options.with_valid(arguments, data)
    keywords = options.given(
        arguments, ["tolerance", "size", *options.SIZE, *options.SEARCH, *options.SAFETY]
    )
    return run_and_save(arguments, partial(compress, model, **keywords), data, valid)
