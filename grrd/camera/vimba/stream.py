"""One configured camera while it streams."""

import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from grrd.arrays import Counts
from grrd.camera.vimba.clock import CameraClock
from grrd.camera.vimba.configure import configure, serial_of, set_exposure
from grrd.camera.vimba.features import Features
from grrd.camera.vimba.inbox import Arrival, Inbox
from grrd.camera.vimba.setup import SOFTWARE, Refused, Setup
from grrd.camera.vimba.system import LIBRARY_ERRORS, opened
from grrd.model.frame import RawFrame
from grrd.model.shutter import Shutter

_BUFFERS = 4
_PROBE_PERIOD = 1.0
_SPARE_SECONDS = 0.3


class Stream:
    def __init__(self, camera: Any, setup: Setup) -> None:
        self.setup, self._inbox = setup, Inbox(setup.sensor)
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
            self._readout = self._features.get("PayloadSize") / self._features.get(
                "DeviceLinkThroughputLimit"
            )
            self._clock = CameraClock(self._features)
            self._probe()
            stack.callback(_stop, camera)
            camera.start_streaming(self._inbox.receive, buffer_count=_BUFFERS)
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
        """Take a setup without a restart, if only `t0` differs and no frame can be under way."""
        if setup == self.setup:
            return True
        only_t0 = replace(self.setup, shutter=self.setup.shutter.but(setup.shutter.t0, None))
        if setup != only_t0 or setup.trigger != SOFTWARE or self._waiting_since is not None or self.lost:
            return False
        self.shutter = Shutter(set_exposure(self._features, setup.shutter.t0), self.shutter.line_time)
        self.setup = setup
        return True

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
