"""The report's pictures. They hold no text from the user's files."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from math import ceil
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tnmlip.arrays import Array
from tnmlip.errors import InputError
from tnmlip.model import Model
from tnmlip.reporting.comparison import QUANTITIES, Compared, joined
from tnmlip.training.search.size import block_format, radial_blocks

MOST_SPECIES = 6
"""Pairs are drawn for this many species."""
_LEAST_MAPPED = 5
_MOST_POINTS = 3000  # more are drawn as a density
_LARGEST = 1e100


def parity(frames: Sequence[Compared]) -> Figure | None:
    """Predictions against labels, and under them the errors."""
    present = {name: rows for name in QUANTITIES if len(rows := _drawable(joined(frames, name)))}
    if not present:
        return None
    figure = Figure(figsize=(3.6 * len(present), 5.2), layout="constrained")
    panels = figure.subplots(2, len(present), sharex="col", squeeze=False, height_ratios=(2, 1))
    for (name, rows), (upper, lower) in zip(present.items(), panels.T, strict=True):
        labels, predictions, unit = *rows.T, QUANTITIES[name]
        _cloud(upper, labels, predictions)
        _cloud(lower, labels, 1000 * (predictions - labels))
        upper.axline((labels[0], labels[0]), slope=1, color="0.4", linewidth=0.7)
        lower.axhline(0, color="0.4", linewidth=0.7)
        upper.set(title=name, ylabel=f"model, {unit}")
        lower.xaxis.set_major_locator(MaxNLocator(4))
        lower.set(xlabel=f"label, {unit}", ylabel=f"error, m{unit}")
    return figure


def error_bars(pairs: Mapping[str, Array]) -> Figure | None:
    """True errors against their bars."""
    present = {
        name: rows for name, each in pairs.items() if len(rows := _drawable(each[(each > 0).all(axis=1)]))
    }
    if not present:
        return None
    figure = Figure(figsize=(4 * len(present), 3.4), layout="constrained")
    for (name, rows), panel in zip(
        present.items(), figure.subplots(1, len(present), squeeze=False)[0], strict=True
    ):
        shown, unit = rows[:: 1 + len(rows) // _MOST_POINTS], "eV/Å" if name == "force" else "eV"
        panel.loglog(*shown.T, ".", markersize=3, alpha=0.5, markeredgewidth=0, rasterized=True)
        panel.plot(ends := [rows[:, 0].min() / 2, 2 * rows[:, 0].max()], ends, color="0.4", linewidth=0.7)
        panel.set(title=name.capitalize(), xlabel=f"error bar, {unit}", ylabel=f"true error, {unit}")
    return figure


def volumes(each: Sequence[float], relaxed: float | None) -> Figure:
    """How many frames have which volume an atom."""
    figure = Figure(figsize=(5.5, 2.6), layout="constrained")
    panel = figure.subplots()
    panel.hist(each, bins=np.linspace(0.9 * min(each), 1.1 * max(each), 61).tolist())
    if relaxed:
        panel.axvline(relaxed, color="C1", label="the relaxed crystal")
        panel.legend()
    panel.set(xlabel="volume, Å³/atom", ylabel="frames")
    panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def radial_functions(model: Model, species: Sequence[int], shortest: Array) -> Figure | None:
    """A panel for each centre and neighbour."""
    if not model.potential.provides("radial_functions"):
        return None
    distances = _distances(model, shortest)
    functions = model.potential.radial_functions(model.arrays, distances)
    sizes = np.abs(functions).max(axis=(0, 1, 3), keepdims=True)
    functions /= np.where(sizes > 0, sizes, 1.0)
    figure = Figure(figsize=(2.4 * len(species) + 1, 1.7 * len(species) + 0.8), layout="constrained")
    panels = figure.subplots(len(species), len(species), sharex=True, sharey=True, squeeze=False)
    for (row, column), panel in np.ndenumerate(panels):
        centre, neighbour = species[row], species[column]
        panel.plot(distances, functions[centre, neighbour].T, linewidth=1)
        panel.set_title(f"{model.species[centre]} ← {model.species[neighbour]}", fontsize=10)
        _shade_unseen(panel, distances, shortest[centre, neighbour])
    figure.supxlabel("distance, Å", fontsize=10)
    return figure


def dimers(model: Model, species: Sequence[int], shortest: Array) -> Figure:
    """The energy of each pair alone, from that of the two atoms apart."""
    distances, pairs = _distances(model, shortest, 0.7), list(combinations_with_replacement(species, 2))
    columns = ceil(len(pairs) / ceil(len(pairs) / 5))
    figure = Figure(
        figsize=(2.2 * columns + 0.6, 1.9 * ceil(len(pairs) / columns) + 0.5), layout="constrained"
    )
    for place, (first, second) in enumerate(pairs, 1):
        symbols = [model.species[first], model.species[second]]
        energies = np.full(len(distances), np.nan)
        dimer = Atoms(symbols, calculator=Model(model.potential, model.factors).calculator(skin=0, threads=1))
        for index, distance in enumerate(distances):
            dimer.positions[1, 0] = distance
            with suppress(InputError):  # some files are not defined at short range
                energies[index] = dimer.get_potential_energy()
        panel = figure.add_subplot(ceil(len(pairs) / columns), columns, place)
        panel.plot(distances, np.clip(energies - energies[-1], -_LARGEST, _LARGEST), linewidth=1.2)
        panel.axhline(0, color="0.4", linewidth=0.7)
        panel.set_title("-".join(symbols), fontsize=10)
        panel.set_ylim(*np.clip(panel.get_ylim(), -10, 10))
        _shade_unseen(panel, distances, shortest[first, second])
    figure.supxlabel("distance, Å", fontsize=10)
    figure.supylabel("energy, eV", fontsize=10)
    return figure


def singular_values(model: Model) -> Figure | None:
    """Of each unfolding that the model's method cuts, or else of the one that `mf` would."""
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    panel = figure.subplots()
    for name, block in radial_blocks(model.potential).items():
        kind = model.factors.formats[name]
        array = model.arrays[name]
        spectra = kind.singular_values(array) or block_format("mf", (1,), block).singular_values(array)
        for number, values in enumerate(spectra, 1):
            if len(values := values[values > 1e-12 * values[0]]) > 1:
                label = f"{name}, unfolding {number}" if len(spectra) > 1 else name
                panel.semilogy(np.arange(len(values)) + 1, values / values[0], ".-", label=label)
    if not panel.lines:
        return None
    if len(panel.lines) <= 10:
        panel.legend(fontsize=8)
    panel.set(xlabel="index", ylabel="singular value / largest")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def element_map(model: Model, shortest: Array) -> Figure | None:
    """The elements, placed so that those with like radial functions lie close: their two principal components."""
    if len(model.species) < _LEAST_MAPPED or not model.potential.provides("radial_functions"):
        return None
    distances = np.linspace(min(float(np.median(shortest)), 0.7 * model.cutoff), model.cutoff, 16)
    functions = model.potential.radial_functions(model.arrays, distances)
    sizes = np.sqrt(np.mean(functions**2, axis=(0, 1, 3), keepdims=True))
    functions /= np.where(sizes > 0, sizes, 1.0)
    features = np.hstack([each.reshape(len(each), -1) for each in (functions, functions.swapaxes(0, 1))])
    if not np.isfinite(features).all():
        return None
    u, values, _ = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    shares, places = values**2 / ((values**2).sum() or 1.0), u[:, :2] * values[:2]
    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    panel = figure.subplots()
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in model.species]]
    dots = panel.scatter(places[:, 0], places[:, 1], c=radii, s=260, alpha=0.45, cmap="plasma", linewidths=0)
    for symbol, place in zip(model.species, places, strict=True):
        panel.annotate(symbol, tuple(place), ha="center", va="center", fontsize=8)
    figure.colorbar(dots, label="covalent radius, Å")
    panel.set(
        xlabel=f"first component, {shares[0]:.0%}", ylabel=f"second, {shares[1]:.0%}", xticks=[], yticks=[]
    )
    return figure


def history(model: Model) -> Figure | None:
    """The loss in the main fit, on the training and the validation frames. An older model has the first alone."""
    try:
        recorded = model.record.get("curve") or list(enumerate(model.record["history"]))
        iterations, *curves = np.array(recorded, dtype=float).T
        if len(iterations) < 2 or not (np.array(curves) > 0).all() or not np.max(curves) < _LARGEST:
            return None
    except (KeyError, TypeError, ValueError):
        return None
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    panel = figure.subplots()
    for losses, name in zip(curves, ("training frames", "validation frames"), strict=False):
        panel.semilogy(iterations, losses, ".-" if len(losses) < 100 else "-", label=name)
    panel.legend()
    panel.set(xlabel="iteration", ylabel="loss")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _drawable(rows: Array) -> Array:
    return rows[(np.abs(rows) < _LARGEST).all(axis=1)]


def _cloud(panel: Any, x: Array, y: Array) -> None:
    if len(x) > _MOST_POINTS and np.ptp(x) and np.ptp(y):
        panel.hexbin(x, y, gridsize=110, norm=LogNorm(), mincnt=1, linewidths=0.2, rasterized=True)
    else:
        panel.plot(x, y, ".", markersize=4, alpha=0.6, markeredgewidth=0, rasterized=True)


def _distances(model: Model, shortest: Array, share: float = 1.0) -> Array:
    return np.linspace(share * min(shortest.min(), 0.7 * model.cutoff), model.cutoff, 100)


def _shade_unseen(panel: Any, distances: Array, shortest: float) -> None:
    panel.axvspan(distances[0], min(shortest, distances[-1]), color="0.92", zorder=0)
    panel.set_xlim(distances[0], distances[-1])
