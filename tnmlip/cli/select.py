"""`tnmlip select`."""

import argparse
from collections.abc import Sequence

from tnmlip.active import select
from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json
from tnmlip.data import write
from tnmlip.data.writing import written_format


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "the pool of structures to choose from")
    parser.add_argument(
        "--train", action="append", metavar="FILE", help="what has labels already; may be repeated"
    )
    budget = parser.add_argument_group("the budget; without one, every frame that enters the active set")
    budget.add_argument("--count", type=int, metavar="N", help="at most N frames")
    budget.add_argument("--atoms", type=int, metavar="N", help="at most N atoms in all")
    options.add_output(parser, "FILE", "a .cfg, .extxyz or .json file for the chosen frames", required=False)
    options.add_json(parser)
    options.add_weights(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.output:
        written_format(arguments.output)
        inputs = [*arguments.data, *(arguments.train or [])]
        options.check_outputs([arguments.output], inputs, overwrite=arguments.force)
    model, pool = options.load_model_and_data(arguments)
    train = options.read_data_for(arguments, arguments.train, model) if arguments.train else None
    keywords = options.given(arguments, ["count", "atoms", "threads", *options.WEIGHTS])
    indices = select(model, pool, train=train, **keywords)
    chosen, output = pool[indices], arguments.output if len(indices) else None
    if output:
        write(output, chosen)
    if arguments.json:
        print_json(
            {"indices": indices.tolist(), "frames": len(chosen), "atoms": chosen.atom_count, "output": output}
        )
    elif not chosen:
        print(
            "no frame of the pool extrapolates, so nothing was written; --count picks the most useful anyway"
        )
    else:
        print(f"chose {len(chosen)} of {len(pool)} frames, with {chosen.atom_count} atoms")
        print(f"wrote {output}" if output else "\n".join(frame.origin for frame in chosen))
    return DONE
