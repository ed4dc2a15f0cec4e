"""`tnmlip select`."""

import argparse
from collections.abc import Sequence

import numpy as np

from tnmlip.active import ActiveSet, select
from tnmlip.active.cutting import CUT_ATOMS, error_bars, most_doubtful
from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json
from tnmlip.data import write
from tnmlip.data.writing import written_format
from tnmlip.errors import InputError

_CANDIDATES = 4  # cells that are cut for each that is chosen


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "the pool of structures to choose from")
    parser.add_argument(
        "--train", action="append", metavar="FILE", help="what has labels already; may be repeated"
    )
    parser.add_argument(
        "--cut",
        action="store_true",
        help="choose among small periodic cells around the atoms that have large error bars, or that extrapolate",
    )
    parser.add_argument(
        "--cut-atoms",
        type=int,
        default=CUT_ATOMS,
        metavar="N",
        help=f"about N in such a cell; default {CUT_ATOMS}",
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
    if arguments.cut:
        cells = _CANDIDATES * (arguments.count or (arguments.atoms or 0) // arguments.cut_atoms or 20)
        if model.committee:
            doubts, least = error_bars(model, pool, arguments.threads), model.committee.usual
            pool = most_doubtful(model, pool, doubts, least, arguments.cut_atoms, cells, cells)
        elif train:
            active = ActiveSet(model, train, threads=arguments.threads)
            pool = active.cut(pool, atoms=arguments.cut_atoms, in_all=cells)
        else:
            raise InputError(
                "this model has no error bars, so --cut needs --train to tell which atoms extrapolate"
            )
    indices = select(model, pool, train=train, **keywords) if pool else np.zeros(0, dtype=int)
    chosen, output = pool[indices], arguments.output if len(indices) else None
    if output:
        write(output, chosen)
    if arguments.json:
        print_json(
            {"indices": indices.tolist(), "frames": len(chosen), "atoms": chosen.atom_count, "output": output}
        )
    elif not chosen:
        way_out = "" if arguments.cut else "; --count picks the most useful anyway"
        print(f"no frame of the pool extrapolates, so nothing was written{way_out}")
    else:
        print(f"chose {len(chosen)} of {len(pool)} frames, with {chosen.atom_count} atoms")
        print(f"wrote {output}" if output else "\n".join(frame.origin for frame in chosen))
    return DONE
