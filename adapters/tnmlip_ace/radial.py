"""PACE's radial bases and core repulsion, as the cubic splines from which PACE reads them.

The formulas take complex distances, so that a complex step gives their slopes exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnmlip.engine import Knots, Real, shifted, where
from tnmlip_ace.bond import Bond
from tnmlip_ace.zbl import half_zbl

Samples = NDArray[Any]  # complex

_COMPLEX_STEP = 1e-30
_LARGEST_DECAY = 50.0
_BARE_ZBL_DISTANCE = (
    1.0  # Å. With `zbl` and `dcut_in: 0`, PACE's basis is zero up to here, whatever `rcut_in` is.
)


def switch(value: Real, end: Real, width: Real) -> Real:
    """P: 1 up to end − width and 0 from `end` on, joined by a quintic with two continuous derivatives."""
    between = 2.0 * (end - value) / where(width > 1e-12, width, 1.0) - 1.0
    t = where(value <= end - width, 1.0, where(value >= end, -1.0, between))
    return 0.5 + t * (15.0 - t * t * (10.0 - 3.0 * t * t)) / 16.0


def knots(bond: Bond, step: float, size: int, *, core: bool, zbl: tuple[str, str] | None = None) -> Knots:
    """The g_k, padded with zeros to `size` functions, then the core repulsion if it is asked for.

    Args:
        zbl: The bond's elements, if that repulsion is ZBL's.
    """
    count = int(bond.cutoff / step)
    distances = np.arange(count + 1) * (1 / (count / bond.cutoff))  # rounded as in PACE, for a knot on a step
    r = distances[1:-1] + 1j * _COMPLEX_STEP
    basis, repulsion = _BASES[bond.kind](bond, r), _core(bond, r)
    if zbl:
        repulsion = half_zbl(bond, zbl, r) * switch(r, bond.cutoff, bond.width)
    if bond.inner_kind != "zbl":
        basis *= r.real > bond.inner_cutoff - bond.inner_width
    elif bond.inner_width == 0:
        basis *= r.real > _BARE_ZBL_DISTANCE
    if bond.inner_kind == "distance":
        inner = switch(r, bond.inner_cutoff, bond.inner_width)
        basis, repulsion = basis * (1 - inner), repulsion * inner

    # All is zero at the cutoff, and a distance in the first interval is refused.
    table = np.zeros((len(distances), size + core), dtype=complex)
    table[1:-1, : bond.size] = basis.T
    if core:
        table[1:-1, size] = repulsion
    return Knots(bond.cutoff, table.real, table.imag / _COMPLEX_STEP)


def _fade(x: Samples) -> Samples:
    return (1 + np.cos(np.pi * x)) / 2


def _core(bond: Bond, r: Samples) -> Samples:
    decay = abs(bond.core_decay) * r**2
    reached = decay.real < _LARGEST_DECAY
    return reached * abs(bond.core_strength) * np.exp(-decay * reached) / r * _fade(r / bond.cutoff)


def _chebyshev(x: Samples, count: int) -> Samples:
    """(1 − T_k(x)) / 2 for k = 1, …, count."""
    return (1 - np.polynomial.chebyshev.chebvander(x, count).T[1:]) / 2


def _cheb_exp_cos(bond: Bond, r: Samples) -> Samples:
    at_cutoff = np.exp(-bond.stretch)
    x = 1 - 2 * (np.exp(-bond.stretch * r / bond.cutoff) - at_cutoff) / (1 - at_cutoff)
    envelope, last = _fade(r / bond.cutoff), r.real > bond.cutoff - bond.width
    envelope[last] *= _fade((r[last] - bond.cutoff + bond.width) / bond.width)
    return np.vstack([np.ones_like(r), _chebyshev(x, bond.size - 1)]) * envelope


def _cheb_pow(bond: Bond, r: Samples) -> Samples:
    return _chebyshev(1 - 2 * (1 - r / bond.cutoff) ** bond.stretch, bond.size)


def _cheb_linear(bond: Bond, r: Samples) -> Samples:
    return _chebyshev(1 - r / bond.cutoff, bond.size)


def _spherical_bessel(bond: Bond, r: Samples) -> Samples:
    """Sums of two neighbouring j_0, whose first two derivatives vanish at the cutoff, made orthonormal."""
    waves = np.sinc(np.arange(1, bond.size + 2)[:, None] * r / bond.cutoff)
    basis = np.sqrt(2) * np.pi * bond.cutoff**-1.5 * (waves[:-1] + waves[1:])
    norm = 1.0
    for k in range(bond.size):
        basis[k] *= (-1) ** k * (k + 1) * (k + 2) / np.hypot(k + 1, k + 2)
        overlap = (k * (k + 2)) ** 2 / (4 * (k + 1) ** 4 + 1) / norm  # squared; zero for k = 0
        norm = 1 - overlap
        basis[k] = (basis[k] + np.sqrt(overlap) * basis[k - 1]) / np.sqrt(norm)
    return basis


_BASES = {
    "ChebExpCos": _cheb_exp_cos,
    "ChebPow": _cheb_pow,
    "ChebLinear": _cheb_linear,
    "SBessel": _spherical_bessel,
}


@dataclass(frozen=True)
class WithZblShare:
    """The splines, and then ZBL's share of the site energy. The constants begin with `rcut_in` and `dcut_in`."""

    splines: Callable[[Real, Any], Sequence[Real]]

    def __call__(self, r: Real, constants: Any) -> list[Real]:
        share = 1.0 - switch(
            constants[0] - r, constants[1], constants[1]
        )  # 0 at `rcut_in`, even with no width
        return [*self.splines(r, shifted(constants, 2)), share]
