"""The daemon's threads, and how frames and tasks pass between them with no queue that could grow."""

import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar

from grrd.errors import GrrdError, log_failure
from grrd.heap import give_back_free_memory
from grrd.wire.control import Result

Item = TypeVar("Item")

_MOST_WAITING = 16

log = logging.getLogger(__name__)


class Closed(Exception):
    """The daemon is stopping."""


class Slot(Generic[Item]):
    """Holds one item. A newer one takes its place, unless its giver chooses to wait."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._item: Item | None = None
        self._closed = False

    def put(self, item: Item, *, wait: bool) -> Item | None:
        """Give back the item that was pushed out, if any."""
        with self._changed:
            self._wait_until(lambda: not wait or self._item is None)
            displaced, self._item = self._item, item
            self._changed.notify_all()
            return displaced

    def take(self) -> Item:
        with self._changed:
            while (item := self.poll()) is None:
                self._wait_until(lambda: self._item is not None)
            return item

    def poll(self) -> Item | None:
        with self._changed:
            item, self._item = self._item, None
            self._changed.notify_all()
            return item

    def close(self) -> None:
        with self._changed:
            self._closed, self._item = True, None
            self._changed.notify_all()

    def _wait_until(self, ready: Callable[[], bool]) -> None:
        self._changed.wait_for(lambda: self._closed or ready())
        if self._closed:
            raise Closed


class Pool(Generic[Item]):
    """Buffers for one thread to take and any to give back. It grows to the most that are ever out."""

    def __init__(self, make: Callable[[], Item]) -> None:
        self._make = make
        self._free: deque[Item] = deque()

    def take(self) -> Item:
        return self._free.pop() if self._free else self._make()

    def give_back(self, item: Item) -> None:
        self._free.append(item)


class Workers:
    """The threads, and the bell with which they wake the one that serves the sockets.

    The first failure among them asks for a stop.
    """

    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self.stop_requested = False
        self.bell, self._bell_pull = socket.socketpair()
        self._bell_pull.setblocking(False)
        self._threads: dict[str, threading.Thread] = {}
        self._queues: list[TaskQueue] = []

    def queue(self, name: str) -> "TaskQueue":
        self._queues.append(TaskQueue(name, self))
        return self._queues[-1]

    def start_waiting_tasks(self) -> None:
        """Only the sockets' thread calls this, since a new thread inherits the priority of its starter."""
        for queue in self._queues:
            queue.start_next()

    @property
    def are_running(self) -> bool:
        return any(thread.is_alive() for thread in list(self._threads.values()))

    def spawn(self, name: str, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                with suppress(Closed):
                    work()
                give_back_free_memory()
            except BaseException as error:
                if not self.stop_requested:
                    self.failure = error
                    self.request_stop()
                elif not isinstance(error, GrrdError):
                    log_failure(log, f"The {name} thread failed while the daemon was stopping", error)

        thread = threading.Thread(target=guarded, name=f"grrd-{name}", daemon=True)
        thread.start()
        self._threads[name] = thread

    def ring(self) -> None:
        """Safe in a signal handler, and from any thread."""
        with suppress(OSError):  # Full means rung already, and closed means stopped.
            self._bell_pull.send(b"\0")

    def request_stop(self) -> None:
        self.stop_requested = True
        self.ring()

    def join(self, patience: float) -> None:
        deadline = time.monotonic() + patience
        for thread in list(self._threads.values()):
            thread.join(max(deadline - time.monotonic(), 0))
        self.bell.close()
        self._bell_pull.close()


class TaskQueue:
    """Work that is too slow for the thread that serves the sockets, done one task after another."""

    def __init__(self, name: str, workers: Workers) -> None:
        self._name, self._workers = name, workers
        self._waiting: deque[tuple[Callable[[], Result], Future[Result]]] = deque()
        self._present: Future[Result] | None = None

    def add(self, work: Callable[[], Result], *, always: bool = False) -> "Future[Result]":
        """`always` is for the daemon's own tasks, of which only one of a kind ever waits."""
        if len(self._waiting) >= _MOST_WAITING and not always:
            raise GrrdError(f"{_MOST_WAITING} such commands are waiting already; try again later")
        self._waiting.append((work, outcome := Future[Result]()))
        return outcome

    def start_next(self) -> None:
        if self._waiting and (self._present is None or self._present.done()):
            work, self._present = self._waiting.popleft()
            self._workers.spawn(self._name, partial(self._do, work, self._present))

    def _do(self, work: Callable[[], Result], outcome: "Future[Result]") -> None:
        try:
            outcome.set_result(work())
        except Closed:
            outcome.set_exception(GrrdError("the daemon is stopping"))
        except Exception as error:
            if not isinstance(error, GrrdError):
                log_failure(log, "A command failed", error)
            # Its traceback would keep a whole set-up alive.
            outcome.set_exception(error.with_traceback(None))
        self._workers.ring()
