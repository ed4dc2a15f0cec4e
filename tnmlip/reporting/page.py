"""`report`."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tnmlip import __version__
from tnmlip.crystals import properties
from tnmlip.data import Dataset, Frame, Source, pair_statistics, read
from tnmlip.data.sampling import can_be_held_out, is_bulk
from tnmlip.errors import InputError
from tnmlip.files import PathLike, check_writable, write_atomic
from tnmlip.model import Model, load
from tnmlip.model.metrics import beside_bars, coverage
from tnmlip.model.parameters import spell_ranks
from tnmlip.model.shard import Weights
from tnmlip.reporting import figures
from tnmlip.reporting.comparison import (
    QUANTITIES,
    Compared,
    compare,
    elements,
    formula,
    frame_type,
    grouped,
    rmse,
)
from tnmlip.reporting.markup import document, element, shown, table
from tnmlip.reporting.physics import properties_parts
from tnmlip.stability import check_stability

_ERROR_HEADINGS = [f"{name}, m{unit}" for name, unit in QUANTITIES.items()]
_MOST_GROUPS = 40
_WORST = 8
_FOLDERS = re.compile(r".*[/\\]")


def report(
    model: Model | PathLike,
    data: Source,
    path: PathLike,
    *,
    title: str | None = None,
    structure: Source | None = None,
    reference: Any = None,
    reference_for: str | Iterable[str] | None = None,
    energy_weight: float = Weights.energy,
    force_weight: float = Weights.force,
    stress_weight: float = Weights.stress,
    threads: int | None = None,
) -> None:
    """Write one HTML page with the model's errors on `data`, and what it has learnt. It replaces any file there.

    Args:
        structure: A crystal, whose `properties` are then on the page. The next two are that function's.
    """
    if structure is None and reference is not None:
        raise InputError("--reference needs a --structure to compare the properties of")
    check_page_name(path)
    check_writable(path, overwrite=True)
    model = model if isinstance(model, Model) else load(model)
    frames, weights = read(data, model.species), Weights(energy_weight, force_weight, stress_weight)
    others = {"reference": reference, "reference_for": reference_for}
    crystal = None if structure is None else properties(model, structure, threads=threads, **others)
    parts = [
        *_stability(model, frames, threads),
        *_facts(model),
        *(properties_parts(crystal) if crystal else ()),
        *_errors(model, frames, weights, threads),
        *_volumes(frames, crystal.volume if crystal else None),
        *_inside(model, frames),
    ]
    write_page(path, title or f"{model.potential.name.upper()} of {'-'.join(model.species)}", parts)


def write_page(path: PathLike, title: str, parts: Iterable[str]) -> None:
    write_atomic(path, document(title, [*parts, element("p", f"Made by tnmlip {__version__}.")]))


def check_page_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name ends in .html")


def _stability(model: Model, data: Dataset, threads: int | None) -> Iterator[str]:
    if not can_be_held_out(data).any():
        return
    found = check_stability(model, data, threads=threads)
    verdict = "is not safe for molecular dynamics" if found.has_failed else "is safe for molecular dynamics"
    if found.breakdown_temperature and not found.has_failed:
        verdict += (
            f" near its data, which takes surviving {found.needed_temperature:.0f} K, but not far above"
        )
    yield element("h2", "Stability")
    yield element("p", f"The model {verdict}: it {found}.")
    if holes := [(name, each) for name, each in found.worst_barriers(_WORST) if each.distance]:
        rows = [[name, f"{height:.3g}", f"{distance:.2f}"] for name, (height, distance) in holes]
        yield table(["Pair", "Barrier to collapse, eV", "At, Å"], rows)
    else:
        yield element("p", "Pushing pairs of atoms together finds no hole.")


def _facts(model: Model) -> Iterator[str]:
    yield element("h2", "The model")
    counts, settings = model.counts, model.potential.summary()
    fit = {
        key: model.record[key]
        for key in ("frames", "optimizer", "prior", "guard", "seed")
        if key in model.record
    }
    facts = {
        "Potential": f"{model.potential.name}: "
        + ", ".join(f"{key} {value}" for key, value in settings.items()),
        "Species": ", ".join(model.species),
        "Distances": f"{model.potential.min_distance:.3g} to {model.cutoff:.3g} Å",
        "Radial tensors": f"{model.method} {spell_ranks(model.ranks)}".strip()
        + f", storing {counts.radial_stored} of {counts.radial_dense} numbers",
        "Parameters": counts.total,
        "Core": model.potential.core is not None and "ZBL",
        "Fit": ", ".join(f"{key} {value}" for key, value in fit.items()),
        "Stopped because": model.record.get("stop"),
    }
    yield table([], [row for row in facts.items() if row[1]], left=2)


def _errors(model: Model, data: Dataset, weights: Weights, threads: int | None) -> Iterator[str]:
    yield element("h2", "Errors")
    named = {f"{name}_weight": value for name, value in vars(weights).items()}
    if (loss := model.evaluate(data, threads=threads, **named).loss) is None:
        yield element("p", "No frame has a label, so there are none to show.")
        return
    frames = compare(data, predicted := model.predict(data, threads=threads))
    yield table(
        ["Frames", "Atoms", "Loss", *_ERROR_HEADINGS],
        [[len(data), data.atom_count, f"{loss:.3e}", *_error_cells(frames)]],
        left=0,
    )
    yield from shown(
        figures.parity(frames),
        "Parity",
        f"Errors are root mean squares, of forces and stresses by component. The loss has the weights "
        f"{weights.energy:g}, {weights.force:g} and {weights.stress:g}. Where points are many, brighter is denser.",
    )
    if model.committee:
        pairs = beside_bars(data, predicted, model.error_bars(data, threads=threads))
        shares = [
            f"{each:.0%} of the {name.split('_')[0]} errors"
            for name, each in coverage(pairs).items()
            if each is not None
        ]
        note = (
            f"The bars cover {' and '.join(shares)}, which are those under the line. They aim at nine in ten."
        )
        yield from shown(figures.error_bars(pairs), "Error bars", note)
    has_few_formulas = len(grouped(frames, formula)) <= _MOST_GROUPS / 2
    yield from _breakdown("Composition", frames, formula if has_few_formulas else elements)
    yield from _breakdown("Frame type", frames, frame_type)
    yield element("h2", "Worst frames")
    has_types = len(grouped(frames, frame_type)) > 1
    for quantity in ("Force", "Energy"):
        if worst := _by_error([[each] for each in frames if quantity in each.values], quantity)[:_WORST]:
            rows = [
                [
                    _FOLDERS.sub("", each.frame.origin),
                    formula(each.frame),
                    frame_type(each.frame) if has_types else "-",
                    *_error_cells([each]),
                ]
                for (each,) in worst
            ]
            yield table([f"By {quantity.lower()} error", "Formula", "Type", *_ERROR_HEADINGS], rows, left=3)


def _volumes(data: Dataset, relaxed: float | None) -> Iterator[str]:
    if volumes := [frame.volume / len(frame) for frame in data if is_bulk(frame)]:
        least, most = (f"{each:.3g}" for each in (min(volumes), max(volumes)))
        span = f"all have {least}" if least == most else f"cover {least} to {most}"
        note = (
            f"The {len(volumes)} periodic frames of this data {span} Å³ an atom. Its errors hold only there."
        )
        yield from shown(figures.volumes(volumes, relaxed), "Volumes", note)


def _breakdown(heading: str, frames: Sequence[Compared], name: Callable[[Frame], str]) -> Iterator[str]:
    groups = _by_error(list(grouped(frames, name).values()), "Force")
    if len(groups) < 2:
        return
    rows = [(name(group[0].frame), group) for group in groups[:_MOST_GROUPS]]
    if others := [each for group in groups[_MOST_GROUPS:] for each in group]:
        rows.append((f"{len(groups) - _MOST_GROUPS} others", others))
    yield element("h2", f"By {heading.lower()}")
    yield table(
        [heading, "Frames", *_ERROR_HEADINGS], [[key, len(each), *_error_cells(each)] for key, each in rows]
    )


def _by_error(groups: list[list[Compared]], quantity: str) -> list[list[Compared]]:
    return sorted(groups, key=lambda group: -np.nan_to_num(rmse(group, quantity) or 0.0, nan=np.inf))


def _error_cells(frames: Sequence[Compared]) -> list[str]:
    errors = (rmse(frames, quantity) for quantity in QUANTITIES)
    return [
        "-" if error is None else format(1000 * error, ".2f" if error < 1e4 else ".2e") for error in errors
    ]


def _inside(model: Model, data: Dataset) -> Iterator[str]:
    counts, shortest = pair_statistics(data, model.species, model.cutoff)
    species = sorted(np.argsort(-counts.sum(axis=1), kind="stable")[: figures.MOST_SPECIES].tolist())
    shortest, source = (shortest, "this") if model.distances is None else (model.distances, "the training")
    note = f"Grey is closer than any such pair in {source} data."
    if len(species) < len(model.species):
        note += f" These are its {len(species)} commonest elements."
    yield from shown(
        figures.element_map(model, shortest),
        "Map of the elements",
        "Elements that the model treats alike lie close together. The axes are the principal components of each "
        "element's radial functions, with their shares of the variance.",
    )
    yield from shown(
        figures.radial_functions(model, species, shortest),
        "Radial functions",
        f"Centre ← neighbour, each function scaled to at most 1. {note}",
    )
    yield from shown(
        figures.dimers(model, species, shortest),
        "Dimer curves",
        f"Two atoms alone, which a fit to solids has never seen. A curve that dives at short range warns of a "
        f"hole that a simulation can fall into. {note}",
    )
    yield from shown(
        figures.singular_values(model), "Singular values", "Of the radial tensors, leaving out the zeros."
    )
    yield from shown(figures.history(model), "Training history", "The main fit, after any searches.")
