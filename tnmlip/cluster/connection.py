"""Reaches a Dask scheduler."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tnmlip.errors import InputError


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
    try:
        yield client
    finally:
        with suppress(Exception):  # a scheduler that is gone cannot be taken leave of
            client.close(timeout=5)
