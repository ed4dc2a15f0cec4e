"""`tnmlip stability`."""

import argparse
from collections.abc import Sequence

from tnmlip.cli import DONE, options
from tnmlip.cli.output import note, print_json, print_table
from tnmlip.stability import check_stability

_MOST_ROWS = 21


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "structures like those to be simulated; they need no labels")
    parser.add_argument(
        "--max-temperature", type=float, metavar="K", help="default five times the data's, and at least 6000"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="default 0")
    options.add_json(parser)
    options.add_threads(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    model, data = options.load_model_and_data(arguments)
    found = check_stability(model, data, **options.given(arguments, ["max_temperature", "seed", "threads"]))
    if found.has_failed:
        cause = f", since it {found.collapse}" if found.collapse else ""
        note(
            f"warning: this model is not safe for molecular dynamics{cause}; "
            "`tnmlip fit DATA --start MODEL` repairs it"
        )
    elif not found.is_safe:
        note(
            f"warning: this test is too cold for a verdict; give --max-temperature {found.needed_temperature:.0f}"
        )
    if arguments.json:
        print_json({"barriers": {}, "barrier_distances": {}} | found.summary())
        return DONE
    print(f"The model {found}.\n")
    rows = [
        [name, f"{height:.3g}" if distance else "no hole", f"{distance:.2f}" if distance else "-"]
        for name, (height, distance) in found.worst_barriers(_MOST_ROWS)
    ]
    print_table(["pair", "barrier to\ncollapse, eV", "at, Å"], rows)
    if len(found.barriers) > len(rows):
        print(f"These are the lowest of {len(found.barriers)}; --json gives all.")
    return DONE
