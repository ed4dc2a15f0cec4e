"""One pool of threads for serial kernels that release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from numbers import Integral
from typing import TypeVar

from tnmlip.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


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
