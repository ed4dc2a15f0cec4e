"""Which optimiser a fit can afford."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from tnmlip.adapter import Potential
from tnmlip.errors import InputError
from tnmlip.model.factors import Formats, space_of
from tnmlip.optimize import BFGS, LBFGS, OPTIMIZERS, LevenbergMarquardt, Optimizer

LARGEST_MATRIX = 6000
"""Past this many unknowns a factorisation costs more than the gradients that it saves."""
_LARGEST_BFGS = 3000
_OUR_MATRICES = (
    8  # besides the optimiser's: the prior's, a shard's, and one for each fold of the prior's search
)
_BYTES_PER_PAIR = 56  # a layout's geometry and indices, with padding
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """The bytes that this process may use in all: the machine's, or less under a cgroup or `ulimit -v`."""
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if os.name == "posix":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def can_solve_linear(potential: Potential) -> bool:
    """Whether the linear blocks have normal equations of a reasonable size."""
    linear = sum(block.size for block in potential.blocks.values() if block.linear)
    return potential.provides("jacobian") and linear <= LARGEST_MATRIX


class Resources:
    """The memory of a fit. It is judged against the limit, not against what is free, so a choice repeats.

    Args:
        pair_count: The neighbour pairs that this process will hold.
    """

    def __init__(self, potential: Potential, pair_count: int) -> None:
        self._potential, self._data_bytes, self._limit = (
            potential,
            pair_count * _BYTES_PER_PAIR,
            memory_limit(),
        )

    def needed(self, optimizer: Optimizer, formats: Formats) -> int:
        """About how many bytes the fit needs at its peak."""
        dimension = space_of(self._potential, formats).dimension()
        ours = _OUR_MATRICES * 8 * dimension**2 if isinstance(optimizer, LevenbergMarquardt) else 0
        return self._data_bytes + optimizer.memory(dimension) + ours

    def affords_lm(self, formats: Formats) -> bool:
        return isinstance(self.automatic(formats), LevenbergMarquardt)

    def automatic(self, formats: Formats) -> Optimizer:
        """Levenberg-Marquardt where it is possible and affordable, else BFGS, else L-BFGS."""
        dimension = space_of(self._potential, formats).dimension()
        choices: list[tuple[Optimizer, int]] = [(BFGS(), _LARGEST_BFGS)]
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
            way_out = (
                "spread the data with --scheduler"
                if 2 * self._data_bytes > needed
                else "use --optimizer lbfgs or a lower rank"
            )
            raise InputError(
                f"this fit needs about {needed / 1e9:.1f} GB with {optimizer.name}, "
                f"but {self._limit / 1e9:.1f} GB is all there is; {way_out}"
            )
        if isinstance(optimizer, LevenbergMarquardt) and not can_solve_linear(self._potential):
            cause = (
                "has too many linear parameters"
                if self._potential.provides("jacobian")
                else "gives no Jacobian"
            )
            raise InputError(f"--optimizer lm: this {self._potential.name} {cause}; use bfgs or lbfgs")
        return optimizer
