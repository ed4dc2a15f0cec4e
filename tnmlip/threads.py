"""One pool of threads for serial kernels that release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from numbers import Integral
from typing import TypeVar

from tnmlip.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
_ITEMS_A_THREAD = 32


def thread_count(threads: int | None) -> int:
    """`threads`, else `OMP_NUM_THREADS`, else every core that this process may use."""
    if threads is not None:
        if not isinstance(threads, Integral) or threads < 1:
            raise InputError(f"--threads is {threads!r}; use a whole number of at least 1")
        return int(threads)
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="tnmlip")


def map_in_order(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """`map` on threads. Results come in order, so sums do not depend on the threads, and few wait at a time."""
    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(_pool(threads, os.getpid()).submit(function, item))
        if len(pending) > 4 * threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def map_quickly(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> Iterator[Result]:
    """`map_in_order` for tasks so short that a future for each would show. Many results wait at a time."""
    if threads == 1:
        yield from map(function, items)
        return
    for first in range(0, len(items), _ITEMS_A_THREAD * threads):
        tasks, results = enumerate(items[first : first + _ITEMS_A_THREAD * threads]), dict[int, Result]()
        work = partial(_work_through, function, tasks, results)
        helpers = [_pool(threads, os.getpid()).submit(work) for _ in range(threads - 1)]
        work()
        for helper in helpers:
            helper.result()
        yield from (results[number] for number in sorted(results))


def _work_through(
    function: Callable[[Item], Result], tasks: Iterator[tuple[int, Item]], results: dict[int, Result]
) -> None:
    for number, item in tasks:  # `enumerate` hands each out once, under the GIL
        results[number] = function(item)
