"""`tnmlip grade`."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tnmlip.active import ActiveSet
from tnmlip.cli import DONE, options
from tnmlip.cli.output import note, print_json, print_table
from tnmlip.data import Dataset
from tnmlip.data.formats.extxyz import write_extxyz
from tnmlip.data.writing import write_text, written_format
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.model.committee import COVERAGE, NO_BARS
from tnmlip.uncertainty.calibration import calibrate

_BANDS = (0, 1.01, 2, 10)
_WORST = 10


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_model_and_data(parser, "the structures to grade")
    parser.add_argument(
        "--train",
        action="append",
        metavar="FILE",
        help="what it was fitted to, for extrapolation grades instead of error bars; may be repeated",
    )
    parser.add_argument(
        "--calibrate",
        metavar="NEW",
        help="make error bars from these labelled frames, and save the model with them",
    )
    options.add_output(
        parser,
        "FILE",
        "an .extxyz file for the structures, with each atom's error bar or grade",
        required=False,
    )
    options.add_json(parser)
    options.add_threads(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    if output := arguments.output:
        if written_format(output) != "extxyz":
            raise InputError(f"{output}: only extxyz holds a number for each atom; end the name in .extxyz")
        options.check_outputs(
            [output], [*arguments.data, *(arguments.train or [])], overwrite=arguments.force
        )
    if arguments.calibrate:
        options.check_outputs([arguments.calibrate], arguments.data, overwrite=arguments.force)
    model, data = options.load_model_and_data(arguments)
    if arguments.calibrate:
        (model := calibrate(model, data, threads=arguments.threads)).save(arguments.calibrate)
        note(f"Wrote the model with its error bars to {arguments.calibrate}.")
    (_show_grades if arguments.train else _show_bars)(arguments, model, data)
    return DONE


def _show_bars(arguments: argparse.Namespace, model: Model, data: Dataset) -> None:
    if (committee := model.committee) is None:
        raise InputError(f"{arguments.model}: {NO_BARS}, or name its training data with --train")
    energies, sites = zip(*model.error_bars(data, threads=arguments.threads), strict=True)
    largest, far = [float(each.max()) for each in sites], [bool(committee.notice(each)) for each in sites]
    if arguments.output:
        tagged = [
            replace(frame, tags={**frame.tags, "energy_error": str(each)})
            for frame, each in zip(data, energies, strict=True)
        ]
        write_text(arguments.output, write_extxyz(tagged, force_error=sites))
    if arguments.json:
        bars = {"force_errors": largest, "energy_errors": energies, "max_force_error": max(largest)}
        print_json(bars | {"usual_force_error": committee.usual, "far_outside": far})
        return
    median, ninth = np.quantile(np.concatenate(sites), [0.5, COVERAGE], method="higher")
    print(
        f"Half the atoms have error bars below {median:.3g} eV/Å, and nine in ten below {ninth:.3g}. In its own "
        f"data that is {committee.usual:.3g}.\n{sum(far)} of the {len(data)} frames lie far outside that data.\n"
    )
    rows = [
        [data[index].origin, sites[index].argmax() + 1, f"{largest[index]:.3g}", f"{energies[index]:.3g}"]
        for index in np.argsort(np.negative(largest), kind="stable")[:_WORST]
    ]
    print_table(["highest", "atom", "force, eV/Å", "energy, eV"], rows)


def _show_grades(arguments: argparse.Namespace, model: Model, data: Dataset) -> None:
    active = ActiveSet(
        model, options.read_data_for(arguments, arguments.train, model), threads=arguments.threads
    )
    sites = active.site_grades(data)
    grades = np.array([each.max() for each in sites])
    if output := arguments.output:
        tagged = [
            replace(frame, tags={**frame.tags, "max_grade": str(each)})
            for frame, each in zip(data, grades, strict=True)
        ]
        write_text(output, write_extxyz(tagged, grade=sites))
    if arguments.json:
        print_json({"grades": grades.tolist(), "max_grade": float(grades.max()), "active_set": len(active)})
        return
    names = [*(f"{low:g} to {high:g}" for low, high in pairwise(_BANDS)), f"above {_BANDS[-1]:g}"]
    counts = np.bincount(np.searchsorted(_BANDS[1:], grades), minlength=len(_BANDS))
    print(f"The active set has {len(active)} atoms, from {len(set(active.frames))} frames.\n")
    print_table(["grade", "frames"], zip(names, counts, strict=True))
    worst = np.argsort(-grades, kind="stable")[:_WORST]
    rows = [[data[index].origin, sites[index].argmax() + 1, f"{grades[index]:.3g}"] for index in worst]
    print_table(["highest", "atom", "grade"], rows)
