"""Signs of life in the log, and keeping the notes of inner work out of it."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
_SECONDS_BETWEEN_LINES = 3.0


def now_and_then(logger: logging.Logger, line: str, items: Iterable[T], count: int) -> Iterator[T]:
    """The items. Every few seconds it logs the line, with how many are done and their `count`."""
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            logger.info(line, done, count)
            last = time.monotonic()


@contextmanager
def muted(name: str) -> Iterator[None]:
    """Meanwhile the logger of that name passes on only warnings and errors."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
