"""Where vmbpy's thread leaves frames. It only copies and requeues: more work there stalls the stream."""

import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import vmbpy

from grrd.arrays import Counts
from grrd.model.sensor import Sensor


@dataclass(frozen=True)
class Arrival:
    complete: bool
    camera_ns: int | None
    """The start of the exposure, on the camera's clock."""
    host_ns: int
    """When it came, on the monotonic clock."""
    missed: int
    """Frames since the last arrival that was taken."""


class Inbox:
    """Holds the newest frame."""

    def __init__(self, sensor: Sensor) -> None:
        self._counts = sensor.new_frame()
        self._changed = threading.Condition()
        self._arrival: Arrival | None = None
        self._last_id: int | None = None

    def receive(self, camera: Any, stream: Any, frame: Any) -> None:
        try:
            with self._changed:
                frame_id, unread = frame.get_id(), self._arrival
                gap = 0 if frame_id is None or self._last_id is None else max(frame_id - self._last_id - 1, 0)
                missed, self._last_id = gap + (unread.missed + 1 if unread else 0), frame_id
                self._arrival = Arrival(self._copy(frame), frame.get_timestamp(), time.monotonic_ns(), missed)
                self._changed.notify()
        finally:
            with suppress(Exception):  # The stream is stopping, or its silence will be noticed.
                camera.queue_frame(frame)

    def take(self, counts: Counts, timeout: float) -> Arrival | None:
        """`counts` is written only for a complete frame."""
        with self._changed:
            self._changed.wait_for(lambda: self._arrival is not None, timeout)
            arrival, self._arrival = self._arrival, None
            if arrival is not None and arrival.complete:
                np.copyto(counts, self._counts)
            return arrival

    def _copy(self, frame: Any) -> bool:
        shape = frame.get_height(), frame.get_width()
        if frame.get_status() != vmbpy.FrameStatus.Complete or shape != self._counts.shape:
            return False
        # Even a `.copy()` of this view would keep vmbpy's buffer alive.
        np.copyto(self._counts, frame.as_numpy_ndarray()[..., 0], casting="equiv")
        return True
