"""What a fit can afford: which optimiser, and whether a search."""

from tnmlip import memory
from tnmlip.adapter import Potential
from tnmlip.errors import InputError
from tnmlip.model.factors import Formats, space_of
from tnmlip.model.sums import LARGEST_MATRIX
from tnmlip.optimize import BFGS, LBFGS, OPTIMIZERS, LevenbergMarquardt, Optimizer

_OUR_MATRICES = 8  # besides the optimiser's: the prior's, the guard's, a shard's, and those of the evidence
_BYTES_PER_PAIR = 90  # the geometry and indices of a layout in each precision, with padding
LARGEST_SEARCH = 3000
"""Unknowns. A search takes dozens of factorisations, and BFGS a matrix update at every step."""


def can_solve_linear(potential: Potential) -> bool:
    """Whether the linear blocks have normal equations of a reasonable size."""
    linear = sum(block.size for block in potential.blocks.values() if block.linear)
    return potential.provides("jacobian") and linear <= LARGEST_MATRIX


class Budget:
    """The memory of a fit. It is judged against the limit, not against what is free, so a choice repeats.

    Args:
        pair_count: The neighbour pairs that this process will hold.
    """

    def __init__(self, potential: Potential, pair_count: int) -> None:
        self._potential, self._data_bytes = potential, pair_count * _BYTES_PER_PAIR
        self._limit = memory.memory_limit()

    def needed(self, optimizer: Optimizer, formats: Formats) -> int:
        """About how many bytes the fit needs at its peak."""
        dimension = space_of(self._potential, formats).dimension()
        ours = _OUR_MATRICES * 8 * dimension**2 if isinstance(optimizer, LevenbergMarquardt) else 0
        return self._data_bytes + optimizer.memory(dimension) + ours

    def affords_lm(self, formats: Formats) -> bool:
        return isinstance(self.automatic(formats), LevenbergMarquardt)

    def is_small(self, formats: Formats) -> bool:
        """Whether several short fits are affordable, with some optimiser."""
        return space_of(self._potential, formats).dimension() <= LARGEST_SEARCH

    def affords_search(self, formats: Formats) -> bool:
        return self.is_small(formats) and self.affords_lm(formats)

    def automatic(self, formats: Formats) -> Optimizer:
        """Levenberg-Marquardt where it is possible and affordable, else BFGS, else L-BFGS."""
        dimension = space_of(self._potential, formats).dimension()
        choices: list[tuple[Optimizer, int]] = [(BFGS(), LARGEST_SEARCH)]
        if can_solve_linear(self._potential):
            choices.insert(0, (LevenbergMarquardt(), LARGEST_MATRIX))
        for optimizer, largest in choices:
            if dimension <= largest and self.needed(optimizer, formats) <= self._limit / 2:
                return optimizer
        return LBFGS()

    def choose(self, name: str | None, formats: Formats) -> Optimizer:
        """The optimiser of that name, or the automatic one, unless it does not fit in memory."""
        optimizer = self.automatic(formats) if name is None else OPTIMIZERS[name]()
        needed = self.needed(optimizer, formats)
        if needed > self._limit:
            is_data = 2 * self._data_bytes > needed
            way_out = (
                "spread the data with --scheduler" if is_data else "use --optimizer lbfgs or a lower rank"
            )
            raise InputError(
                f"this fit needs about {needed / 1e9:.1f} GB with {optimizer.name}, "
                f"but {self._limit / 1e9:.1f} GB is all there is; {way_out}"
            )
        if isinstance(optimizer, LevenbergMarquardt) and not can_solve_linear(self._potential):
            has_jacobian = self._potential.provides("jacobian")
            cause = "has too many linear parameters" if has_jacobian else "gives no Jacobian"
            raise InputError(f"--optimizer lm: this {self._potential.name} {cause}; use bfgs or lbfgs")
        return optimizer
