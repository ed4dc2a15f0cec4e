"""Magnitudes that no real data has, and the units that would explain them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from ase.data import covalent_radii
from ase.units import Bohr, GPa

from tnmlip.data.frame import Frame
from tnmlip.data.neighbours import pair_batches
from tnmlip.data.stresses import stress_fault
from tnmlip.data.units import PRESSURES
from tnmlip.errors import InputError

_NOBLE_GASES = [2, 10, 18, 36, 54, 86]
_WAS_READ = re.compile(r", frame \d|^structure \d")
"""Of an origin. Frames that a program builds itself, as tests do, may be as crowded as it likes."""
_OWN_VERDICT = 10
"""A file of this many frames is judged by itself. Smaller ones are judged together."""
_SAMPLE = 12
_STRESSED_FILES = 10
"""The stresses of this many files, the largest, are judged by themselves, and then those of all files together."""
_SHORT, _LONG = 0.6, 1.55
"""Bond ratios. Real ones lie between 0.75 (N₂) and about 1.3, and Bohr radii are 1.89 times as many as Å."""
_FORCE = 8.0
"""eV/Å, for the median component. Hot liquids have 1 or 2, and molecules in kcal/mol have 15."""
_STRESS = 3.0
"""eV/Å³, for the median frame: 480 GPa, above the pressure at the centre of the Earth."""
_USUAL_STRESS = 3 * GPa
_ROOMY = 400.0
"""Å³ for one atom. A cell with more holds a molecule or a gas."""


def bond_ratio(frame: Frame) -> float | None:
    """The median atom's distance to its nearest neighbour, over the sum of their covalent radii.

    It is None where that says nothing: for noble gases, and for atoms that are far apart.
    """
    radii, bound = covalent_radii[frame.numbers], ~np.isin(frame.numbers, _NOBLE_GASES)
    for cutoff in (0.5, 2.0, 4.0, 8.0):  # a frame in nm has too many neighbours for the larger ones
        nearest = np.full(len(frame), np.inf)
        with suppress(InputError):
            for pairs in pair_batches(frame, cutoff, allow_coincident=True):
                ratios = np.linalg.norm(pairs.vector, axis=1) / (radii[pairs.centre] + radii[pairs.neighbour])
                np.minimum.at(nearest, pairs.centre, ratios)
        if bound.any() and np.isfinite(ratio := np.median(nearest[bound])):
            return float(ratio)
    return None


def bond_ratios(frames: Sequence[Frame]) -> list[float]:
    """Of a sample of the frames that have one."""
    frames = _condensed(frames)
    return [ratio for frame in frames[:: 1 + len(frames) // _SAMPLE] if (ratio := bond_ratio(frame))]


def _condensed(frames: Sequence[Frame]) -> list[Frame]:
    """Without lone atoms and dimers, which are stretched and squeezed on purpose."""
    return [
        frame for frame in frames if len(frame) > 2 or (all(frame.pbc) and frame.volume < _ROOMY * len(frame))
    ]


def suspect_units(frames: Sequence[Frame], *, stresses: bool = True) -> list[str]:
    """One sentence for each absurd magnitude, and for stresses that are surely misread, with the way out."""
    files = defaultdict(list)
    for frame in frames:
        files[frame.origin.partition(", frame")[0]].append(frame)
    groups = [group for group in files.values() if len(group) >= _OWN_VERDICT]
    groups += [[frame for group in files.values() if len(group) < _OWN_VERDICT for frame in group]]
    found = [(group, finding) for group in groups if group for finding in _findings(group, stresses)]
    if stresses and not found:
        largest = sorted(groups, key=len, reverse=True)[:_STRESSED_FILES]
        found = [(group, fault) for group in largest if (fault := stress_fault(group))]
        if not found and len(largest[0]) < len(frames) and (fault := stress_fault(frames)):
            found = [(list(frames), fault)]
    return [
        f"{group[0].origin}{f' and {len(group) - 1} more' * (len(group) > 1)}: {finding}"
        for group, finding in found
    ]


def _findings(frames: Sequence[Frame], stresses: bool) -> Iterator[str]:
    if ratios := bond_ratios([frame for frame in frames if _WAS_READ.search(frame.origin)]):
        low, typical, high = np.quantile(ratios, [0.1, 0.5, 0.9])
        text = f"bonds are {typical:.2g} times their usual length"
        if high < _SHORT:
            yield f"{text}, so lengths may be " + (
                "in nm (--length-unit nm)" if typical < 0.25 else "converted from Bohr radii once too often"
            )
        elif low > _LONG and typical * Bohr < 1.3:
            yield f"{text}, so lengths may be in Bohr radii (--length-unit bohr)"
    solid = _condensed(frames)
    if solid and all(all(frame.pbc) and frame.volume > 1e6 * len(frame) for frame in solid):
        spread = min(np.ptp(frame.positions, axis=0).max() for frame in solid)
        if spread > 100 and not ratios:
            yield "atoms are hundreds of Å apart, so lengths may be in pm (--length-unit pm)"
    forces = [np.median(np.abs(frame.forces)) for frame in solid if frame.forces is not None]
    if forces and (typical := np.median(forces)) > _FORCE:
        unit = "kcal/mol" if typical < 35 else "kJ/mol" if typical < 150 else "meV"
        yield f"a typical force is {typical:.3g} eV/Å, so energies may be in {unit} (--energy-unit {unit})"
    largest = [
        np.abs(frame.virial).max() / frame.volume
        for frame in frames
        if stresses and frame.virial is not None and frame.volume > 0 and frame.weights.stress > 0
    ]
    if largest and (typical := np.median(largest)) > _STRESS:
        unit = min(
            ("GPa", "kbar", "bar", "Pa"),
            key=lambda name: abs(np.log(typical * PRESSURES[name] / _USUAL_STRESS)),
        )
        yield (
            f"a typical stress is {typical / GPa:.3g} GPa, so stresses may be in {unit} "
            f"(--stress-unit {unit}, or -{unit} if they are positive under compression)"
        )
