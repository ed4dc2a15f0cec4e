"""`tnmlip check`."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict

from tnmlip.adapter import installed_adapters
from tnmlip.cli import DONE, FAILED, options
from tnmlip.cli.output import print_json
from tnmlip.errors import InputError


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    names = installed_adapters()
    parser.add_argument("adapter", metavar="ADAPTER", help=", ".join(names))
    parser.add_argument("--max-examples", type=int, metavar="N", help="for each property; default 25")
    parser.add_argument("--seed", type=int, metavar="N", help="default 0")
    parser.add_argument("--species", metavar="A,B", help="the elements of the random structures")
    options.add_json(parser)
    if name := next((word for word in words if word in names), None):
        options.add_adapter_options(parser, name)


def run(arguments: argparse.Namespace) -> int:
    try:
        from tnmlip.testing import check_adapter
    except ModuleNotFoundError as error:
        raise InputError(str(error)) from None
    keywords = options.given(arguments, ["max_examples", "seed", "species"])
    verdict = check_adapter(arguments.adapter, options=options.adapter_options(arguments) or None, **keywords)
    if arguments.json:
        print_json({"passed": bool(verdict), **asdict(verdict)})
    else:
        print(verdict)
    return DONE if verdict else FAILED
