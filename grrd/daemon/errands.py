"""Work that is too slow for the thread that serves the sockets, done one piece after another."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from grrd.daemon.handover import Closed
from grrd.daemon.workers import Workers
from grrd.errors import GrrdError
from grrd.wire.control import Result

_MOST_WAITING = 16


class Errands:
    """That thread makes all the calls."""

    def __init__(self, name: str, workers: Workers) -> None:
        self._name, self._workers = name, workers
        self._waiting: deque[tuple[Callable[[], Result], Future[Result]]] = deque()
        self._present: Future[Result] | None = None

    @property
    def is_full(self) -> bool:
        return len(self._waiting) >= _MOST_WAITING

    def add(self, work: Callable[[], Result]) -> "Future[Result]":
        if self.is_full:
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
            # Its traceback would keep a whole head alive.
            outcome.set_exception(error.with_traceback(None))
        self._workers.ring()
