"""How much memory there is."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """The bytes that this process may use in all: the machine's, or less under a cgroup or `ulimit -v`."""
    limits = [psutil.virtual_memory().total]
    for path in _limit_files():
        with suppress(OSError, ValueError):  # it is missing, or says "max"
            limits.append(int(path.read_text()))
    if os.name == "posix":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _limit_files() -> Iterator[Path]:
    """Of the process's own cgroup and all its parents, since SLURM limits the job and not the step within it."""
    lines = ["0::/", "1:memory:/"]
    with suppress(OSError):
        lines += _OWN_GROUPS.read_text().splitlines()
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                yield _GROUP_ROOT / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUP_ROOT / "memory" / folder / "memory.limit_in_bytes"
