"""The daemon's life: listen, start the pipeline, serve the sockets, reload, stop.

The sockets belong to the thread that calls `run`. It never waits for the camera or the solver, so
status, control and signals are served whatever those are doing.
"""

import logging
import math
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial

import zmq

from grrd.daemon.control.commands import Commands
from grrd.daemon.monitoring.reporter import Reporter
from grrd.daemon.monitoring.status import Status
from grrd.daemon.monitoring.watchdog import Systemd
from grrd.daemon.outputs.output import Output
from grrd.daemon.outputs.publishing import Publishing
from grrd.daemon.outputs.recording import Recorder
from grrd.daemon.outputs.snapshots import Snapshots
from grrd.daemon.pipeline import Pipeline
from grrd.daemon.settings import Settings, check_reloadable
from grrd.daemon.setup import open_setup
from grrd.daemon.threads import Closed, Workers
from grrd.errors import log_failure, reason
from grrd.heap import give_back_free_memory
from grrd.wire.control import ControlServer, Result
from grrd.wire.keys import ServerKeys
from grrd.wire.publisher import Publisher

OUTPUTS: list[Callable[[Commands, Publisher], Output]] = [Publishing, Snapshots, Recorder]

_PATIENCE_AT_STOP = 1.2

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, settings: Settings, read_settings: Callable[[], Settings] | None = None) -> None:
        self.status, self._settings = Status(settings), settings
        self._read_settings = read_settings or (lambda: settings)
        self._systemd, self._workers = Systemd(), Workers()
        self._commands = Commands(self.status, self._workers)
        self._reload_requested = False

    @property
    def is_busy(self) -> bool:
        """Whether a thread is still in work that cannot be interrupted, such as a hung library."""
        return self._workers.are_running

    def stop(self) -> None:
        """This and `reload` are safe in a signal handler, and from any thread."""
        self._workers.request_stop()

    def reload(self) -> None:
        self._reload_requested = True
        self._workers.ring()

    def run(self) -> None:
        """Until `stop`, the last frame that was asked for, or a failure, which is raised here."""
        settings, keys = self._settings, ServerKeys(self._settings.keys) if self._settings.keys else None
        with ExitStack() as opened:
            context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
            opened.callback(context.destroy)
            if keys:
                opened.enter_context(keys.enforced(context))
            opened.callback(self._wind_down)
            publisher_keys = None if settings.publish_unencrypted else keys
            publisher = Publisher(context, settings.publish, publisher_keys, lossless=settings.is_lossless)
            opened.enter_context(publisher.socket)
            for make in OUTPUTS:
                self.status.outputs.append(output := make(self._commands, publisher))
                opened.callback(output.close)
            control = ControlServer(context, settings.control, self._commands.by_name, keys)
            opened.enter_context(control.socket)
            self._workers.spawn("solve", lambda: self._start_and_solve(publisher.endpoint, control.endpoint))
            self._serve(publisher, control)
        if self._workers.failure is not None:
            raise self._workers.failure
        log.info(
            "Stopped after %d published frames, and %d dropped", self.status.published, self.status.dropped
        )

    def _serve(self, publisher: Publisher, control: ControlServer) -> None:
        workers, commands, poller = self._workers, self._commands, zmq.Poller()
        reporter = Reporter(self.status, publisher, self._systemd)
        reload: Future[Result] | None = None
        for source in control.socket, publisher.socket, workers.bell.fileno():
            poller.register(source, zmq.POLLIN)
        while not workers.stop_requested and self.status.published < (self._settings.frames or math.inf):
            ready = dict(poller.poll(math.ceil(1000 * reporter.seconds_until_due)))
            if workers.bell.fileno() in ready:
                workers.bell.recv(4096)
            publisher.note_subscriptions()
            if pipeline := commands.pipeline:
                pipeline.deliver_frame()
                if self._reload_requested and (not reload or reload.done()):
                    self._reload_requested = False
                    reload = commands.changes.add(partial(self._load_anew, pipeline), always=True)
            for output in self.status.outputs:
                output.serve()
            if control.socket in ready:
                control.take_request()
            control.send_replies()
            workers.start_waiting_tasks()
            reporter.report(pipeline.heartbeats if pipeline else {})

    def _wind_down(self) -> None:
        self._systemd.tell("STOPPING")
        self._workers.request_stop()
        if self._commands.pipeline is not None:
            self._commands.pipeline.stop()
        self._workers.join(_PATIENCE_AT_STOP)

    def _start_and_solve(self, publishes: str, listens: str) -> None:
        setup = open_setup(self._settings, lambda stage: setattr(self.status, "stage", stage)).setup
        pipeline = Pipeline(setup, self.status.outputs, self.status, self._workers, self._commands.changes)
        self._commands.pipeline = pipeline
        if not self._workers.stop_requested:
            log.info("Solving %s; publishing on %s, control on %s", setup.description, publishes, listens)
            del setup  # A reload must be able to free it.
            give_back_free_memory()
            self._systemd.tell("READY")
            self._workers.spawn("capture", pipeline.capture_frames)
            pipeline.solve_frames()

    def _load_anew(self, pipeline: Pipeline) -> Result:
        """The old set-up keeps running until the new one is warm."""
        self._systemd.tell("RELOADING")
        try:
            settings = self._read_settings()
            check_reloadable(self._settings, settings)
            pipeline.apply(open_setup(settings, running=pipeline.setup))
        except Closed:
            raise
        except Exception as error:  # Nobody waits for a reply, so this is the only place that can tell.
            self.status.reload_error = reason(error)
            log_failure(log, "The reload failed, so the old settings stay", error)
        else:
            self._settings, self.status.reload_error = settings, None
            self.status.reloads += 1
            log.info("Reloaded: %s", pipeline.setup.description)
        self._systemd.tell("READY")
        return {}
