"""`tnmlip label`."""

import argparse
from collections.abc import Sequence

from tnmlip.cli import DONE, options
from tnmlip.cli.output import note, print_json
from tnmlip.labellers.finding import FORMS
from tnmlip.learning import label


def add_timeout(parser: argparse.ArgumentParser | argparse._ArgumentGroup) -> None:
    parser.add_argument(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="for one label; default 100 times the slowest so far, and a day for the first",
    )


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    parser.add_argument("frames", nargs="+", metavar="FRAMES", help="files or folders of structures")
    parser.add_argument("--labeller", required=True, metavar="LABELLER", help=FORMS)
    options.add_output(parser, "FILE", "a .cfg, .extxyz or .json file")
    parser.add_argument(
        "--resume",
        action="store_true",
        help="keep the labels so far, even though the labeller's file has changed",
    )
    add_timeout(parser)
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers share the work"
    )
    options.add_json(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    options.check_outputs([arguments.output], arguments.frames, overwrite=True)
    frames = options.read_data(arguments, arguments.frames)
    names = ("labeller", "output", "species", "resume", "force", "scheduler", "timeout")
    try:
        done = len(label(frames, **options.given(arguments, names)))
    except KeyboardInterrupt:
        note("no label is lost: repeat the command, without --force, to go on")
        raise
    if arguments.json:
        print_json({"output": arguments.output, "frames": done, "failed": len(frames) - done})
    else:
        failed = f" The labeller failed on {len(frames) - done} more, which a repeat tries again."
        print(f"Wrote {done} labelled frames to {arguments.output}.{failed * (done < len(frames))}")
    return DONE
