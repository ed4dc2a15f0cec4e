"""Labels that the other frames contradict, and files whose energies have another zero."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Frame, type_table
from tnmlip.data.sampling import copies
from tnmlip.data.species import SYMBOLS
from tnmlip.model.checks import warn
from tnmlip.model.committee import Committee
from tnmlip.uncertainty.linearised import EnergyRows, Linearised

_FEWEST = 10
"""Labels of a kind, below which none can outvote another."""
_ENERGY_LIMITS = 8.0, 0.2, 0.005
"""A wrong energy stands out by that many standard deviations, and the fit misses it by that many eV, and eV an atom.
Right ones of public DFT sets can stand out too, but the fit then meets them."""
_FORCE_LIMITS = 3.0, 0.5
"""Wrong forces miss by that many error bars, and one of them by that many eV/Å. Right ones reach 2 bars."""
_SHIFT_LIMITS = 2.0, 0.01, 0.05
"""A file's own zero explains that many times the energies' remaining loss, and is off by that many eV an atom. The
model cannot mimic that share of it, as it can where the file holds structures of another kind."""
_REFINED = 0.1  # of the remaining loss
_PATIENCE = 5
"""Wrong energies hide each other, so that many more are tried after the last that stands out."""
_RARE = 3
_MOST_NAMED = 5

Shifts = dict[str, dict[str, float]]
Findings = Mapping[str, Any]
"""As a model's record has them: "doubted" lists labels, and "shifted" has eV an atom by file and element."""


def find_faults(
    linearised: Linearised, committee: Committee | None, earlier: Findings
) -> tuple[Dataset, Findings, Shifts]:
    """The frames without their faults, or the same object if they have none; all findings so far; any new shifts."""
    data, rows = linearised.data, linearised.energy_rows
    if shifts := _shifts(data, rows, before := earlier.get("shifted", {})):
        total = {
            file: {symbol: before.get(file, {}).get(symbol, 0.0) + shift for symbol, shift in each.items()}
            for file, each in shifts.items()
        }
        return shifted(data, shifts), {**earlier, "shifted": before | total}, shifts
    wrong = [(index, "energy") for index in _wrong_energies(linearised, rows)]
    wrong += [(index, "forces") for index in (_wrong_forces(linearised, committee) if committee else ())]
    frames = list(data)
    for index, label in wrong:
        frames[index] = _without(frames[index], [label])
    named = [
        {"frame": _number(data[index], index), "origin": data[index].origin, "label": label}
        for index, label in sorted(wrong)
    ]
    findings = {**earlier, "doubted": [*earlier.get("doubted", ()), *named]}
    return Dataset(frames, data.species) if wrong else data, findings, {}


def shifted(data: Dataset, shifts: Shifts) -> Dataset:
    """With those eV added to the energies of those files, for each atom of each element."""

    def moved(frame: Frame) -> Frame:
        if frame.energy is None or not (own := shifts.get(frame.file)):
            return frame
        return replace(
            frame, energy=frame.energy + sum(own.get(SYMBOLS[each], 0.0) for each in frame.numbers)
        )

    return Dataset(map(moved, data), data.species)


def as_fitted(data: Dataset, findings: Findings) -> Dataset:
    """Frames from files, with the labels that the fit took."""
    doubted = findings.get("doubted", ())
    frames = (
        _without(frame, [each["label"] for each in doubted if each["origin"] == frame.origin])
        for frame in shifted(data, findings.get("shifted", {}))
    )
    return Dataset(frames, data.species)


def warn_of_faults(findings: Findings) -> None:
    for file, shifts in findings.get("shifted", {}).items():
        warn(
            f"{file}: its energies have another zero than the other files', as other DFT settings give, so they were "
            f"shifted by {', '.join(f'{shift:+.3f} eV for each {symbol}' for symbol, shift in shifts.items())}; "
            "if they are right as they are, give --trust-labels"
        )
    if doubted := findings.get("doubted"):
        named = [f"the {each['label']} of {each['origin']}" for each in doubted[:_MOST_NAMED]]
        named += [f"{len(doubted) - _MOST_NAMED} more, which `tnmlip inspect MODEL` lists"] * (
            len(doubted) > len(named)
        )
        warn(
            f"the other frames contradict these labels, so they were left out: {'; '.join(named)}. "
            "Calculate them again, or keep them with --trust-labels"
        )


def warn_of_gaps(data: Dataset, energy_weight: float) -> None:
    """Of what the data of a new model cannot teach."""
    if energy_weight and not any(frame.energy is not None and frame.weights.energy for frame in data):
        warn(
            "no frame has an energy, so the model's energies are off by an unknown amount for each atom of each "
            "element; compare only structures of the same atoms, or add frames with energies"
        )
    distinct = data[np.unique(copies(data), return_index=True)[1]]
    counts = Counter(SYMBOLS[number] for frame in distinct for number in sorted(set(frame.numbers.tolist())))
    limit = min(_RARE, len(distinct) // _FEWEST)
    if rare := [f"{symbol} is in {count}" for symbol, count in counts.items() if count <= limit]:
        warn(
            f"of the {len(distinct)} distinct frames, only very few have some elements ({', '.join(rare)}), so the "
            "model knows little of those; add structures that have them"
        )


def _without(frame: Frame, labels: Sequence[str]) -> Frame:
    return replace(frame, **dict.fromkeys(labels)) if labels else frame  # type: ignore[arg-type]


def _number(frame: Frame, index: int) -> int:
    """In its file, from 1, as messages count."""
    return int(([index + 1, *re.findall(r"frame (\d+)", frame.origin)])[-1])


def _wrong_forces(linearised: Linearised, committee: Committee) -> Iterator[int]:
    """A hard frame misses by much too, but then the committee disagrees on it. The mean over its atoms is of fourth
    powers, so that a few wrong forces in a large cell show.
    """
    labelled = {index: each for index, each in linearised.held_out.items() if (each.force_misses >= 0).any()}
    for index, each in labelled.items() if len(labelled) >= _FEWEST else ():
        ratios = each.force_misses / committee.scaled(0.0, each.force_spreads).forces
        if (
            np.nanmean(ratios**4) ** 0.25 > _FORCE_LIMITS[0]
            and np.nanmax(each.force_misses) > _FORCE_LIMITS[1]
        ):
            yield index


def _wrong_energies(linearised: Linearised, rows: EnergyRows) -> list[int]:
    """The worst is left out, the others' residuals follow exactly, and so on. Where a frame's forces miss by more
    than most, it is hard, and its energy may miss by as much more.
    """
    data, held_out, (roots, residuals, left, right) = linearised.data, linearised.held_out, rows
    is_open, hardness = np.zeros(len(data), dtype=bool), np.zeros(len(data))
    for index, each in held_out.items():
        is_open[index] = roots[index] > 0
        hardness[index] = np.sqrt(np.mean(np.nan_to_num(each.force_misses) ** 2))
    if is_open.sum() < _FEWEST:
        return []
    hardness = np.maximum(hardness / (np.quantile(hardness[is_open], 0.75) + 1e-3), 1.0)
    freedoms, most = rows.freedoms, is_open.sum() // 5

    def studentised() -> Array:
        return np.abs(residuals) / np.sqrt(np.maximum(freedoms, 1e-3))

    tried, wrong, columns = list[int](), list[int](), list[Array]()
    while len(tried) < min(most, len(wrong) + _PATIENCE):
        worst = int(np.argmax(scores := np.where(is_open, studentised() / hardness, -1.0)))
        freedom, is_open[worst] = max(freedoms[worst], 1e-3), False
        miss = abs(residuals[worst]) / roots[worst]
        column = (
            (np.arange(len(data)) == worst)
            - left @ right[worst]
            - sum(each * each[worst] for each in columns)
        )
        columns.append(column := column / freedom**0.5)
        residuals, freedoms = residuals - column * residuals[worst] / freedom**0.5, freedoms - column**2
        deviation = np.median(studentised()[is_open]) / 0.6745
        if miss < max(_ENERGY_LIMITS[1], _ENERGY_LIMITS[2] * len(data[worst])):
            miss = 0.0
        tried.append(worst if miss else -1)
        if miss and scores[worst] > _ENERGY_LIMITS[0] * deviation:
            wrong = [each for each in tried if each >= 0]
    return wrong


def _shifts(data: Dataset, rows: EnergyRows, before: Shifts) -> Shifts:
    """For the file whose own constants would explain most, if that is enough. The largest file keeps its zero.

    A fit that two zeros have bent tells their difference only roughly, so a file that was shifted `before` is refined.
    """
    roots, residuals, left, right = rows
    files, table = np.array([frame.file for frame in data]), type_table(data.species)
    sizes = Counter(files[roots > 0].tolist())
    counts = np.array([np.bincount(table[frame.numbers], minlength=len(data.species)) for frame in data])
    found = []
    for file in (file for file, size in sizes.items() if _RARE < size < sizes.total()):
        design = (roots * (files == file))[:, None] * counts
        unexplained = design - left @ (right.T @ design)
        shifts = np.linalg.lstsq(design.T @ unexplained, design.T @ residuals, rcond=1e-4)[0]
        gain, rest = residuals @ design @ shifts, np.sum((residuals - unexplained @ shifts) ** 2)
        size = np.abs(counts @ shifts / counts.sum(axis=1))[files == file].mean()
        mimicked = _SHIFT_LIMITS[2] * np.sum((design @ shifts) ** 2)
        is_known = file in before or before.keys() == sizes.keys() - {file}
        is_new = gain > max(_SHIFT_LIMITS[0] * rest, mimicked) and size > _SHIFT_LIMITS[1]
        if is_new or (is_known and gain > _REFINED * rest):
            found.append((gain, file, shifts.tolist()))
    if not found:
        return {}
    _, file, values = max(found)
    is_largest = file == sizes.most_common(1)[0][0]
    by_element = {
        symbol: (-1) ** is_largest * each for symbol, each in zip(data.species, values, strict=True)
    }
    return dict.fromkeys([each for each in sizes if (each == file) != is_largest], by_element)
