"""`tnmlip report`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json
from tnmlip.reporting.page import check_page_name, report


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "files or folders of labelled structures")
    options.add_output(parser, "PAGE", "the .html file to write")
    options.add_json(parser)
    options.add_weights(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    check_page_name(arguments.output)
    options.check_outputs([arguments.output], arguments.data, overwrite=arguments.force)
    model, data = options.load_model_and_data(arguments)
    title = f"{Path(arguments.model).name} on {', '.join(Path(name).name for name in arguments.data)}"
    report(
        model, data, arguments.output, title=title, **options.given(arguments, ["threads", *options.WEIGHTS])
    )
    if arguments.json:
        print_json({"output": arguments.output})
    else:
        print(f"wrote {arguments.output}")
    return DONE
