"""`tnmlip evaluate`."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict

from tnmlip.cli import DONE, options
from tnmlip.cli.output import MEASURE_HEADINGS, measure_rows, note, print_json, print_table
from tnmlip.data import write
from tnmlip.data.writing import written_format
from tnmlip.model.committee import COVERAGE
from tnmlip.model.metrics import beside_bars, coverage, deviations, offset_free_energy_rmse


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
    errors["energy_rmse_without_offsets"] = free = offset_free_energy_rmse(data, predicted)
    covered = {}
    if model.committee and errors["loss"] is not None:
        errors |= (
            covered := coverage(
                beside_bars(data, predicted, model.error_bars(data, threads=arguments.threads))
            )
        )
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
    if free is not None:
        print(f"Without each element's offset, the energy RMSE is {1000 * free:.2f} meV/atom.")
    if shares := [
        f"{each:.0%} of the {name.split('_')[0]} errors" for name, each in covered.items() if each is not None
    ]:
        print(f"The error bars cover {' and '.join(shares)}; they aim at {COVERAGE:.0%}.")
    if output:
        print(f"Wrote the structures with the model's labels to {output}.")
    return DONE
