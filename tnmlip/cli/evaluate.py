"""`tnmlip evaluate`."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict

from tnmlip.cli import DONE, options
from tnmlip.cli.output import MEASURE_HEADINGS, measure_rows, note, print_json, print_table
from tnmlip.data import write
from tnmlip.data.writing import written_format
from tnmlip.model.metrics import deviations


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "files or folders of labelled structures")
    options.add_output(
        parser,
        "FILE",
        "a .extxyz, .cfg or .json file for the structures with the model's labels",
        required=False,
    )
    options.add_json(parser)
    options.add_weights(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    if output := arguments.output:
        written_format(output)
        options.check_outputs([output], arguments.data, overwrite=arguments.force)
    model, data = options.load_model_and_data(arguments)
    errors = asdict(model.evaluate(data, **options.given(arguments, ["threads", *options.WEIGHTS])))
    predicted = model.predict(data, threads=arguments.threads)
    errors |= deviations(data, predicted)
    if output:
        write(output, predicted)
    elif errors["loss"] is None:
        note("warning: no frame has a label; name unusual keys with --energy-key and --force-key")
    if arguments.json:
        print_json(
            errors | {"frames": len(data), "atoms": data.atom_count} | ({"output": output} if output else {})
        )
        return DONE
    print_table(["", *MEASURE_HEADINGS], measure_rows(f"{len(data)} frames, {data.atom_count} atoms", errors))
    if output:
        print(f"Wrote the structures with the model's labels to {output}.")
    return DONE
