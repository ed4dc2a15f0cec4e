"""`tnmlip properties`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from tnmlip.cli import DONE, options
from tnmlip.cli.label import add_timeout
from tnmlip.cli.output import print_json, print_table
from tnmlip.crystals import properties
from tnmlip.crystals.table import property_table, remarks
from tnmlip.model import load
from tnmlip.reporting.page import check_page_name, write_page
from tnmlip.reporting.physics import properties_parts


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    parser.add_argument("model", metavar="MODEL", help=options.MODEL_FILES)
    parser.add_argument("structure", metavar="STRUCTURE", help="a file whose first frame is the crystal")
    options.add_reference(parser)
    add_timeout(parser)
    parser.add_argument(
        "--train",
        action="append",
        metavar="FILE",
        help="the training data, to tell what rests on extrapolation",
    )
    options.add_output(parser, "PAGE", "an .html file with the table and plots", required=False)
    options.add_json(parser)
    options.add_threads(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.output:
        check_page_name(arguments.output)
        options.check_outputs([arguments.output], [arguments.structure], overwrite=arguments.force)
    model = load(arguments.model, arguments.species)
    structure = options.read_data(arguments, [arguments.structure], model.species, random_alloy=True)
    train = arguments.train and options.read_data_for(arguments, arguments.train, model)
    keywords = options.given(arguments, [*options.REFERENCE, "species", "threads", "timeout"])
    found = properties(model, structure, train=train, **keywords)
    if arguments.output:
        title = f"{Path(arguments.model).name} on {Path(arguments.structure).name}"
        write_page(arguments.output, title, properties_parts(found))
    if arguments.json:
        print_json(found.summary())
        return DONE
    headings, rows = property_table(found)
    if rows:
        print_table(headings, rows)
    print(*remarks(found), sep="\n")
    return DONE
