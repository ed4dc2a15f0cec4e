"""`tnmlip ranks`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from tnmlip.cli import DONE, options
from tnmlip.cli.output import ERROR_HEADINGS, error_cells, print_json, print_table
from tnmlip.cli.progress import progress_display
from tnmlip.training import scan_ranks
from tnmlip.training.ranks_plot import picture_format

_MOST_VALUES = 10


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    parser.add_argument("train", nargs="+", metavar="TRAIN", help="files or folders of labelled structures")
    parser.add_argument("--methods", "--method", metavar="A,B", help="those to compare; default mf,tf,tucker")
    options.add_output(parser, "PLOT", "a .png, .svg or .pdf file to draw", required=False)
    options.add_json(parser)
    options.add_search(parser)
    options.add_reading(parser)
    options.add_potential(parser, words)


def run(arguments: argparse.Namespace) -> int:
    if arguments.output:
        picture_format(arguments.output)
        options.check_outputs([Path(arguments.output)], arguments.train, overwrite=arguments.force)
    data, valid = options.with_valid(arguments, options.read_data(arguments, arguments.train))
    keywords = options.given(arguments, ["potential", "cutoff", "methods", *options.SEARCH])
    with progress_display(quiet=arguments.quiet) as show:
        scan = scan_ranks(data, valid=valid, callback=show, **keywords, **options.adapter_options(arguments))
    summary = scan.summary()
    if arguments.json:
        print_json(summary)
    else:
        print(
            f"Errors on {'--valid' if valid else 'a fifth of the frames, held out'}; prior {scan.prior:g}.\n"
        )
        rows = [
            [
                row["method"],
                row["rank"],
                counts["radial_stored"],
                f"{counts['radial_stored'] / counts['radial_dense']:.2f}",
                counts["total"],
                *error_cells(row["held_out"]),
            ]
            for row in summary["trials"]
            for counts in [row["parameters"]]
        ]
        print_table(["method", "rank", "radial", "keep", "total", *ERROR_HEADINGS], rows, left=2)
        spectra = [
            [method, block, number + 1, " ".join(f"{value:.2g}" for value in values[:_MOST_VALUES])]
            for method, blocks in scan.singular_values.items()
            for block, unfoldings in blocks.items()
            for number, values in enumerate(unfoldings)
        ]
        print_table(
            ["method", "block", "unfolding", "leading singular values of the dense fit"], spectra, left=4
        )
    if arguments.output:
        scan.plot(arguments.output)
    return DONE
