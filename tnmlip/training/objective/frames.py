"""Frames that are ready for sums over them, here or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from tnmlip.adapter import Potential
from tnmlip.arrays import Arrays
from tnmlip.cluster import ClusterSums, connect
from tnmlip.data import Frame
from tnmlip.model.metrics import Errors
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums, Sums


class Frames(NamedTuple):
    """Some frames, ready for sums over them."""

    sums: Sums
    size: int

    def errors(self, arrays: Arrays) -> Errors:
        return Errors.of(self.sums.error_sums(arrays))


@contextmanager
def computing(
    potential: Potential,
    weights: Weights,
    threads: int,
    scheduler: Any,
    gives_up: Callable[[], bool],
    rough: bool,
) -> Iterator[Callable[[Sequence[Frame]], Sums]]:
    """Gives a maker of sums, on threads or on a cluster.

    BLAS is held to one thread meanwhile: our own threads do the sharing, and results then repeat exactly.
    """
    import scipy.linalg  # noqa: F401, so that its BLAS is loaded and limited too

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        if scheduler is None:
            yield lambda frames: LocalSums(potential, frames, weights, threads, rough)
        else:
            client = stack.enter_context(connect(scheduler))
            yield lambda frames: ClusterSums(client, potential, frames, weights, gives_up, rough)
