"""`tnmlip learn`."""

import argparse
from collections.abc import Sequence

from tnmlip.cli import DONE, options
from tnmlip.cli.label import add_timeout
from tnmlip.cli.output import note, print_json, print_table
from tnmlip.data import Dataset
from tnmlip.labellers.finding import FORMS
from tnmlip.learning import learn
from tnmlip.learning.cells import SITUATIONS
from tnmlip.model import load
from tnmlip.model.elements import gaining_elements

_OWN = (
    *("labeller", "temperature", "pressure", "labels", "atoms", "explore", "start", "tolerance"),
    *("output", "resume", "force", "species", "timeout"),
)


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    parser.add_argument("structures", nargs="*", metavar="STRUCTURE", help="crystals, alloys or molecules")
    group = parser.add_argument_group("what to learn")
    group.add_argument(
        "--labeller",
        required=True,
        metavar="LABELLER",
        help=f"{FORMS}; or files, for a queue",
    )
    add_timeout(group)
    group.add_argument("--temperature", metavar="LOW:HIGH", help="in K; a structure needs it")
    group.add_argument("--pressure", metavar="LOW:HIGH", help="in GPa; default 0")
    group.add_argument("--labels", type=int, metavar="N", help="ask for at most N; default 300")
    group.add_argument(
        "--atoms", type=int, metavar="N", help="about N in a cell; default 32, or 64 with --from"
    )
    group.add_argument("--explore", metavar="NAME,...", help=f"of {', '.join(SITUATIONS)}; default all")
    group.add_argument("--start", metavar="MODEL", help="a model to go on from, which forgets nothing")
    group.add_argument(
        "--from",
        dest="frames",
        nargs="+",
        action="extend",
        metavar="FRAMES",
        help="your own run, NEB images or defect cells, whose doubtful places are to be learned",
    )
    group.add_argument("--tolerance", type=float, metavar="EV_PER_A", help="stop at this force error")
    group.add_argument(
        "--data", action="append", metavar="FILE", help="frames that have this labeller's labels already"
    )
    options.add_potential(parser, [word for word in words if not word.startswith("--prior")])
    options.add_size(parser)
    options.add_fitting(parser, validates=False)


def run(arguments: argparse.Namespace) -> int:

    def reading(types: tuple[str, ...] | None) -> list[Dataset | None]:
        return [
            options.read_data(arguments, paths, types, random_alloy=paths is arguments.structures)
            if paths
            else None
            for paths in (arguments.structures, arguments.frames, arguments.data)
        ]

    start = arguments.start and load(arguments.start, arguments.species)
    structures, frames, data = gaining_elements(start, reading)[1] if start else reading(None)
    names = [*_OWN, "potential", "cutoff", *options.SIZE, *options.SEARCH, *options.SAFETY]
    try:
        result = learn(
            structures,
            from_=frames,
            data=data,
            **options.given(arguments, names),
            **options.adapter_options(arguments),
        )
    except KeyboardInterrupt:
        note("no label is lost: repeat the command with --resume to go on")
        raise
    if arguments.json:
        print_json(result.summary() | {"output": arguments.output if result.model else None})
    elif result.model:
        page = result.data.with_name(result.data.name.replace("-labels.extxyz", "-learning")) / "curve.html"
        print_table(["", ""], (result.facts() | {"saved": f"{arguments.output}, and {page}"}).items(), left=2)
    else:
        print(
            f"Calculate the structure in each of these {len(result.waiting)} folders, with forces and stress."
        )
        print(
            "Leave the output there, and repeat this command. It goes on once half are done.",
            *result.waiting,
            sep="\n",
        )
    return DONE
