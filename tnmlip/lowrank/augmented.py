"""A skeleton decomposition whose rank grows during the fit: the paper's MFRA."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank.algebra import product_svd, share, truncated_svd
from tnmlip.lowrank.base import Flat, Point
from tnmlip.lowrank.entries import Entries
from tnmlip.lowrank.ranked import positive_integers
from tnmlip.lowrank.skeleton import Skeleton

_START_RANK = 2
_SHARE_OF_ITERATIONS = 0.04


@dataclass(frozen=True, repr=False)
class AugmentedSkeleton(Skeleton):
    """C = U Vᵀ, started at a low rank and widened along the gradient until it has `rank` columns.

    Counts and factor shapes are those of the final rank; `decompose` gives a point of the start rank.

    Args:
        start_rank: r_min. By default 2, or `rank` if that is lower.
        increment: Δr. By default r_min, but at least 2. The last increment may be smaller.
        interval: s, the iterations between two augmentations. By default 4 % of all iterations.
    """

    method = "mfra"

    _: KW_ONLY
    start_rank: int | None = None
    increment: int | None = None
    interval: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("rank", "max_rank", "start_rank", "increment", "interval"):
            if (value := getattr(self, name)) is not None:
                first, *others = positive_integers(value, f"{self.method} {name}")
                if others:
                    raise InputError(f"{self.method} {name} is {value!r}; give a single number")
                object.__setattr__(self, name, first)
        if self.start_rank is not None and isinstance(self.rank, int) and self.start_rank > self.rank:
            raise InputError(
                f"{self.method}: the start rank {self.start_rank} is above the final rank {self.rank}; "
                f"start at {self.rank} or below"
            )

    @property
    def storage(self) -> Flat:
        return Skeleton(self.rank, self.folding, max_rank=self.max_rank, keep=self.keep)

    def decompose(self, dense: Array) -> Point:
        return Skeleton(self._first_rank(np.shape(dense)), self.folding).decompose(dense)

    def can_augment(self, point: Point) -> bool:
        return point.factors[0].shape[1] < self.ranks(point.shape)[0]

    def augmentation_interval(self, max_iter: int) -> int:
        return self.interval or max(1, round(_SHARE_OF_ITERATIONS * max_iter))

    def augment(self, point: Point, gradient: Array, step: float) -> Point:
        """Append columns to U and V so that C becomes C − step · SVD_Δr(dL/dC)."""
        left, right = point.factors
        missing = self.ranks(point.shape)[0] - left.shape[1]
        increment = min(self.increment or max(self._first_rank(point.shape), 2), missing)
        u, values, v = truncated_svd(gradient.reshape(len(left), len(right)), increment)
        new_left, new_right = share(-u, step * values, v, largest=product_svd(left, right)[1][0])
        return Point(point.shape, (np.hstack([left, new_left]), np.hstack([right, new_right])))

    def augment_entries(self, point: Point, entries: Entries, gradient: Array, step: float) -> Point:
        from scipy.sparse import csr_array

        folded = entries.folded(self.folded_shape(point.shape))
        return self.augment(point, csr_array((gradient, tuple(folded.indices.T)), folded.shape), step)

    def _first_rank(self, shape: Shape) -> int:
        return min(self.start_rank or _START_RANK, *self.ranks(shape))
