"""An ACE in the engine's terms."""

from collections.abc import Mapping

import numpy as np

from tnmlip.arrays import Indices
from tnmlip.engine import Description, Harmonics, Polynomial, spline_basis
from tnmlip_ace.embedding import embedding
from tnmlip_ace.expansion import Expansion
from tnmlip_ace.functions import Channel
from tnmlip_ace.products import SharedProducts, real_polynomial
from tnmlip_ace.radial import knots


def describe(
    expansion: Expansion, radial: Mapping[tuple[int, int], Indices], constants: Indices, weights: Indices
) -> Description:
    """The last three arguments are indices into θ; `radial` has a (basis, n, l) array for each pair."""
    size, n_count, l_count = expansion.radial_shape
    species_count, distinct = len(constants), expansion.distinct_bonds
    core = any(bond.has_core for bond in distinct)

    coefficients = np.full((species_count, species_count, n_count, l_count, size + core), -1)
    for pair, indices in radial.items():
        own_size, own_n, own_l = indices.shape
        coefficients[pair][:own_n, :own_l, :own_size] = np.moveaxis(indices, 0, -1)

    densities = _Densities(expansion, core=core)
    rows = np.array([[distinct.index(bond) for bond in row] for row in expansion.bonds])
    return Description(
        cutoff=expansion.cutoff,
        basis=spline_basis([knots(bond, expansion.spline_step, size, core=core) for bond in distinct], rows),
        coefficients=coefficients.reshape(species_count, species_count, n_count * l_count, size + core),
        angular=Harmonics(l_count - 1),
        densities=densities.of_one_species,
        polynomials=[_polynomial(expansion, centre, densities, weights) for centre in range(species_count)],
        offsets=constants,
        by_neighbour=True,
        embedding=embedding(expansion.sites, core=core, switched=expansion.inner_kind != "zbl"),
    )


class _Densities:
    """The real densities that some function needs. As *variables* they are numbered by rising l.

    Attributes:
        of_one_species: The engine's (radial function, harmonic) of each.
        numbers: The engine's number for each variable.
        cores: The engine's numbers for the core repulsion of each neighbour species, if there is any.
    """

    def __init__(self, expansion: Expansion, *, core: bool) -> None:
        size, self._n_count, self._l_count = expansion.radial_shape
        used = {
            (channel.degree, self._radial(channel, len(function.channels)))
            for function in expansion.functions
            for channel in function.channels
        }
        self.of_one_species: list[tuple[int, int]] = []
        self.numbers: list[int] = []
        self._middles: dict[tuple[int, int], int] = {}
        stride = sum(2 * degree + 1 for degree, _ in used) + core
        starts = range(0, stride * len(expansion.sites), stride)
        for degree, radial in sorted(used):
            for neighbour, start in enumerate(starts):
                self._middles[neighbour, radial] = len(self.numbers) + degree
                self.numbers += [start + len(self.of_one_species) + m for m in range(2 * degree + 1)]
            self.of_one_species += [(radial, harmonic) for harmonic in range(degree**2, (degree + 1) ** 2)]
        self.cores = [start + stride - 1 for start in starts] if core else []
        if core:
            self.of_one_species.append((self._n_count * self._l_count + size, 0))

    def middle(self, channel: Channel, order: int) -> int:
        """The variable of m = 0, for a channel in a function of that order."""
        return self._middles[channel.neighbour, self._radial(channel, order)]

    def _radial(self, channel: Channel, order: int) -> int:
        if order == 1:  # the bare basis follows the fitted functions
            return self._n_count * self._l_count + channel.n
        return channel.n * self._l_count + channel.degree


def _polynomial(expansion: Expansion, centre: int, densities: _Densities, weights: Indices) -> Polynomial:
    """Its outputs are the ρ_p, then the core repulsion."""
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
    if densities.cores:
        sums.append([(1.0, program.density(number), program.ONE) for number in densities.cores])
    program.outputs = [program.sum(terms) for terms in sums]
    return program
