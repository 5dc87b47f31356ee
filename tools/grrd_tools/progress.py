"""Progress and time left: a bar on a terminal, and now and then a line in a log."""

import logging
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")

_LINE_PERIOD = 10.0

log = logging.getLogger(__name__)


def with_progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    if sys.stderr.isatty():
        yield from track(items, description, console=Console(stderr=True))
        return
    log.info("%s: %d to do", description, len(items))
    started = logged = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if (now := time.monotonic()) > logged + _LINE_PERIOD:
            logged, left = now, (now - started) / done * (len(items) - done)
            log.info("%s: %d of %d, about %.0f s left", description, done, len(items), left)
