"""Results go to standard output; progress, notes and warnings to standard error."""

import json
import logging
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import inf
from typing import Any

from tnmlip.errors import TnmlipWarning

ERROR_HEADINGS = ("loss", "energy RMSE\nmeV/atom", "force RMSE\nmeV/Å", "stress RMSE\nmeV/Å³")
MEASURE_HEADINGS = ("loss", "error", *(heading.replace(" RMSE", "") for heading in ERROR_HEADINGS[1:]))
ERROR_KEYS = ("loss", "energy_rmse", "force_rmse", "stress_rmse")
_FORMATS = {
    **dict.fromkeys(("mf", "mfra", "r-mf"), "a product of two matrices"),
    **dict.fromkeys(("tf", "r-tf"), "a tensor train"),
    "tucker": "a small core with a matrix for each axis (Tucker)",
    "cp": "a matrix for each axis (CP)",
    "sparse": "a sparse array",
}


def note(text: object) -> None:
    """One line on standard error, looked up anew each time, since a live display replaces it."""
    print(text, file=sys.stderr)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextmanager
def messages(*, quiet: bool) -> Iterator[None]:
    """Show the library's log and warnings as plain lines, each warning once."""
    logger, handler = logging.getLogger("tnmlip"), _Notes()
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            note(f"warning: {message}")

    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", TnmlipWarning)
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def print_json(value: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is null."""

    def finite(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: finite(each) for key, each in item.items()}
        if isinstance(item, list | tuple):
            return [finite(each) for each in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(finite(value), indent=2))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1) -> None:
    """The first `left` columns are text, and the others numbers. Nothing is read as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_header=any(headings), show_edge=False, pad_edge=False)
    for column, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if column < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    with console.capture() as captured:
        console.print(table, "")
    print(*(line.rstrip() for line in captured.get().splitlines()), sep="\n")


def error_cells(
    errors: Mapping[str, float | None], spread: Mapping[str, float | None] | None = None
) -> list[str]:
    """The cells under `ERROR_HEADINGS`."""

    def cell(key: str) -> str:
        values = [each[key] for each in (errors, spread) if each is not None]
        texts = [
            f"{value:.3e}" if key == "loss" else f"{1000 * value:.2f}"
            for value in values
            if value is not None
        ]
        return " ± ".join(texts) or "-"

    return [cell(key) for key in ERROR_KEYS]


def measure_rows(
    name: str,
    errors: Mapping[str, float | None],
    spread: Mapping[str, float | None] | None = None,
) -> list[list[str]]:
    """A name, and the cells under `MEASURE_HEADINGS`: the RMSEs, and any mean and largest absolute errors."""
    loss, *cells = error_cells(errors, spread)
    rows = [[name, loss, "RMSE", *cells]]
    for title, measure in (("MAE", "mae"), ("largest", "max")):
        values = [errors.get(key.replace("rmse", measure)) for key in ERROR_KEYS[1:]]
        if any(value is not None for value in values):
            rows.append(
                ["", "", title, *("-" if value is None else f"{1000 * value:.2f}" for value in values)]
            )
    return rows


def describe_format(method: str, ranks: str) -> str:
    """In words, for someone who knows no einsum."""

    def words(part: str) -> str:
        return (
            f"a network of {part.count(',') + 1} small arrays" if "->" in part else _FORMATS.get(part, part)
        )

    return " plus ".join(map(words, method.split("+"))) + f", of rank {ranks}" * bool(ranks)


def describe_terms(summary: Mapping[str, Any]) -> dict[str, str]:
    """A model's charges and dispersion, if it has them."""
    charges = ", ".join(f"{symbol} {charge:+.3f}" for symbol, charge in summary["charges"].items())
    rows = {"charges": charges, "dispersion": summary["dispersion"] and f"D3(BJ) for {summary['dispersion']}"}
    return {name: text for name, text in rows.items() if text}


def describe_counts(counts: Mapping[str, int]) -> str:
    stored, dense = counts["radial_stored"], counts["radial_dense"]
    share = f" ({stored / dense:.0%})" if dense else ""
    pattern = f", and a pattern of {counts['pattern_bytes']} bytes" if "pattern_bytes" in counts else ""
    return f"{counts['total']} in all; radial: {stored} stored of {dense}{share}, {counts['radial_free']} free{pattern}"


def print_compared(compared: Sequence[Mapping[str, Any]]) -> None:
    """The formats that a fit chose among, the best first."""
    rows = [
        [
            each["method"],
            each["rank"][:30],
            each["stored"],
            "-" if each["foretold_rise"] is None else f"{each['foretold_rise']:+.1%}",
            "-" if each["loss"] is None else f"{each['loss']:.3e}",
        ]
        for each in sorted(compared, key=lambda each: (each["loss"] or inf, each["foretold_rise"] or 0.0))
    ]
    if rows:
        print_table(
            ["compared", "rank", "stored", "loss rises by,\nforetold", "loss after a\nshort refit"],
            rows,
            left=2,
        )
