"""`tnmlip inspect`."""

import argparse
from collections.abc import Iterable, Sequence
from typing import Any

from tnmlip.cli import DONE, options
from tnmlip.cli.output import (
    ERROR_HEADINGS,
    describe_counts,
    describe_terms,
    error_cells,
    print_compared,
    print_json,
    print_table,
)
from tnmlip.errors import InputError
from tnmlip.inspection import inspect
from tnmlip.model.loading import is_model_file
from tnmlip.model.parameters import spell_ranks

_MOST_ROWS = 12
_MOST_PAIRS = 28  # of seven elements


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    parser.add_argument(
        "paths", nargs="+", metavar="MODEL|DATA", help="a model, or files or folders of structures"
    )
    parser.add_argument(
        "--cutoff", type=float, metavar="R", help="for the distances in data, in Å; default 5"
    )
    options.add_json(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    if not (is_model := any(map(is_model_file, arguments.paths))):
        found = inspect(options.read_data(arguments, arguments.paths), **options.given(arguments, ["cutoff"]))
    elif len(arguments.paths) == 1:
        found = inspect(arguments.paths[0], arguments.species)
    else:
        raise InputError(
            "inspect takes one model, or data; for a model's errors on data use `tnmlip evaluate`"
        )
    (print_json if arguments.json else _print_model if is_model else _print_data)(found)
    return DONE


def _print_model(model: Any) -> None:
    record = dict(model["record"])
    errors, compared = record.pop("errors", {}), record.pop("compared", [])
    if doubted := record.pop("doubted", None):
        record["doubted"] = "\n".join(f"{each['origin']}: {each['label']}" for each in doubted)
    usual = model["usual_force_error"]
    facts = {
        "potential": model["potential"],
        "species": " ".join(model["species"])
        + " (types that the file does not name)" * model["species"][0].isdigit(),
        "distances": f"{model['min_distance']:.3f} to {model['cutoff']:g} Å",
        **({"core": model["core"]} if model["core"] else {}),
        **describe_terms(model),
        **model["settings"],
        "method": f"{model['method']} {spell_ranks(model['ranks'])}",
        "parameters": describe_counts(model["parameters"]),
        "error bars": f"usually below {usual:.3g} eV/Å" if usual else "none",
        **record,
    }
    print_table(["", ""], facts.items(), left=2)
    rows = [
        [
            name,
            *(" × ".join(map(str, each[key])) for key in ("shape", "folding")),
            _relative(each["singular_values"]),
        ]
        for name, each in model["blocks"].items()
    ]
    if rows:
        print_table(
            ["radial block", "shape", "as a matrix", "singular values, over the largest"], rows, left=4
        )
    print_compared(compared)
    if errors:
        print_table(["", *ERROR_HEADINGS], [[name, *error_cells(each)] for name, each in errors.items()])


def _relative(values: Sequence[float]) -> str:
    return " ".join(f"{each / (values[0] or 1):.2g}" for each in values[:_MOST_ROWS]) + " …" * (
        len(values) > _MOST_ROWS
    )


def _print_data(data: Any) -> None:
    facts = {
        "frames": f"{data['frames']}, with {data['atoms']} atoms",
        "species": " ".join(data["species"]),
        "labels": ", ".join(f"{count} with {label}" for label, count in data["labels"].items()),
        "compositions": _first(f"{formula} ({count})" for formula, count in data["compositions"].items()),
        "duplicates": _first(" = ".join(str(index + 1) for index in group) for group in data["duplicates"]),
        "outliers": _first((f"{each['origin']}: {each['description']}" for each in data["outliers"]), "\n"),
    }
    if data["suspect_units"]:
        facts["suspect units"] = _first(data["suspect_units"], "\n")
    pairs = data["pairs"]
    if len(pairs) > _MOST_PAIRS:
        present = sorted((pair for pair in pairs if pair["count"]), key=lambda pair: pair["shortest"])
        facts["pairs"] = (
            f"{len(present)} of the {len(pairs)} kinds occur; below are the {len(present[:_MOST_ROWS])} that come "
            "closest (see --json for all)"
        )
        pairs = present[:_MOST_ROWS]
    print_table(["", ""], facts.items(), left=2)
    rows = [
        [
            "-".join(pair["species"]),
            pair["origin"] or "",
            f"{pair['shortest']:.3f}" if pair["count"] else "-",
            pair["count"],
        ]
        for pair in pairs
    ]
    print_table(["pair", "closest in", "shortest, Å", f"within {data['cutoff']:g} Å"], rows, left=2)


def _first(items: Iterable[str], separator: str = ", ") -> str:
    texts = list(items)
    more = [f"and {len(texts) - _MOST_ROWS} more (see --json)"] if len(texts) > _MOST_ROWS else []
    return separator.join(texts[:_MOST_ROWS] + more) or "none"
