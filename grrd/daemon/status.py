"""What the daemon says of itself."""

import secrets
import time
from collections import deque
from typing import Any

from grrd.camera.camera import Health
from grrd.daemon.head import Head
from grrd.daemon.settings import Settings

_RATE_FRAMES = 16


class Status:
    """Each field is written by one thread at a time."""

    def __init__(self, settings: Settings) -> None:
        self.run = secrets.token_hex(8)
        self.stage = "loading"
        """What the start is busy with."""
        self.head: Head | None = None
        self.stuck: str | None = None
        """The stage that has stopped making progress."""
        self.reload_error: str | None = None
        self.captured = self.dropped = self.published = self.reloads = 0
        self._first_settings, self._started = settings, time.monotonic()
        self._published_at: deque[float] = deque(maxlen=_RATE_FRAMES)

    @property
    def condition(self) -> tuple[str, str]:
        """The state, and its detail."""
        if (head := self.head) is None:
            return "starting", self.stage
        state, detail = "running", head.description
        if self.stuck:
            state, detail = "degraded", f"{self.stuck} is stuck"
        elif trouble := head.camera.health.trouble:
            state, detail = trouble.state, trouble.detail
        if self.reload_error:
            detail += f"; the reload failed, so the old settings stay: {self.reload_error}"
        return state, detail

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
        head, (state, detail) = self.head, self.condition
        settings, health = (head.settings, head.camera.health) if head else (self._first_settings, Health())
        return {
            "run": self.run,
            "time_ns": time.time_ns(),
            "state": state,
            "detail": detail,
            "backend": head.solver.backend if head else settings.backend.value,
            "camera": settings.camera_kind,
            "preset": settings.preset.value,
            "calibration": head.calibration_id if head else None,
            "fps": self.fps,
            "captured": self.captured,
            "published": self.published,
            "dropped": self.dropped,
            "incomplete": health.incomplete,
            "lost": health.lost,
            "reloads": self.reloads,
            "reload_error": self.reload_error,
            "uptime": self.uptime,
        }
