"""NEP's ZBL wall: a screened repulsion that fades out between an inner and an outer cutoff."""

import numpy as np
from ase.data import atomic_numbers

from tnmlip import InputError
from tnmlip.arrays import Array
from tnmlip_nep.form import Form
from tnmlip_nep.radii import radius_sums

ENTRIES = 10
"""For a pair of elements: the two cutoffs, and four of a share and a decay."""
_UNIVERSAL = 0.18175, 3.1998, 0.50986, 0.94229, 0.28022, 0.4029, 0.02817, 0.20162
_COULOMB, _SCREENING = 14.399645, 2.134563  # in eV·Å and 1/Å, to as many digits as the format has them


def universal_wall(species: tuple[str, ...], zbl: tuple[float, ...]) -> Array:
    """Each pair's `ENTRIES`, for a form's `zbl`."""
    entries = np.tile([*zbl[:2], *_UNIVERSAL], (len(species), len(species), 1))
    if len(zbl) == 3:
        entries[..., 0], entries[..., 1] = 0.0, np.minimum(zbl[1], zbl[2] * radius_sums(species))
    return entries


def check_reach(species: tuple[str, ...], form: Form, own: Array | None, way_out: str) -> None:
    """GPUMD looks for a wall's pairs among the angular neighbours, so it would cut off a wider one."""
    if form.zbl:
        outer = (universal_wall(species, form.zbl) if own is None else own)[..., 1]
        angular = form.cutoffs(species)[..., 1]
        for i, j in np.argwhere(outer > angular):
            raise InputError(
                f"the ZBL wall of {species[i]}-{species[j]} reaches {outer[i, j]:g} Å, but GPUMD cuts it off at "
                f"the angular cutoff of {angular[i, j]:g} Å; {way_out}"
            )


def wall_constants(species: tuple[str, ...], form: Form, own: Array | None) -> Array:
    """Shape (species, species, entries): the inner cutoff, one over the fade's width, and four of a height and a decay.

    Args:
        own: Each pair's `ENTRIES`, for a flexible wall.
    """
    numbers = np.array([atomic_numbers[symbol] for symbol in species])
    entries = universal_wall(species, form.zbl) if own is None else own.copy()
    if not (entries[..., 0] < entries[..., 1]).all():
        raise InputError("the wall's inner cutoff must be shorter than its outer one")
    entries[..., 1] = 1 / (entries[..., 1] - entries[..., 0])
    entries[..., 2::2] *= _COULOMB / 2 * np.outer(numbers, numbers)[..., None]  # a pair is met from both ends
    entries[..., 3::2] *= -_SCREENING * np.add.outer(numbers**0.23, numbers**0.23)[..., None]
    return entries
