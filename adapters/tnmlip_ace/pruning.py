"""An ACE without some of its functions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tnmlip.adapter import Costs
from tnmlip.arrays import Array
from tnmlip_ace.expansion import Expansion
from tnmlip_ace.matrices import Pair


def by_whole_functions(costs: Costs, expansion: Expansion, first: int) -> Costs:
    """A function has a weight for each density of the embedding, and they can only go together.

    Args:
        first: Where the weights start in the flat vector.
    """
    spans = [range(first + each.weights.start, first + each.weights.stop) for each in expansion.functions]
    siblings, parts = {index: span for span in spans for index in span}, dict[frozenset[int], float]()
    for part, cost in costs.parts.items():
        whole = frozenset().union(*map(siblings.__getitem__, part))
        parts[whole] = parts.get(whole, 0.0) + cost
    return Costs(costs.fixed, parts)


def keep_functions(
    expansion: Expansion, radial: Mapping[Pair, Array], kept: np.ndarray
) -> tuple[Expansion, dict[Pair, Array]]:
    """Keep the functions whose weights are `kept`, and only the R_nl that they use, numbered anew for each l."""
    places = (np.cumsum(kept) - 1).tolist()
    functions = [function for function in expansion.functions if kept[function.first_weight]]
    channels = {channel for each in functions if len(each.channels) > 1 for channel in each.channels}
    l_max = max((channel.degree for channel in channels), default=0)
    used = [sorted({each.n for each in channels if each.degree == degree}) for degree in range(l_max + 1)]
    n_max = max(1, *map(len, used))

    for number, function in enumerate(functions):
        if len(own := function.channels) > 1:
            own = tuple(each._replace(n=used[each.degree].index(each.n)) for each in own)
        functions[number] = function._replace(channels=own, first_weight=places[function.first_weight])
    bonds = [
        [replace(bond, n_max=min(bond.n_max, n_max), l_max=min(bond.l_max, l_max)) for bond in row]
        for row in expansion.bonds
    ]
    smaller = {(a, b): np.zeros(bonds[a][b].shape) for a, b in radial}
    for pair, coefficients in smaller.items():
        for degree in range(coefficients.shape[2]):
            present = [n for n in used[degree] if n < radial[pair].shape[1]]
            coefficients[:, : len(present), degree] = radial[pair][:, present, degree]
    return replace(expansion, bonds=bonds, functions=functions), smaller
