"""The picture of a rank scan."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tnmlip.errors import InputError
from tnmlip.files import PathLike, write_atomic


def picture_format(path: PathLike) -> str:
    """The format that a name asks for."""
    if (suffix := Path(path).suffix.lower()) not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a plot's name ends in .png, .svg or .pdf")
    return suffix[1:]


def plot_scan(summary: Mapping[str, Any], path: PathLike) -> None:
    """Draw `RankScan.summary()`: held-out loss against size, and the dense fit's singular values."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(10, 4), layout="constrained")
    losses, spectra = figure.subplots(1, 2)
    dense, *trials = summary["trials"]
    size, loss = dense["parameters"]["radial_stored"], dense["held_out"]["loss"]
    losses.axhline(loss, color="0.4", linestyle="--", linewidth=1)
    losses.plot(size, loss, "s", color="0.2", label=dense["method"])
    for number, (method, blocks) in enumerate(summary["singular_values"].items()):
        rows, colour = [row for row in trials if row["method"] == method], f"C{number}"
        sizes = [row["parameters"]["radial_stored"] for row in rows]
        losses.plot(sizes, [row["held_out"]["loss"] for row in rows], "o-", color=colour, label=method)
        for values in (values for unfoldings in blocks.values() for values in unfoldings if values[0] > 0):
            spectra.plot(
                np.arange(len(values)) + 1, np.divide(values, values[0]), ".-", color=colour, linewidth=1
            )
    losses.set(xlabel="radial parameters stored", ylabel=f"loss ({summary['held_out']})", yscale="log")
    losses.legend()
    spectra.set(xlabel="index, for each unfolding", ylabel="singular value / largest", yscale="log")
    spectra.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(content := io.BytesIO(), format=picture_format(path), dpi=150)
    write_atomic(path, content.getvalue())
