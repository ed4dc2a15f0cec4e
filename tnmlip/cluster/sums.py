"""Sums on a Dask cluster. Workers keep their shards, and only parameters and sums travel."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tnmlip.adapter import Potential, Settings
from tnmlip.arrays import Array, Arrays
from tnmlip.cluster.versions import check_version, describe_versions
from tnmlip.data import Frame
from tnmlip.errors import ClusterError, TnmlipError
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums, Quadratic, add_up, shard_indices
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points
from tnmlip.terms import local_part, restored

_WORKER_PATIENCE = 600  # seconds; a batch queue may be slow to start the first
_LOSS_PATIENCE = 60  # seconds; a worker that was restarted is back by then
_WORKER_CHECK = 10.0  # seconds
_POLL = 1.0
_PARTS_PER_THREAD = 2

logger = logging.getLogger(__name__)


class _Part:
    """Some shards on a worker. It is made from plain data, so it can be made again wherever one is lost."""

    def __init__(
        self,
        adapter: type[Potential],
        species: tuple[str, ...],
        settings: Settings,
        frames: list[Frame],
        weights: Weights,
        version: str,
        rough: bool = False,
    ) -> None:
        check_version(describe_versions(adapter)(), version, "a Dask worker")  # it may have joined late
        self._recipe = adapter, species, settings, frames, weights, version, rough
        self.sums = LocalSums(restored(adapter, species, settings), frames, weights, 1, rough)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, self._recipe  # the shards hold addresses, which mean nothing in another process

    def __sizeof__(self) -> int:
        """Tells the scheduler that moving it is dear."""
        return 2000 * sum(map(len, self._recipe[3]))


class _Recipe:
    """Makes a `_Part`. Being opaque, it is neither searched for futures nor hashed frame by frame."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


def _make(recipe: _Recipe) -> _Part:
    return _Part(*recipe.arguments)


def _call(part: _Part, name: str, call: _Recipe) -> Any:
    return getattr(part.sums, name)(*call.arguments)


def _one_blas_thread() -> None:
    threadpool_limits(1, user_api="blas")


class ClusterSums:
    """`Sums` over parts that live on the workers. Dask rebuilds the parts of a worker that dies."""

    def __init__(
        self,
        client: Any,
        potential: Potential,
        frames: Sequence[Frame],
        weights: Weights,
        gives_up: Callable[[], bool] = bool,
        rough: bool = False,
    ) -> None:
        """`gives_up` is asked every second while there is no worker."""
        self._client, self._gives_up = client, gives_up
        self._parts = self._patiently(
            lambda: self._share_out(potential, frames, weights, rough), _WORKER_PATIENCE
        )

    def _share_out(
        self, potential: Potential, frames: Sequence[Frame], weights: Weights, rough: bool
    ) -> list[Any]:
        client, describe = self._client, describe_versions(adapter := type(local_part(potential)[0]))
        client.wait_for_workers(1)
        version = describe()
        for address, theirs in client.run(describe, on_error="ignore").items():
            check_version(theirs, version, f"the Dask worker {address}")
        client.run(_one_blas_thread, on_error="ignore")
        shards = shard_indices(frames)
        number = min(len(shards), _PARTS_PER_THREAD * max(1, sum(client.nthreads().values())))
        form = adapter, potential.species, potential.settings()
        parts = (
            [frames[index] for shard in shards[part::number] for index in shard] for part in range(number)
        )
        return [
            client.submit(_make, _Recipe(*form, chosen, weights, version, rough), pure=False)
            for chosen in parts
        ]

    def loss(self, arrays: Arrays) -> float:
        return sum(self._each("loss", arrays))

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        loss, gradient = add_up(self._each("loss_and_gradient", arrays))
        return loss, gradient

    def normal_equations(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        return Quadratic(*add_up(self._each("normal_equations", arrays, tuple(names))))

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        return Quadratic(*add_up(self._each("gauss_newton", space, points)))

    def error_sums(self, arrays: Arrays) -> Array:
        return np.sum(list(self._each("error_sums", arrays)), axis=0)

    def frame_losses(self, arrays: Arrays, change: Array) -> Array:
        return np.vstack(list(self._each("frame_losses", arrays, change)))

    def _each(self, name: str, *arguments: Any) -> Iterator[Any]:
        """The parts' results in order, fetched one at a time, since each may hold a large matrix."""
        client, call, parts = self._client, _Recipe(*arguments), list(self._parts)

        def submitted(part: Any) -> Any:
            return client.submit(_call, part, name, call, pure=False)

        def fetched(part: Any, future: Any, workers: Any) -> Any:
            """Dask can lose track of a result whose worker dies as it is fetched, so then it is asked for again."""
            seconds = _WORKER_CHECK
            while True:
                with suppress(TimeoutError):
                    return future.result(timeout=seconds)
                seconds *= 2
                if workers - (workers := client.nthreads().keys()):
                    future = submitted(part)

        workers, futures = self._patiently(
            lambda: (client.nthreads().keys(), [*map(submitted, parts)]), _LOSS_PATIENCE
        )
        while futures:
            yield self._patiently(partial(fetched, parts.pop(0), futures.pop(0), workers), _LOSS_PATIENCE)

    def _patiently(self, work: Callable[[], Any], patience: float) -> Any:
        """Dask waits for ever, so its calls run on another thread while this one watches the cluster."""
        from distributed import KilledWorker

        outcome: Future[Any] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        since = None
        while not wait([outcome], _POLL).done:
            if not (lost := self._what_is_lost()):
                since = None
                continue
            if since is None:
                since = time.monotonic()
                logger.warning("%s; waiting up to %g s", lost, patience)
            if (waited := time.monotonic() - since) >= patience or self._gives_up():
                raise ClusterError(f"{lost}, after a wait of {waited:.0f} s; start the cluster again")
        error = outcome.exception()
        if isinstance(error, KilledWorker):
            raise ClusterError(
                f"Dask workers keep dying on one part of the data; give them more memory ({error})"
            )
        if error is not None and not isinstance(error, TnmlipError) and (lost := self._what_is_lost()):
            raise ClusterError(f"{lost}; start the cluster again") from error
        return outcome.result()

    def _what_is_lost(self) -> str | None:
        client = self._client
        try:
            workers = client.sync(client.scheduler.ncores, callback_timeout=5 * _POLL)
        except Exception:  # a closed client fails in many ways
            return "the Dask scheduler does not answer"
        return None if workers else "the Dask cluster has no worker"
