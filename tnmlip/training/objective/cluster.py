"""Sums on a Dask cluster. Workers keep their shards, and only parameters and sums travel."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tnmlip.adapter import Potential, Settings
from tnmlip.arrays import Array, Arrays
from tnmlip.data import Frame
from tnmlip.errors import FitError, InputError
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums, Quadratic, add_up, shard_indices
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points

_WORKER_PATIENCE = 600  # seconds; a batch queue may be slow to start the first
_PARTS_PER_THREAD = 2


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for an address. One that is given is used as it is, and stays open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install tnmlip with its extra: pip install '.[dask]'"
        ) from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    if not isinstance(scheduler, str):
        raise InputError(f"the scheduler is {scheduler!r}; give a Dask Client or an address")
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: {error}; check that a Dask scheduler runs there"
        ) from error
    with client:
        yield client


class _Part:
    """Some shards on a worker. It is made from plain data, so it can be made again wherever one is lost."""

    def __init__(
        self,
        adapter: type[Potential],
        species: tuple[str, ...],
        settings: Settings,
        frames: list[Frame],
        weights: Weights,
    ) -> None:
        self._recipe = adapter, species, settings, frames, weights
        self.sums = LocalSums(adapter.from_settings(species, settings), frames, weights, threads=1)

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

    def __init__(self, client: Any, potential: Potential, frames: Sequence[Frame], weights: Weights) -> None:
        try:
            client.wait_for_workers(1, timeout=_WORKER_PATIENCE)
        except TimeoutError as error:
            raise FitError(
                f"no Dask worker came within {_WORKER_PATIENCE} s; start one, then --resume"
            ) from error
        client.run(_one_blas_thread, on_error="ignore")
        shards = shard_indices(frames)
        count = min(len(shards), _PARTS_PER_THREAD * max(1, sum(client.nthreads().values())))
        form = type(potential), potential.species, potential.settings()
        self._client, self._parts = client, []
        for part in range(count):
            chosen = [frames[index] for shard in shards[part::count] for index in shard]
            self._parts.append(client.submit(_make, _Recipe(*form, chosen, weights), pure=False))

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

    def _each(self, name: str, *arguments: Any) -> Iterator[Any]:
        """The parts' results in order, fetched one at a time, since each may hold a large matrix."""
        from distributed import KilledWorker

        futures = [
            self._client.submit(_call, part, name, _Recipe(*arguments), pure=False) for part in self._parts
        ]
        try:
            while futures:
                yield futures.pop(0).result()
        except KilledWorker as error:
            raise FitError(
                f"Dask workers keep dying on one part of the data; give them more memory ({error})"
            ) from error
