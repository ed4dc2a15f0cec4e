"""Basis functions as `.yace` lists them, their checks, and their storage as numeric tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tnmlip import InputError
from tnmlip.arrays import Array, Indices
from tnmlip_ace.bond import Bond
from tnmlip_ace.fields import LARGEST

MAX_ORDER = 12
_TABLES = ("functions", "channels", "ms", "couplings")


class Channel(NamedTuple):
    """The densities A_m = Σ_j R_nl(r) Y_lm(u), over the neighbours of one species. `n` counts from 0."""

    neighbour: int
    n: int
    degree: int


class Function(NamedTuple):
    """Adds weights[first_weight + p] · Σ_c couplings[c, p] · Re Π_t A[channels[t], ms[c, t]] to each ρ_p.

    A function of order 1 takes the basis function g_n in place of R_n0.

    Attributes:
        ms: Shape (combinations, order).
        couplings: Shape (combinations, densities of the centre's embedding).
    """

    centre: int
    channels: tuple[Channel, ...]
    ms: Indices
    couplings: Array
    first_weight: int

    @property
    def weights(self) -> slice:
        """Its part of the block of weights."""
        return slice(self.first_weight, self.first_weight + self.couplings.shape[1])

    def check(self, bonds: Sequence[Bond], place: str) -> None:
        """Raise `InputError` unless every index is in range, given its centre's bond to each species."""
        single = len(self.channels) == 1
        for (neighbour, n, degree), ms in zip(self.channels, self.ms.T.tolist(), strict=True):
            if not 0 <= neighbour < len(bonds):
                raise InputError(f"{place}, mus: {neighbour}, but the elements are 0 to {len(bonds) - 1}")
            bond = bonds[neighbour]
            n_max, l_max = (bond.size, 0) if single else (bond.n_max, bond.l_max)
            allows = f"at rank {len(self.channels)} the bond [{self.centre}, {neighbour}] allows"
            if not 0 <= n < n_max:
                raise InputError(f"{place}, ns: {n + 1}, but {allows} 1 to {n_max}")
            if not 0 <= degree <= l_max:
                raise InputError(f"{place}, ls: {degree}, but {allows} 0 to {l_max}")
            if max(map(abs, ms)) > degree:
                raise InputError(f"{place}, ms_combs: m = {max(ms, key=abs)} is impossible for l = {degree}")
        if self.ms.sum(axis=1).any():
            raise InputError(f"{place}, ms_combs: the m of each combination must add up to zero")


def pack(functions: Sequence[Function]) -> dict[str, np.ndarray]:
    """A row (centre, order, combinations, first weight) for each function, and their arrays joined."""
    return {
        "functions": np.array([(f.centre, len(f.channels), len(f.ms), f.first_weight) for f in functions]),
        "channels": np.array([channel for function in functions for channel in function.channels]),
        "ms": np.concatenate([function.ms.ravel() for function in functions]),
        "couplings": np.concatenate([function.couplings.ravel() for function in functions]),
    }


def unpack(tables: Mapping[str, np.ndarray], density_counts: Sequence[int], place: str) -> list[Function]:
    """The inverse of `pack`, given each species' number of densities. The functions still need `check`."""

    def require(holds: object, table: str) -> None:
        if not holds:
            raise InputError(f"{place}, table {table}: it is missing, damaged or at odds with the others")

    for name, row, kinds in zip(_TABLES, [(4,), (3,), (), ()], "iiif", strict=True):
        table = tables.get(name, np.empty(()))
        require(table.ndim and table.size and table.shape[1:] == row and table.dtype.kind == kinds, name)
    rows, couplings = tables["functions"], tables["couplings"]
    centres, orders, counts, first_weights = rows.astype(int).T
    require(rows.min() >= 0 and centres.max() < len(density_counts), "functions")
    require(orders.min() > 0 and orders.max() <= MAX_ORDER, "functions")
    require(counts.min() > 0 and counts.max() <= len(couplings), "functions")
    densities = np.array(density_counts)[centres]
    require((first_weights <= np.cumsum(densities) - densities).all(), "functions")
    require((np.abs(couplings.astype(float)) <= LARGEST).all(), "couplings")

    def split(name: str, sizes: Indices) -> list[np.ndarray]:
        require(len(tables[name]) == sizes.sum(), name)
        return np.split(tables[name], np.cumsum(sizes)[:-1])

    parts = split("channels", orders), split("ms", counts * orders), split("couplings", counts * densities)
    return [
        Function(
            centre,
            tuple(map(Channel._make, channels.tolist())),
            ms.reshape(count, order),
            couplings.reshape(count, -1).astype(float),
            first_weight,
        )
        for (centre, order, count, first_weight), channels, ms, couplings in zip(
            rows.tolist(), *parts, strict=True
        )
    ]
