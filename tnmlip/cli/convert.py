"""`tnmlip convert`."""

import argparse
from collections.abc import Sequence

from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json
from tnmlip.data import write


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    parser.add_argument("data", nargs="+", metavar="DATA", help="files or folders of structures")
    options.add_output(parser, "FILE", "a .cfg, .extxyz or .json file, with .gz, .xz or .bz2 to pack it")
    parser.add_argument("--no-labels", action="store_true", help="write the bare structures")
    options.add_json(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    options.check_outputs([arguments.output], arguments.data, overwrite=arguments.force)
    data = options.read_data(arguments, arguments.data)
    write(arguments.output, data.unlabelled() if arguments.no_labels else data)
    if arguments.json:
        print_json({"output": arguments.output, "frames": len(data), "species": data.species})
    else:
        print(
            f"Wrote {len(data)} frames to {arguments.output}. The species in type order: {','.join(data.species)}."
        )
    return DONE
