"""What the daemon says of itself."""

import secrets
import time
from collections import deque
from typing import Any

from grrd.daemon.settings import Settings

_RATE_FRAMES = 16


class Status:
    """Each field is written by one thread alone."""

    def __init__(self, settings: Settings) -> None:
        self.run = secrets.token_hex(8)
        self.state, self.detail = "starting", "loading"
        self.backend, self.preset = settings.backend.value, settings.preset.value
        self.calibration: str | None = None
        self.captured = self.dropped = self.published = 0
        self._started = time.monotonic()
        self._published_at: deque[float] = deque(maxlen=_RATE_FRAMES)

    @property
    def uptime(self) -> float:
        return time.monotonic() - self._started

    @property
    def fps(self) -> float:
        """Over the last frames. It falls toward 0 when the next one is overdue."""
        if len(self._published_at) < 2:
            return 0.0
        first, last, periods = self._published_at[0], self._published_at[-1], len(self._published_at) - 1
        return 1 / max((last - first) / periods, (time.monotonic() - last) / 2)

    def count_published(self) -> None:
        self.published += 1
        self._published_at.append(time.monotonic())

    def fields(self) -> dict[str, Any]:
        return {
            "run": self.run,
            "time_ns": time.time_ns(),
            "state": self.state,
            "detail": self.detail,
            "backend": self.backend,
            "preset": self.preset,
            "calibration": self.calibration,
            "fps": self.fps,
            "captured": self.captured,
            "published": self.published,
            "dropped": self.dropped,
            "uptime": self.uptime,
        }
