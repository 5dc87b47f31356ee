"""One configured camera while it streams."""

import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from grrd.arrays import Counts
from grrd.camera.vimba.clock import CameraClock
from grrd.camera.vimba.configure import configure, line_time_range, serial_of, set_exposure, set_shutter
from grrd.camera.vimba.features import Features
from grrd.camera.vimba.inbox import Arrival, Inbox
from grrd.camera.vimba.setup import SOFTWARE, Refused, Setup
from grrd.camera.vimba.system import LIBRARY_ERRORS, opened
from grrd.errors import GrrdError
from grrd.model.frame import RawFrame
from grrd.model.shutter import Shutter

_BUFFERS = 4
_PROBE_PERIOD = 1.0
_SPARE_SECONDS = 0.3


class Stream:
    def __init__(self, camera: Any, setup: Setup) -> None:
        self.setup, self._camera = setup, camera
        self.lost = 0
        self.silences = 0
        """How often in a row `patience` has run out."""
        self._waiting_since: float | None = None
        with ExitStack() as stack:
            self._features = Features(stack.enter_context(opened(camera)))
            self.serial = camera.get_id()
            try:
                self.serial = serial_of(self._features)
                self.shutter = configure(self._features, setup)
            except Refused as error:
                raise Refused(f"camera {self.serial} is refused: {error}") from error
            self.name = f"{camera.get_model()} {self.serial}"
            self.line_times = line_time_range(self._features, setup.sensor)
            self._clock = CameraClock(self._features)
            self._probe()
            stack.callback(_stop, camera)
            self._start()
            self.close = stack.pop_all().close

    @property
    def patience(self) -> float:
        """How long a frame may take before it counts as lost."""
        return 1.5 * self._frame_seconds + _SPARE_SECONDS

    def next_arrival(self, counts: Counts, timeout: float) -> Arrival | None:
        """A trigger goes out only when the last one is answered or given up, never into an exposure."""
        if time.monotonic() > self._probed_at + _PROBE_PERIOD:
            self._probe()
        if self._waiting_since is None:
            if self.setup.trigger == SOFTWARE:
                self._features["TriggerSoftware"].run()
            self._waiting_since = time.monotonic()
        arrival = self._inbox.take(counts, timeout)
        if arrival is not None:
            self._waiting_since, self.silences = None, 0
            # With the software trigger, a missing frame has been counted as a silence.
            self.lost += 0 if self.setup.trigger == SOFTWARE else arrival.missed
        elif time.monotonic() > self._waiting_since + self.patience:
            self._waiting_since, self.silences = None, self.silences + 1
            self.lost += self.setup.trigger == SOFTWARE
        return arrival

    def frame(self, arrival: Arrival, counts: Counts) -> RawFrame:
        return RawFrame(
            counts, self.shutter, self.serial, self._clock.exposure_start(arrival, self._frame_seconds)
        )

    def adapt(self, setup: Setup) -> bool:
        """Take a setup that differs only in its ramp, without opening the camera anew."""
        if setup == self.setup:
            return True
        old, new = self.setup.shutter, setup.shutter
        if setup != replace(self.setup, shutter=new) or bool(old.line_time) != bool(new.line_time):
            return False
        is_idle = setup.trigger == SOFTWARE and self._waiting_since is None and not self.lost
        if is_idle and new.line_time == old.line_time:
            self.shutter = Shutter(set_exposure(self._features, new.t0), self.shutter.line_time)
        else:
            # The throughput is locked while it streams, and a frame under way has the old times.
            self._camera.stop_streaming()
            try:
                self.shutter = set_shutter(self._features, setup)
            except GrrdError:
                self.shutter = set_shutter(self._features, self.setup)
                raise
            finally:
                self._start()
        self.setup = setup
        return True

    def _start(self) -> None:
        self._readout = self._features.get("PayloadSize") / self._features.get("DeviceLinkThroughputLimit")
        self._inbox = Inbox(self.setup.sensor)
        self._waiting_since = None
        self._camera.start_streaming(self._inbox.receive, buffer_count=_BUFFERS)

    @property
    def _frame_seconds(self) -> float:
        return float(
            max(self.shutter.t0 + self._readout, self.shutter.longest(self.setup.sensor.size.height))
        )

    def _probe(self) -> None:
        """A camera that is gone raises here, seconds before vmbpy reports it."""
        self._clock.synchronise()
        self._probed_at = time.monotonic()


def _stop(camera: Any) -> None:
    with suppress(*LIBRARY_ERRORS):
        camera.stop_streaming()
