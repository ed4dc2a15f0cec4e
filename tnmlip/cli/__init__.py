"""The `tnmlip` command: one module for each subcommand, which parses and prints and nothing else.

A subcommand's module is imported only when it runs, so `tnmlip --help` starts at once.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from tnmlip import __version__
from tnmlip.errors import InputError, TnmlipError

COMMANDS = {
    "demo": "fit a small made-up alloy, dense and at half size",
    "fit": "fit a potential to labelled structures",
    "evaluate": "report a model's errors on labelled structures",
    "stability": "heat a model until it breaks down, and find its holes",
    "compress": "bring an existing model to lower ranks",
    "prune": "make a model faster by dropping basis functions",
    "ranks": "show the loss against the number of parameters",
    "report": "write an HTML page on a model and its errors",
    "grade": "show how far a model extrapolates on some structures",
    "select": "pick the structures that are most worth labelling",
    "export": "compile a model for LAMMPS, or write it as .mtp or .yace",
    "plugin": "build pair_style tnmlip, which runs compiled models in LAMMPS",
    "inspect": "describe a model or a dataset",
    "convert": "write structures as .cfg, extxyz or JSON",
    "check": "test an adapter against its contract",
}
DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):  # a terminal without Å or σ must not stop a fit
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    parser = argparse.ArgumentParser(
        prog="tnmlip",
        description="Machine-learning interatomic potentials with low-rank radial tensors.",
        epilog="Exit status: 0 done, 1 a failed fit or check, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"tnmlip {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False
        )
        for name, text in COMMANDS.items()
    }
    try:
        if not words or words[0] not in COMMANDS:
            parser.parse_args(words or ["--help"])
            parser.error("the command comes first")
        command, own = import_module(f"tnmlip.cli.{words[0]}"), parsers[words[0]]
        from tnmlip.cli.output import messages

        command.add_arguments(own, words[1:])
        own.add_argument("-q", "--quiet", action="store_true", help="show no progress and no notes")
        arguments = own.parse_intermixed_args(words[1:])
        with messages(quiet=arguments.quiet):
            return int(command.run(arguments))
    except TnmlipError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        print("error: out of memory; use less data, a smaller model or --optimizer lbfgs", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as in `tnmlip inspect ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
