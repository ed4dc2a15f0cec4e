"""An ACE in the engine's terms."""

from collections.abc import Mapping, Sequence

import numpy as np

from tnmlip.arrays import Indices
from tnmlip.engine import Description, Harmonics, Polynomial, RadialBasis, spline_basis
from tnmlip_ace.embedding import embedding
from tnmlip_ace.expansion import Expansion
from tnmlip_ace.functions import Channel
from tnmlip_ace.products import SharedProducts, real_polynomial
from tnmlip_ace.radial import WithZblShare, knots


def describe(
    species: Sequence[str],
    expansion: Expansion,
    radial: Mapping[tuple[int, int], Indices],
    constants: Indices,
    weights: Indices,
) -> Description:
    """The last three arguments are indices into θ; `radial` has a (basis, n, l) array for each pair."""
    size, n_count, l_count = expansion.radial_shape
    species_count, distinct = len(constants), expansion.distinct_bonds
    core = any(bond.has_core for bond in distinct)
    zbl = expansion.has_zbl

    coefficients = np.full((species_count, species_count, n_count, l_count, size + core + zbl), -1)
    for pair, indices in radial.items():
        own_size, own_n, own_l = indices.shape
        coefficients[pair][:own_n, :own_l, :own_size] = np.moveaxis(indices, 0, -1)

    densities = _Densities(expansion, extras=core + zbl)
    ends = np.array([[bond.inner_cutoff - bond.inner_width for bond in row] for row in expansion.bonds])
    return Description(
        cutoff=expansion.cutoff,
        basis=_zbl_basis(species, expansion) if zbl else _basis(expansion, core=core),
        coefficients=coefficients.reshape(species_count, species_count, n_count * l_count, size + core + zbl),
        angular=Harmonics(l_count - 1),
        densities=densities.of_one_species,
        polynomials=[_polynomial(expansion, centre, densities, weights) for centre in range(species_count)],
        offsets=constants,
        by_neighbour=True,
        embedding=embedding(expansion.sites, core=core, switched=expansion.inner_kind != "zbl"),
        nearest=ends if zbl else None,
    )


def _basis(expansion: Expansion, *, core: bool) -> RadialBasis:
    distinct, size = expansion.distinct_bonds, expansion.radial_shape[0]
    rows = np.array([[distinct.index(bond) for bond in row] for row in expansion.bonds])
    return spline_basis([knots(bond, expansion.spline_step, size, core=core) for bond in distinct], rows)


def _zbl_basis(species: Sequence[str], expansion: Expansion) -> RadialBasis:
    """ZBL depends on the elements, so only the two bonds of one pair can share their splines."""
    keys = [
        (bond, (min(centre, neighbour), max(centre, neighbour)))
        for centre, row in zip(species, expansion.bonds, strict=True)
        for neighbour, bond in zip(species, row, strict=True)
    ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    size, step = expansion.radial_shape[0], expansion.spline_step
    splines = spline_basis([knots(bond, step, size, core=True, zbl=symbols) for bond, symbols in numbers])
    constants = np.c_[[(bond.inner_cutoff, bond.inner_width) for bond, _ in numbers], splines.constants]
    rows = np.reshape([numbers[key] for key in keys], (len(species), -1))
    return RadialBasis(WithZblShare(splines.formula), constants, rows)


class _Densities:
    """The real densities that some function needs. As *variables* they are numbered by rising l.

    Attributes:
        of_one_species: The engine's (radial function, harmonic) of each.
        numbers: The engine's number for each variable.
        extras: For the core repulsion and ZBL's share, where there are those, the engine's number for each
            neighbour species.
    """

    def __init__(self, expansion: Expansion, *, extras: int) -> None:
        size, self._n_count, self._l_count = expansion.radial_shape
        used = {
            (channel.degree, self._radial(channel, len(function.channels)))
            for function in expansion.functions
            for channel in function.channels
        }
        self.of_one_species: list[tuple[int, int]] = []
        self.numbers: list[int] = []
        self._middles: dict[tuple[int, int], int] = {}
        stride = sum(2 * degree + 1 for degree, _ in used) + extras
        starts = range(0, stride * len(expansion.sites), stride)
        for degree, radial in sorted(used):
            for neighbour, start in enumerate(starts):
                self._middles[neighbour, radial] = len(self.numbers) + degree
                self.numbers += [start + len(self.of_one_species) + m for m in range(2 * degree + 1)]
            self.of_one_species += [(radial, harmonic) for harmonic in range(degree**2, (degree + 1) ** 2)]
        self.extras = [[start + stride - extras + extra for start in starts] for extra in range(extras)]
        self.of_one_species += [(self._n_count * self._l_count + size + extra, 0) for extra in range(extras)]

    def middle(self, channel: Channel, order: int) -> int:
        """The variable of m = 0, for a channel in a function of that order."""
        return self._middles[channel.neighbour, self._radial(channel, order)]

    def _radial(self, channel: Channel, order: int) -> int:
        if order == 1:  # the bare basis follows the fitted functions
            return self._n_count * self._l_count + channel.n
        return channel.n * self._l_count + channel.degree


def _polynomial(expansion: Expansion, centre: int, densities: _Densities, weights: Indices) -> Polynomial:
    """Its outputs are the ρ_p, then the `extras`."""
    program = Polynomial(len(densities.of_one_species) * len(expansion.sites))
    shared = SharedProducts(program, densities.numbers)
    density_count = max(len(site.weights) for site in expansion.sites)
    sums: list[list[tuple[float, int, int]]] = [[] for _ in range(density_count)]
    for function in expansion.functions:
        if function.centre != centre:
            continue
        middles = [densities.middle(channel, len(function.channels)) for channel in function.channels]
        ms, indices = function.ms.tolist(), weights[function.weights].tolist()
        for terms, couplings, index in zip(sums, function.couplings.T.tolist(), indices, strict=False):
            if polynomial := real_polynomial(middles, ms, couplings):
                terms.append((*shared.add(polynomial), program.weight(index)))
    sums += [[(1.0, program.density(number), program.ONE) for number in extra] for extra in densities.extras]
    program.outputs = [program.sum(terms) for terms in sums]
    return program
