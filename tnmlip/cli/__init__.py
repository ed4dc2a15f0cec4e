"""The `tnmlip` command: one module for each subcommand, which parses and prints and nothing else.

A subcommand's module is imported only when it runs, so `tnmlip --help` starts at once.
"""

import os
import shlex
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from tnmlip import __version__
from tnmlip.cli.examples import epilog
from tnmlip.cli.parser import Parser, closest
from tnmlip.errors import InputError, TnmlipError

COMMANDS = {
    "demo": "fit a small made-up alloy, dense and at half size",
    "learn": "make a training set and a potential, from a structure and a labeller",
    "label": "calculate the energies, forces and stresses of structures, with a labeller",
    "fit": "fit a potential to labelled structures",
    "evaluate": "report a model's errors on labelled structures",
    "stability": "heat and squeeze a model until it breaks down, and find its holes",
    "properties": "calculate a crystal's cell, elastic constants, defect energies and phonons",
    "compress": "bring an existing model to lower ranks",
    "prune": "make a model faster by dropping basis functions",
    "ranks": "show the loss against the number of parameters",
    "report": "write an HTML page on a model and its errors",
    "grade": "show a model's error bars on some structures, or how far it extrapolates",
    "select": "pick the structures that are most worth labelling",
    "export": "compile a model for LAMMPS, or write it as .mtp, .yace or nep.txt",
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
    try:
        if not words or words[0] not in COMMANDS:
            _refuse_or_help(words)
        name, *rest = words
        parser = command_parser(name, rest)
        arguments = parser.parse_words(rest)
        from tnmlip.cli.output import messages

        with messages(quiet=arguments.quiet):
            return int(import_module(f"tnmlip.cli.{name}").run(arguments))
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


def command_parser(name: str, words: Sequence[str] = ()) -> Parser:
    """The flags depend on the `words`, which may name a potential."""
    text = COMMANDS[name]
    parser = Parser(prog=f"tnmlip {name}", description=f"{text[0].upper()}{text[1:]}.", epilog=epilog(name))
    import_module(f"tnmlip.cli.{name}").add_arguments(parser, words)
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress and no notes")
    parser.shorten_usage()
    return parser


def _refuse_or_help(words: Sequence[str]) -> NoReturn:
    parser = Parser(
        prog="tnmlip",
        description="Fit, compress and run machine-learning interatomic potentials.",
        epilog="Begin with `tnmlip demo`. Each command has its own --help, with examples.\n\n"
        "Exit status: 0 done, 1 a failed fit or check, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"tnmlip {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND")
    for name, text in COMMANDS.items():
        commands.add_parser(name, help=text)
    if not words or words[0] in ("-h", "--help", "--version"):
        parser.parse_args(words[:1] or ["--help"])
    if command := next((word for word in words if word in COMMANDS), None):
        rest = list(words)
        rest.remove(command)
        parser.error(f"the command comes first: tnmlip {shlex.join([command, *rest])}")
    guess = closest(words[0], COMMANDS) or {"train": "fit", "test": "evaluate", "predict": "evaluate"}.get(
        words[0]
    )
    hint = f"did you mean {guess}?" if guess else "`tnmlip --help` lists them"
    parser.error(f"there is no command {words[0]}; {hint}")
