"""The daemon's life: listen, start the pipeline, serve the sockets, reload, stop.

The sockets belong to the thread that calls `run`. It never waits for the camera or the solver, so
status, control and signals are served whatever those are doing.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import zmq

from grrd.daemon.pipeline import Pipeline
from grrd.daemon.reporter import Reporter
from grrd.daemon.settings import Settings, check_reloadable
from grrd.daemon.startup import open_head
from grrd.daemon.status import Status
from grrd.daemon.supervisor import Supervisor
from grrd.daemon.workers import Workers
from grrd.errors import GrrdError, InputError, reason
from grrd.wire.control import ControlServer
from grrd.wire.publisher import Publisher

_PATIENCE_AT_STOP = 1.2

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, settings: Settings, read_settings: Callable[[], Settings] | None = None) -> None:
        self.status, self._settings = Status(settings), settings
        self._read_settings = read_settings or (lambda: settings)
        self._supervisor, self._workers = Supervisor(), Workers()
        self._pipeline: Pipeline | None = None
        self._reload_requested = False

    @property
    def is_busy(self) -> bool:
        """Whether a thread is still in work that cannot be interrupted, such as a hung library."""
        return self._workers.is_running()

    def stop(self) -> None:
        """This and `reload` are safe in a signal handler, and from any thread."""
        self._workers.request_stop()

    def reload(self) -> None:
        self._reload_requested = True
        self._workers.ring()

    def run(self) -> None:
        """Until `stop`, the last frame that was asked for, or a failure, which is raised here."""
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            publisher = Publisher(context, self._settings.publish, lossless=self._settings.is_lossless)
            control = ControlServer(context, self._settings.control, {"status": self._answer_status})
            self._workers.spawn("solve", lambda: self._start_and_solve(publisher.endpoint, control.endpoint))
            self._serve(publisher, control)
        finally:
            self._supervisor.tell("STOPPING")
            self._workers.request_stop()
            if self._pipeline is not None:
                self._pipeline.stop()
            self._workers.join(_PATIENCE_AT_STOP)
            context.destroy()
        if self._workers.failure is not None:
            raise self._workers.failure
        log.info(
            "Stopped after %d published frames, and %d dropped", self.status.published, self.status.dropped
        )

    def _serve(self, publisher: Publisher, control: ControlServer) -> None:
        workers, reporter, poller = (
            self._workers,
            Reporter(self.status, publisher, self._supervisor),
            zmq.Poller(),
        )
        poller.register(control.socket, zmq.POLLIN)
        poller.register(workers.bell.fileno(), zmq.POLLIN)
        while not workers.stop_requested and self.status.published < (self._settings.frames or math.inf):
            ready = dict(poller.poll(math.ceil(1000 * reporter.seconds_until_due)))
            if workers.bell.fileno() in ready:
                workers.bell.recv(4096)
            if pipeline := self._pipeline:
                pipeline.publish_frame(publisher)
                if self._reload_requested and not workers.is_running("reload"):
                    self._reload_requested = False
                    workers.spawn("reload", partial(self._load_anew, pipeline))
            if control.socket in ready:
                control.answer()
            reporter.report(pipeline.pulses if pipeline else {})

    def _start_and_solve(self, publishes: str, listens: str) -> None:
        head = open_head(self._settings, lambda stage: setattr(self.status, "stage", stage))
        self._pipeline = pipeline = Pipeline(head, self.status, self._workers)
        if not self._workers.stop_requested:
            log.info("Solving %s; publishing on %s, control on %s", head.description, publishes, listens)
            del head  # A reload must be able to free it.
            self._supervisor.tell("READY")
            self._workers.spawn("capture", pipeline.capture_frames)
            pipeline.solve_frames()

    def _load_anew(self, pipeline: Pipeline) -> None:
        """The old head keeps running until the new one is warm."""
        self._supervisor.tell("RELOADING")
        try:
            settings = self._read_settings()
            check_reloadable(self._settings, settings)
            pipeline.replace_head(open_head(settings, running=pipeline.head))
        except (GrrdError, MemoryError, OSError) as error:
            self.status.reload_error = reason(error)
            log.error("The reload failed, so the old settings stay: %s", self.status.reload_error)
        else:
            self._settings, self.status.reload_error = settings, None
            self.status.reloads += 1
            log.info("Reloaded: %s", pipeline.head.description)
        self._supervisor.tell("READY")

    def _answer_status(self, arguments: dict[str, Any]) -> dict[str, Any]:
        if arguments:
            raise InputError("status takes no arguments")
        return self.status.fields()
