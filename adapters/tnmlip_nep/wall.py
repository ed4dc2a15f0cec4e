"""NEP's ZBL wall: a screened repulsion that fades out between an inner and an outer cutoff."""

import numpy as np
from ase.data import atomic_numbers

from tnmlip import InputError
from tnmlip.arrays import Array
from tnmlip_nep.form import Form

ENTRIES = 10
"""For a pair of elements: the two cutoffs, and four of a share and a decay."""
_UNIVERSAL = 0.18175, 3.1998, 0.50986, 0.94229, 0.28022, 0.4029, 0.02817, 0.20162
_COULOMB, _SCREENING = 14.399645, 2.134563  # in eV·Å and 1/Å, to as many digits as the format has them
_RADII = """
    32 46 120 94 77 75 71 63 64 67 140 125 113 104 110 102 99 96 176 154 133 122 121 110 107 104 100 99 101
    109 112 109 115 110 114 117 189 167 147 139 132 124 115 113 113 108 115 123 128 126 126 123 132 131 209
    176 162 147 158 157 156 155 151 152 151 150 149 149 148 153 146 137 131 123 118 116 111 112 113 132 130
    130 136 131 138 142 201 181 167 158 152 153 154 155
"""  # covalent, in pm from H to Pu. The format takes four thirds of them, to six digits.


def wall_constants(species: tuple[str, ...], form: Form, own: Array | None) -> Array:
    """Shape (species, species, entries): the inner cutoff, one over the fade's width, and four of a height and a decay.

    Args:
        own: Each pair's `ENTRIES`, for a flexible wall.
    """
    numbers = np.array([atomic_numbers[symbol] for symbol in species])
    entries = (
        np.tile([*form.zbl[:2], *_UNIVERSAL], (len(species), len(species), 1)) if own is None else own.copy()
    )
    if len(form.zbl) == 3:
        if numbers.max() > len(listed := _RADII.split()):
            raise InputError("a wall that follows the covalent radii has none for elements past Pu")
        radii = np.array([float(f"{int(listed[number - 1]) / 75:.6g}") for number in numbers])
        entries[..., 0], entries[..., 1] = (
            0.0,
            np.minimum(form.zbl[1], form.zbl[2] * (radii[:, None] + radii)),
        )
    if not (entries[..., 0] < entries[..., 1]).all():
        raise InputError("the wall's inner cutoff must be shorter than its outer one")
    entries[..., 1] = 1 / (entries[..., 1] - entries[..., 0])
    entries[..., 2::2] *= _COULOMB / 2 * np.outer(numbers, numbers)[..., None]  # a pair is met from both ends
    entries[..., 3::2] *= -_SCREENING * np.add.outer(numbers**0.23, numbers**0.23)[..., None]
    return entries
