"""Whether a thread is getting on with its work."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Pulse:
    """A thread that waits for work is not stuck, however long that takes."""

    def __init__(self) -> None:
        self._expected_at = math.inf

    @contextmanager
    def working(self, allowance: float = 0.0) -> Iterator[None]:
        self._expected_at = time.monotonic() + allowance
        try:
            yield
        finally:
            self._expected_at = math.inf

    @property
    def is_working(self) -> bool:
        return self._expected_at < math.inf

    @property
    def overdue(self) -> float:
        """The seconds spent on the present piece of work, beyond its allowance."""
        return max(time.monotonic() - self._expected_at, 0.0)
