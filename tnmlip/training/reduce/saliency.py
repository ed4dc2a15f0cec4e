"""Which weights buy the least accuracy for their cost.

Dropping the set g, while all other weights adjust, raises a quadratic loss by ½ θ_g·(C_gg)⁻¹·θ_g, with C the
inverse of the Gauss-Newton matrix. The sets on offer are those that share some part of the work, so a whole
density or radial function competes with single basis functions, by that rise over the time saved.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array

from tnmlip.adapter import Costs
from tnmlip.arrays import Array, Indices

_LARGEST_SET = 400  # a larger one costs too much to rate, and waits until it has shrunk
_ROUNDS = 12  # at least, each of which rates every set anew


class Surgeon:
    """Drops weights from a quadratic model, one set at a time.

    Args:
        columns: The model's unknowns, as indices into the flat vector. They include all that `costs` names.
        values: Its minimum.
        inverse: C.

    Attributes:
        values: The minimum with the dropped weights at zero.
        live: Which of `columns` have not been dropped.
    """

    def __init__(self, columns: Indices, values: Array, inverse: Array, costs: Costs) -> None:
        self.values, self.live = values.copy(), np.ones(len(columns), dtype=bool)
        self._inverse, self._fixed, self._costs = inverse, costs.fixed, np.array([*costs.parts.values()])
        members = np.searchsorted(columns, [index for part in costs.parts for index in sorted(part)])
        starts = np.cumsum([0, *map(len, costs.parts)])
        self._serves = csr_array((np.ones(len(members)), members, starts), (len(costs.parts), len(columns)))
        self._droppable = self._serves.sum(axis=0) > 0

    @property
    def cost(self) -> float:
        """Of the weights that are left."""
        return self._fixed + float(self._costs @ (self._serves @ self.live > 0))

    def cut_to(self, cost: float, final_cost: float) -> None:
        """Drop sets until the cost is at most this, or one set is left. Savings past `final_cost` earn nothing."""
        quota = (self.cost - cost) / _ROUNDS
        while self.cost > cost and (offers := self._offers(self.cost - final_cost)):
            goal, pending = max(cost, self.cost - quota), np.empty((len(self.live), 0))
            for rating, saving, members in offers:
                if self.live[members].all():
                    # Taking its neighbours may have made a set dearer, as the last of several alike is.
                    block = self._inverse[np.ix_(members, members)] - pending[members] @ pending[members].T
                    if pending.size and _rise(block, self.values[members]) > 2 * rating * saving:
                        break
                    pending = np.hstack([pending, self._drop(members, block, pending)])
                if self.cost <= goal:
                    break
            self._inverse -= pending @ pending.T

    def _offers(self, most_saving: float) -> list[tuple[float, float, Indices]]:
        """(rise / saving, saving, members), best first."""
        if not len(self._costs):
            return []
        serves = csr_array(self._serves * self.live)
        serves.eliminate_zeros()
        sizes, overlaps = np.diff(serves.indptr), (serves @ serves.T).tocoo()
        within = overlaps.data == sizes[overlaps.col]
        savings = np.bincount(overlaps.row, self._costs[overlaps.col] * within, len(sizes))
        limit, offers = min(_LARGEST_SET, (self.live & self._droppable).sum() - 1), {}
        for members, saving in zip(np.split(serves.indices, serves.indptr[1:-1]), savings, strict=True):
            if 0 < len(members) <= limit and saving > 0 and members.tobytes() not in offers:
                rise = _rise(self._inverse[np.ix_(members, members)], self.values[members])
                offers[members.tobytes()] = rise / min(saving, most_saving), min(saving, most_saving), members
        return sorted(offers.values(), key=lambda offer: offer[0])

    def _drop(self, members: Indices, block: Array, pending: Array) -> Array:
        """Returns V, such that C becomes C − V Vᵀ."""
        factor = _cholesky(block)
        update = solve_triangular(factor, self._inverse[members] - pending[members] @ pending.T, lower=True).T
        self.values -= update @ solve_triangular(factor, self.values[members], lower=True)
        self.live[members] = False
        self.values[~self.live] = 0.0
        return update


def _rise(block: Array, values: Array) -> float:
    if len(values) == 1:
        return float(values[0] ** 2 / max(block[0, 0], np.finfo(float).eps)) / 2
    whitened = solve_triangular(_cholesky(block), values, lower=True, check_finite=False)
    return float(whitened @ whitened) / 2


def _cholesky(block: Array) -> Array:
    """Of a block of C, which rounding in the updates may have left just short of definite."""
    ridge = 1e-14 * max(np.abs(block).max(), 1.0)
    while True:
        try:
            return cholesky(block + ridge * np.eye(len(block)), lower=True)
        except np.linalg.LinAlgError:
            ridge *= 100
