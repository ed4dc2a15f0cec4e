"""`tnmlip fit`."""

import argparse
from collections.abc import Sequence
from functools import partial

from tnmlip.cli import options
from tnmlip.cli.running import check_model_outputs, run_and_save
from tnmlip.data import Dataset
from tnmlip.errors import InputError
from tnmlip.model import load
from tnmlip.model.elements import gaining_elements
from tnmlip.model.loading import is_model_file
from tnmlip.training import fit

_OWN = ("potential", "cutoff", "ensemble", "mfra_start", "mfra_increment", "mfra_interval")


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    parser.add_argument("train", nargs="+", metavar="TRAIN", help="files or folders of labelled structures")
    size = options.add_size(parser)
    size.add_argument("--mfra-start", type=int, metavar="R", help="mfra's first rank; default 2")
    size.add_argument(
        "--mfra-increment", type=int, metavar="R", help="its step in rank; default the first rank"
    )
    size.add_argument(
        "--mfra-interval", type=int, metavar="N", help="iterations between its steps; default 4 %%"
    )
    search = options.add_fitting(parser)
    search.add_argument("--ensemble", type=int, metavar="N", help="fit N models, saved as MODEL-1 to MODEL-N")
    search.add_argument("--start", metavar="MODEL", help="fine-tune this model")
    options.add_potential(parser, words)


def run(arguments: argparse.Namespace) -> int:
    if model := next(filter(is_model_file, arguments.train), None):
        raise InputError(
            f"{model}: is a model, not data; write a model with -o, or fine-tune one with --start"
        )
    check_model_outputs(arguments, arguments.train, arguments.ensemble or 1)
    start = load(arguments.start, arguments.species) if arguments.start else None

    def reading(species: tuple[str, ...] | None) -> Dataset:
        frames = options.read_data(arguments, arguments.train, species)
        return Dataset(frames, species) if species else frames

    start, data = gaining_elements(start, reading) if start else (None, reading(None))
    data, valid = options.with_valid(arguments, data)
    keywords = options.given(
        arguments, [*_OWN, *options.SIZE, *options.SEARCH, *options.SAFETY]
    ) | options.adapter_options(arguments)
    return run_and_save(arguments, partial(fit, start=start, **keywords), data, valid)
