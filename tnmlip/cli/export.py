"""`tnmlip export`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json
from tnmlip.deploy import library
from tnmlip.deploy.quoting import naming
from tnmlip.model import Model, load
from tnmlip.model.elements import cut_down


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    parser.add_argument("model", metavar="MODEL", help=options.MODEL_FILES)
    options.add_output(parser, "FILE", "the .so, .mtp, .almtp, .yace or nep.txt file to write")
    parser.add_argument(
        "--cpu",
        help="for .so, the oldest CPU that is to run it, such as x86-64-v3; by default this machine's",
    )
    parser.add_argument(
        "--precision",
        choices=["double", "single"],
        default="double",
        help="for .so; single is faster, and measures its own error",
    )
    parser.add_argument(
        "--drop-core", action="store_true", help="leave out a ZBL core, which .mtp cannot hold"
    )
    parser.add_argument(
        "--unsafe", action="store_true", help="even though it failed the test at the end of its fit"
    )
    parser.add_argument(
        "--grades",
        action="append",
        metavar="TRAIN",
        help="the training data, so that a .so or .almtp can grade",
    )
    options.add_json(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    options.check_outputs(
        [arguments.output], [arguments.model, *(arguments.grades or [])], overwrite=arguments.force
    )
    model = load(arguments.model, arguments.species)
    train = arguments.grades and options.read_data(arguments, arguments.grades, model.species)
    names_types = bool(train) and any(frame.type_names for frame in train)  # as of a .cfg file
    if model.potential.provides("with_species") or not names_types:
        model = cut_down(model, arguments.species)
    error = model.export(
        arguments.output,
        grades=train,
        **options.given(arguments, ["drop_core", "cpu", "precision", "unsafe"]),
    )
    if arguments.json:
        lines = lammps_lines(model, Path(arguments.output), grades=bool(train))
        print_json(
            {"output": arguments.output, "species": model.species, "lammps": []}
            | {_program(model, Path(arguments.output)).lower(): lines}
            | ({} if error is None else {"rounding": error})
        )
    else:
        if error is not None:
            print(f"Single precision changes forces on sample cells by at most {1000 * error:.2g} meV/Å.")
        print_usage(model, Path(arguments.output), grades=bool(train))
    return DONE


def lammps_lines(model: Model, path: Path, *, grades: bool = False) -> list[str]:
    if path.suffix.lower() == library.SUFFIX:
        return naming(
            path.name, lambda name: library.lammps_lines(name, model.potential, model.arrays, grades=grades)
        )
    lines_for = model.potential.lammps_lines
    return naming(path.name, lines_for) if _program(model, path) == "LAMMPS" else lines_for(path.name)


def _program(model: Model, path: Path) -> str:
    return "LAMMPS" if path.suffix.lower() == library.SUFFIX else model.potential.program


def print_usage(model: Model, path: Path, *, grades: bool = False) -> None:
    """The type order, and how LAMMPS uses the exported file."""
    lines, program = lammps_lines(model, path, grades=grades), _program(model, path)
    first = int(program == "LAMMPS" and bool(lines))
    types = ", ".join(f"{number} = {symbol}" for number, symbol in enumerate(model.species, first))
    print(
        f"Wrote {path}.", f"In LAMMPS, number the atom types {types}:" if first else f"Its types are {types}."
    )
    if lines and not first:
        print(f"In {program}'s input:")
    print("".join(f"    {line}\n" for line in lines), end="")
