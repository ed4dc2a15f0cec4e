"""`tnmlip evaluate`."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict

from tnmlip.cli import DONE, options
from tnmlip.cli.output import ERROR_HEADINGS, error_cells, note, print_json, print_table


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "files or folders of labelled structures")
    options.add_json(parser)
    options.add_weights(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    model, data = options.load_model_and_data(arguments)
    errors = asdict(model.evaluate(data, **options.given(arguments, ["threads", *options.WEIGHTS])))
    if errors["loss"] is None:
        note("warning: no frame has a label; name unusual keys with --energy-key and --force-key")
    if arguments.json:
        print_json(errors | {"frames": len(data), "atoms": data.atom_count})
    else:
        print_table(
            ["frames", "atoms", *ERROR_HEADINGS], [[len(data), data.atom_count, *error_cells(errors)]], left=0
        )
    return DONE
