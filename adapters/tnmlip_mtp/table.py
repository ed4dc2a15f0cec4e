"""An MTP basis as MLIP holds it: basic moments, a table of products, and the slots that are scalars."""

from typing import NamedTuple

import numpy as np

from tnmlip import InputError, limits
from tnmlip.arrays import Array, Indices

# These bound the code that is compiled for a file. Level 28 has degree 10, 6 functions and 866 basic moments.
MAX_DEGREE = 20
MAX_FUNCTIONS = 16
MAX_RADIAL_BASIS = 64
MAX_BASIC = 3000


class MomentTable(NamedTuple):
    """The basis functions are m[mapping], once the rows of `times` have run in order.

    Attributes:
        basic: Rows (μ, a, b, c): m[row] = Σ_j f_μ xᵃ yᵇ zᶜ.
        times: Rows (p, q, w, o): m[o] += w · m[p] · m[q].
    """

    basic: Indices
    times: Indices
    mapping: Indices

    @property
    def function_count(self) -> int:
        """The number of radial functions."""
        return int(self.basic[:, 0].max()) + 1

    @property
    def moment_count(self) -> int:
        """The number of slots."""
        last = max(self.times[:, [0, 1, 3]].max(initial=0), self.mapping.max())
        return max(len(self.basic), int(last) + 1)

    def evaluate(self, basic: Array) -> tuple[list[tuple[tuple[int, ...], int]], Array]:
        """Each basis function's radial functions and total rank, and its values, given rows of basic moments."""
        kinds = {slot: ((mu,), sum(powers)) for slot, (mu, *powers) in enumerate(self.basic.tolist())}
        values = np.pad(basic, [(0, self.moment_count - len(basic)), (0, 0)])
        for left, right, weight, target in self.times.tolist():
            values[target] += weight * values[left] * values[right]
            (first, rank), (second, more) = kinds.get(left, ((), 0)), kinds.get(right, ((), 0))
            kinds[target] = tuple(sorted(first + second)[:MAX_DEGREE]), rank + more
        return [kinds.get(slot, ((), 0)) for slot in self.mapping.tolist()], values[self.mapping]

    def keeping(self, kept: np.ndarray) -> tuple["MomentTable", Indices]:
        """The table of only the `kept` basis functions, and the radial functions that it still uses."""
        needed = np.zeros(self.moment_count, dtype=bool)
        needed[self.mapping[kept]] = True
        for left, right, _, target in self.times[::-1].tolist():
            needed[[left, right]] |= needed[target]
        needed[0] |= not needed[: len(self.basic)].any()  # the format needs one basic moment
        slots = np.cumsum(needed) - 1
        basic, times = self.basic[needed[: len(self.basic)]], self.times[needed[self.times[:, 3]]]
        functions, basic[:, 0] = np.unique(basic[:, 0], return_inverse=True)
        times[:, [0, 1, 3]] = slots[times[:, [0, 1, 3]]]
        return MomentTable(basic, times, slots[self.mapping[kept]]), functions

    def in_waves(self) -> "MomentTable":
        """The same, with slots and rows ordered so that each *wave* of rows reads only what earlier waves wrote.

        GPU codes run a wave at once, and find its end where a row first reads one of its slots.
        """
        depths = np.zeros(self.moment_count, dtype=int)
        for left, right, _, target in self.times.tolist():
            depths[target] = max(depths[target], 1 + depths[left], 1 + depths[right])
        if depths[: len(self.basic)].any() or (np.diff(depths[self.times[:, 3]]) >= 0).all():
            return self
        depths[len(self.basic) :] = np.maximum(depths[len(self.basic) :], 1)
        slots, times = np.argsort(np.argsort(depths, kind="stable")), self.times.copy()
        times[:, [0, 1, 3]] = slots[times[:, [0, 1, 3]]]
        times = times[np.lexsort((-times[:, :2].max(axis=1), times[:, 3]))]
        return MomentTable(self.basic, times, slots[self.mapping])

    def validate(self) -> None:
        """Raise `InputError`, naming the field, unless it is a table that MLIP would evaluate correctly."""
        basic, times, mapping = self
        if not all(np.issubdtype(part.dtype, np.integer) for part in self):
            raise InputError("the alpha_ tables must hold whole numbers")
        if basic.shape[1:] != (4,) or times.shape[1:] != (4,) or mapping.ndim != 1:
            raise InputError("the rows of alpha_index_basic and alpha_index_times must have four numbers")
        if not 0 < len(basic) <= MAX_BASIC:
            raise InputError(f"alpha_index_basic: {len(basic)} moments; the limit is 1 to {MAX_BASIC}")
        if not 0 < len(mapping) <= limits.MAX_BASIS_SIZE:
            raise InputError(
                f"alpha_moment_mapping: {len(mapping)} functions; the limit is 1 to {limits.MAX_BASIS_SIZE}"
            )
        if (
            basic.min() < 0
            or basic[:, 0].max() >= MAX_FUNCTIONS
            or basic[:, 1:].sum(1, float).max() > MAX_DEGREE
        ):
            raise InputError(
                f"alpha_index_basic: μ must be in 0..{MAX_FUNCTIONS - 1}, and the degree in 0..{MAX_DEGREE}"
            )
        if times[:, [0, 1, 3]].min(initial=0) < 0 or mapping.min() < 0:
            raise InputError("alpha_index_times or alpha_moment_mapping has a negative index")
        if len(np.unique(mapping)) < len(mapping):
            raise InputError("alpha_moment_mapping names a moment twice")
        last_written = dict(zip(times[:, 3].tolist(), range(len(times)), strict=True))
        for row, (left, right) in enumerate(times[:, :2].tolist()):
            if last_written.get(left, -1) >= row or last_written.get(right, -1) >= row:
                raise InputError(f"alpha_index_times: row {row + 1} reads a moment before it is complete")
