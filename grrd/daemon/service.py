"""The daemon's life: listen, start the pipeline, serve the sockets, stop.

The sockets belong to the thread that calls `run`. It never waits for the camera or the solver, so
status, control and signals are served whatever those are doing.
"""

import logging
import math
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq

from grrd.daemon.handover import Closed
from grrd.daemon.pipeline import Pipeline
from grrd.daemon.settings import Settings
from grrd.daemon.startup import open_head
from grrd.daemon.status import Status
from grrd.errors import InputError
from grrd.wire.control import ControlServer
from grrd.wire.publisher import Publisher

_STATUS_PERIOD = 1.0
_PROGRESS_PERIOD = 4.0
_PATIENCE_AT_STOP = 1.0

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._status = settings, Status(settings)
        self._pipeline: Pipeline | None = None
        self._workers: list[threading.Thread] = []
        self._failure: BaseException | None = None
        self._stop_requested = False
        self._progress_due = _STATUS_PERIOD
        self._bell, self._bell_pull = socket.socketpair()
        self._bell_pull.setblocking(False)

    @property
    def is_busy(self) -> bool:
        """Whether a thread is still in work that cannot be interrupted, such as compiling."""
        return any(worker.is_alive() for worker in self._workers)

    def stop(self) -> None:
        """Safe in a signal handler, and from any thread."""
        self._stop_requested = True
        self._ring()

    def run(self) -> None:
        """Until `stop`, the last frame that was asked for, or a failure, which is raised here."""
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            publisher = Publisher(context, self._settings.publish, lossless=self._settings.is_lossless)
            control = ControlServer(context, self._settings.control, {"status": self._answer_status})
            self._spawn("solve", lambda: self._start_and_solve(publisher.endpoint, control.endpoint))
            self._serve(publisher, control)
        finally:
            self._wind_down()
            context.destroy()
            self._bell.close()
            self._bell_pull.close()
        if self._failure is not None:
            raise self._failure
        log.info(
            "Stopped after %d published frames, and %d dropped", self._status.published, self._status.dropped
        )

    def _serve(self, publisher: Publisher, control: ControlServer) -> None:
        poller = zmq.Poller()
        poller.register(control.socket, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        status_due = time.monotonic()
        while not self._stop_requested and self._status.published != self._settings.frames:
            ready = dict(poller.poll(math.ceil(1000 * max(status_due - time.monotonic(), 0))))
            if self._bell.fileno() in ready:
                self._bell.recv(4096)
            if self._pipeline is not None:
                self._pipeline.publish_frame(publisher)
            if control.socket in ready:
                control.answer()
            if (now := time.monotonic()) >= status_due:
                status_due = max(status_due + _STATUS_PERIOD, now)
                publisher.send("status", self._status.fields())
                self._show_progress()

    def _start_and_solve(self, publishes: str, listens: str) -> None:
        status = self._status
        head = open_head(self._settings, lambda stage: setattr(status, "detail", stage))
        calibration = head.calibration
        status.backend, status.calibration = head.solver.backend, calibration.id
        status.detail = (
            f"{head.camera.description}, {calibration.sensor.size} to {calibration.scene}, "
            f"preset {status.preset} on {status.backend}"
        )
        status.state = "running"
        self._pipeline = pipeline = Pipeline(head, self._settings, status, self._ring)
        if not self._stop_requested:
            log.info("Solving %s; publishing on %s, control on %s", status.detail, publishes, listens)
            self._spawn("capture", pipeline.capture_frames)
            pipeline.solve_frames()

    def _spawn(self, name: str, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                with suppress(Closed):
                    work()
            except BaseException as error:
                if not self._stop_requested:
                    self._failure = error
                    self.stop()

        worker = threading.Thread(target=guarded, name=f"grrd-{name}", daemon=True)
        worker.start()
        self._workers.append(worker)

    def _wind_down(self) -> None:
        self._stop_requested = True
        if self._pipeline is not None:
            self._pipeline.stop()
        deadline = time.monotonic() + _PATIENCE_AT_STOP
        for worker in self._workers:
            worker.join(max(deadline - time.monotonic(), 0))

    def _ring(self) -> None:
        with suppress(OSError):  # Full means rung already, and closed means stopped.
            self._bell_pull.send(b"\0")

    def _show_progress(self) -> None:
        if self._status.state == "starting" and self._status.uptime >= self._progress_due:
            self._progress_due = self._status.uptime + _PROGRESS_PERIOD - _STATUS_PERIOD / 2
            log.info("Starting (%.0f s): %s", self._status.uptime, self._status.detail)

    def _answer_status(self, arguments: dict[str, Any]) -> dict[str, Any]:
        if arguments:
            raise InputError("status takes no arguments")
        return self._status.fields()
