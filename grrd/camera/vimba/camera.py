"""A camera that may come and go. Its faults are states, and it recovers from them by itself."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from grrd.arrays import Counts
from grrd.camera.camera import Health, Trouble
from grrd.camera.vimba.setup import FREE, SOFTWARE, Refused, Setup, Unavailable
from grrd.camera.vimba.stream import Stream
from grrd.camera.vimba.system import LIBRARY_ERRORS, cameras_of, vimba_system
from grrd.errors import GrrdError
from grrd.model.frame import RawFrame
from grrd.model.shutter import Shutter

_MOMENT = 0.1
_RETRY_PERIOD = 0.5
_TROUBLE_LINGERS = 2.0
_SILENCES_OF_A_STALL = 3
# vmbpy has been seen to leak at every restart of a stream, so restarts that do not help grow rare.
_LONGEST_WAIT_TO_RESTART = 60.0

_INCOMPLETE = (
    "frames arrive incomplete; raise usbcore.usbfs_memory_mb, take other devices off the camera's USB bus, "
    "or lower the stream's MaxTransferSize"
)

log = logging.getLogger(__name__)


class VimbaCamera:
    """A camera that is refused at the first try is an error. Later it is only a state."""

    def __init__(self, setup: Setup) -> None:
        self.health = Health(Trouble("starting", "looking for the camera"))
        self.description = "a vimba camera"
        self.setup = setup
        self._contexts = ExitStack()
        self._system: Any = None
        self._stream: Stream | None = None
        self._next_try: float | None = None
        self._troubled_at = 0.0
        self._restarts = 0

    @property
    def line_times(self) -> tuple[float, float] | None:
        stream = self._stream
        return stream.line_times if stream else None

    def capture(self, counts: Counts) -> RawFrame | None:
        first_try = self._next_try is None
        if self._stream is None and time.monotonic() < (self._next_try or 0):
            time.sleep(_MOMENT)
            return None
        try:
            return self._receive(self._stream or self._connect(), counts)
        except Refused as error:
            if first_try:
                raise
            self._lose(str(error))
        except Unavailable as error:
            self._lose(str(error))
        except LIBRARY_ERRORS as error:
            self._lose(f"the camera does not answer; check its cable ({error})")
        return None

    def set_shutter(self, shutter: Shutter) -> None:
        self.change(replace(self.setup, shutter=shutter))

    def change(self, setup: Setup) -> None:
        """If no camera takes the new setup, the reason is raised, and the old one stays."""
        before, self.setup = self.setup, setup
        try:
            if self._stream is not None and not self._stream.adapt(setup):
                self._disconnect()
                self._connect()
        except GrrdError:
            self.setup, self._next_try = before, 0.0
            raise
        except LIBRARY_ERRORS:
            self._disconnect()  # The next capture tries again, and reports it.

    def close(self) -> None:
        self._disconnect()
        self._contexts.close()
        self._system = None

    def _connect(self) -> Stream:
        self._next_try = time.monotonic() + _RETRY_PERIOD
        self._system = self._system or self._contexts.enter_context(vimba_system())
        failures: list[Exception] = []
        for camera in cameras_of(self._system, self.setup.camera_id):
            try:
                self._stream = stream = Stream(camera, self.setup)
            except (Refused, Unavailable) as error:
                failures.append(error)
                continue
            self.description = stream.name
            if self.health.trouble and self.health.trouble.state != "degraded":
                self.health.trouble = None
            times = 1e6 * stream.shutter.t0, 1e6 * stream.shutter.line_time
            log.info(
                "Camera %s: t0 %.1fus, line time %.3fus, black level %g",
                stream.name,
                *times,
                self.setup.black_level,
            )
            return stream
        # One that could not be opened may yet be the right one.
        raise min(failures, key=lambda failure: isinstance(failure, Refused))

    def _receive(self, stream: Stream, counts: Counts) -> RawFrame | None:
        lost_before = stream.lost
        arrival = stream.next_arrival(counts, _MOMENT)
        self.health.lost += stream.lost - lost_before
        if arrival is not None:
            self._restarts = 0
        if stream.silences >= _SILENCES_OF_A_STALL:
            self._handle_silence(stream)
        elif arrival is not None and not arrival.complete:
            self.health.incomplete += 1
            self._degrade(_INCOMPLETE)
        elif stream.lost > lost_before:
            self._degrade(
                "triggers are being lost" if self.setup.trigger == SOFTWARE else "frames are being lost"
            )
        if arrival is None or not arrival.complete:
            return None
        if time.monotonic() > self._troubled_at + _TROUBLE_LINGERS:
            self.health.trouble = None
        return stream.frame(arrival, counts)

    def _handle_silence(self, stream: Stream) -> None:
        if self.setup.trigger not in (SOFTWARE, FREE):
            self.health.trouble = Trouble("degraded", f"waiting for a trigger on {self.setup.trigger}")
            return
        self._degrade("the stream has stalled")
        waited_long = stream.silences * stream.patience > _LONGEST_WAIT_TO_RESTART
        if waited_long or stream.silences >= _SILENCES_OF_A_STALL << self._restarts:
            self._restarts += not waited_long
            self._disconnect()

    def _degrade(self, detail: str) -> None:
        self.health.trouble, self._troubled_at = Trouble("degraded", detail), time.monotonic()

    def _lose(self, detail: str) -> None:
        self.health.trouble = Trouble("no-camera", detail)
        self._disconnect()
        self._next_try = time.monotonic() + _RETRY_PERIOD

    def _disconnect(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.close()
