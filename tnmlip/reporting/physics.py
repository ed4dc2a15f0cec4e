"""A crystal's properties, as a page or as part of one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tnmlip.crystals import Properties
from tnmlip.crystals.mechanics import SHARES
from tnmlip.crystals.table import property_table, remarks
from tnmlip.reporting.markup import element, shown, table

_STYLES: tuple[dict[str, Any], ...] = (
    {"color": "C0", "label": "model"},
    {"color": "C1", "linestyle": "--", "label": "reference"},
)


def properties_parts(found: Properties) -> Iterator[str]:
    yield element("h2", "Properties" + (f" of the crystal, {found.space_group}" if found.space_group else ""))
    yield table(*property_table(found))
    yield from (element("p", remark) for remark in remarks(found))
    sides = [found, *filter(None, [found.reference])]
    shading = " Grey extrapolates." * ("curve" in found.grades)
    yield from shown(_curve(sides), "Energy against volume", f"The relaxed cell, scaled evenly.{shading}")
    yield from shown(_dispersion(sides), "Phonons", "Imaginary frequencies are drawn as negative.")


def _curve(sides: list[Properties]) -> Figure | None:
    own = sides[0]
    if own.curve is None or own.volume is None:
        return None
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2)
    for panel, part in zip(panels, (SHARES > 0, abs(SHARES - 1) < 0.21), strict=True):
        for side, style in zip(sides, _STYLES, strict=False):
            if side.curve is not None and side.volume:
                panel.plot(
                    SHARES[part] * side.volume, np.clip(side.curve[part], -1e3, 1e3), marker=".", **style
                )
        panel.axhline(0, color="0.4", linewidth=0.7)
        limits = panel.get_xlim()
        if "curve" in own.grades:
            least, most = own.volume * np.array(own.trusted_shares or (1, 1))
            for span in ((0, least), (most, 3 * own.volume)):
                panel.axvspan(*span, color="0.92", zorder=0)
        panel.set(xlabel="volume, Å³/atom", ylabel="energy, eV/atom", xlim=limits)
    if len(sides) > 1:
        panels[0].legend()
    return figure


def _dispersion(sides: list[Properties]) -> Figure | None:
    if (own := sides[0].phonons) is None:
        return None
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panel, ticks = figure.subplots(), dict[float, list[str]]()
    for side, style in zip(sides, _STYLES, strict=False):
        if side.phonons and side.phonons.names == own.names:
            lines = panel.plot(side.phonons.places, side.phonons.frequencies, linewidth=1, **style)
            for line in lines[1:]:
                line.set_label("")
    # Where the path jumps, two names share a place.
    for place, name in zip(own.corners.round(6), own.names, strict=True):
        ticks.setdefault(place, []).append(name.replace("G", "Γ"))
    panel.set_xticks(list(ticks), ["|".join(names) for names in ticks.values()])
    panel.grid(axis="x", color="0.85")
    panel.axhline(0, color="0.4", linewidth=0.7)
    panel.set(ylabel="frequency, THz", xlim=(0, 1))
    if len(panel.get_legend_handles_labels()[0]) > 1:
        figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure
