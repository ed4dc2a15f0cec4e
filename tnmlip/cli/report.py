"""`tnmlip report`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json
from tnmlip.model.loading import is_model_file, load
from tnmlip.reporting.page import check_page_name, report


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "files or folders of labelled structures")
    options.add_output(parser, "PAGE", "the .html file to write")
    parser.add_argument(
        "--structure", metavar="FILE", help="a crystal, whose properties are then on the page"
    )
    options.add_reference(parser)
    options.add_json(parser)
    options.add_weights(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    check_page_name(arguments.output)
    options.check_outputs([arguments.output], arguments.data, overwrite=arguments.force)
    model, data = options.load_model_and_data(arguments)
    title = f"{Path(arguments.model).name} on {', '.join(Path(name).name for name in arguments.data)}"
    structure = arguments.structure and options.read_data(
        arguments, [arguments.structure], model.species, random_alloy=True
    )
    keywords = options.given(arguments, ["threads", *options.WEIGHTS, *options.REFERENCE])
    if is_model_file(keywords.get("reference", "")):
        keywords["reference"] = load(arguments.reference, arguments.species)
    report(model, data, arguments.output, title=title, structure=structure, **keywords)
    if arguments.json:
        print_json({"output": arguments.output})
    else:
        print(f"wrote {arguments.output}")
    return DONE
