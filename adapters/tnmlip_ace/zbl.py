"""PACE's ZBL core, `inner_cutoff_type: zbl`: E_i = E0 + (1 − w) · F + w · Σ_j ZBL(r_ij) / 2.

The share w rises from 0 at `rcut_in` to 1 at `rcut_in − dcut_in`, for the neighbour that is nearest to that end.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from tnmlip.arrays import Array
from tnmlip.engine import zbl_constants, zbl_energy
from tnmlip_ace.bond import Bond

TAKEOVER = 0.2
"""`dcut_in` of a new core, as a share of `rcut_in`."""
LEAST_LAMMPS = 20240207
"""The first LAMMPS whose PACE knows `zbl`, as its `version` variable gives it. Older ones ignore the setting."""
VERSION_NOTE = "the ZBL core needs LAMMPS 7 Feb 2024 or later; older versions silently leave it out"
_LEAST_TAPER = 1e-9  # Å. PACE divides by `dcut`; one so short reaches no knot of the splines.


def with_zbl(bonds: Sequence[Sequence[Bond]], trusted: Array) -> list[list[Bond]]:
    """With a ZBL core from these distances on. PACE has one kind of core, so any other must be absent."""
    return [
        [
            replace(
                bond,
                width=bond.width or _LEAST_TAPER,
                core_strength=1.0,
                core_decay=1.0,
                inner_kind="zbl",
                inner_cutoff=(start := min(float(distance), bond.cutoff)),
                inner_width=TAKEOVER * start,
            )
            for bond, distance in zip(row, distances, strict=True)
        ]
        for row, distances in zip(bonds, trusted, strict=True)
    ]


def half_zbl(bond: Bond, symbols: tuple[str, str], r: Any) -> Any:
    """Half the pair's energy, shifted and bent over the last `dcut` so that it ends flat at the cutoff."""
    constants = zbl_constants(*(float(atomic_numbers[symbol]) for symbol in symbols))
    value, slope, curvature = _derivatives(bond.cutoff, *constants)
    width = bond.width or _LEAST_TAPER
    t = np.where(r.real > bond.cutoff - width, (r - bond.cutoff + width) / width, 0.0)
    bend = (curvature * width / 3 - slope) * t**3 + (slope / 2 - curvature * width / 4) * t**4
    shift = -value + width * (slope / 2 - curvature * width / 12 + bend)
    return bond.core_strength * (zbl_energy(r, *constants) + shift) / 2


def _derivatives(r: float, charge: float, screening: float) -> tuple[float, float, float]:
    """The energy and its first two derivatives, by Cauchy's integral on a small circle."""
    circle = np.exp(2j * np.pi * np.arange(16) / 16)
    radius = 0.02 * r
    terms = np.fft.fft(zbl_energy(r + radius * circle, charge, screening)).real / len(circle)
    return terms[0], terms[1] / radius, 2 * terms[2] / radius**2
