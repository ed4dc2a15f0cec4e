"""The covalent radii that a NEP's wall and cutoffs may follow."""

import numpy as np
from ase.data import atomic_numbers

from tnmlip import InputError
from tnmlip.arrays import Array

_RADII = """
    32 46 120 94 77 75 71 63 64 67 140 125 113 104 110 102 99 96 176 154 133 122 121 110 107 104 100 99 101
    109 112 109 115 110 114 117 189 167 147 139 132 124 115 113 113 108 115 123 128 126 126 123 132 131 209
    176 162 147 158 157 156 155 151 152 151 150 149 149 148 153 146 137 131 123 118 116 111 112 113 132 130
    130 136 131 138 142 201 181 167 158 152 153 154 155
"""  # covalent, in pm from H to Pu. The format takes four thirds of them, to six digits.


def radius_sums(species: tuple[str, ...]) -> Array:
    """Of each pair, in Å."""
    numbers, listed = [atomic_numbers[symbol] for symbol in species], _RADII.split()
    if max(numbers) > len(listed):
        raise InputError("it follows the covalent radii, but the format has none for elements past Pu")
    radii = np.array([float(f"{int(listed[number - 1]) / 75:.6g}") for number in numbers])
    return radii[:, None] + radii
