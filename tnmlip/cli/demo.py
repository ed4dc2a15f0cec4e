"""`tnmlip demo`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from tnmlip.cli import DONE, options
from tnmlip.cli.export import print_usage
from tnmlip.cli.output import ERROR_HEADINGS, error_cells, note, print_json, print_table
from tnmlip.cli.progress import progress_display
from tnmlip.data import write
from tnmlip.data.emt import emt_alloys
from tnmlip.errors import InputError
from tnmlip.model.parameters import spell_ranks
from tnmlip.training import fit

_TRAIN, _VALID, _LEVEL, _ITERATIONS = 80, 30, 12, 15
_FILES = ("train.extxyz", "valid.extxyz", "dense.tnmlip", "half.tnmlip", "half.mtp")


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_output(
        parser, "FOLDER", "where its files go; default tnmlip-demo, or the next free number", required=False
    )
    parser.add_argument("--threads", type=int, metavar="N", help="default OMP_NUM_THREADS, else all cores")
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    folder = _folder(arguments)
    train_file, valid_file, dense_file, half_file, exported = paths = [folder / name for name in _FILES]
    options.check_outputs(paths, [], overwrite=arguments.force)

    labels = "model-labelled by ASE's EMT, not DFT"
    (note if arguments.json else print)(
        f"{_TRAIN} + {_VALID} rattled Ni-Cu-Ag-Au cells, {labels}; MTP of level {_LEVEL}.\n"
    )
    data = emt_alloys(_TRAIN + _VALID, ["Ni", "Cu", "Ag", "Au"])
    train, valid = data[:_TRAIN], data[_TRAIN:]
    write(train_file, train)
    write(valid_file, valid)

    with progress_display(quiet=arguments.quiet) as show:
        shared = {
            "level": _LEVEL,
            "valid": valid,
            "max_iter": _ITERATIONS,
            "threads": arguments.threads,
            "callback": show,
        }
        dense = fit(train, **shared)
        half = fit(train, method="mf", keep=0.5, prior=dense.prior, **shared)
    dense.model.save(dense_file)
    half.model.save(half_file)
    half.model.export(exported)

    if arguments.json:
        print_json(
            {"labels": labels, "folder": str(folder), "dense": dense.summary(), "half": half.summary()}
        )
        return DONE
    rows = [
        [
            f"{model.method} {spell_ranks(model.ranks)}",
            model.counts.radial_stored,
            *error_cells(result.summary()["valid"]),
            f"{result.seconds:.0f}",
        ]
        for result, model in ((dense, dense.model), (half, half.model))
    ]
    print_table(["validation", "radial\nparameters", *ERROR_HEADINGS, "seconds"], rows)
    print_usage(half.model, exported)
    print(f"\nNext: tnmlip fit {train_file} --valid {valid_file} --keep 0.5 -o mine.tnmlip")
    return DONE


def _folder(arguments: argparse.Namespace) -> Path:
    """A second run goes to a new folder, rather than fail or overwrite."""
    folder, number = Path(arguments.output or "tnmlip-demo"), 1
    while folder.exists() and not (arguments.output or arguments.force):
        number += 1
        folder = Path(f"tnmlip-demo-{number}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made: {error.strerror}; name another folder with -o"
        ) from error
    return folder
