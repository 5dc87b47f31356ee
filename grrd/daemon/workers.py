"""The daemon's threads, and the bell with which they wake the one that serves the sockets."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from grrd.daemon.handover import Closed
from grrd.daemon.heap import give_back_free_memory


class Workers:
    """The first failure among them asks for a stop."""

    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self.stop_requested = False
        self.bell, self._bell_pull = socket.socketpair()
        self._bell_pull.setblocking(False)
        self._threads: dict[str, threading.Thread] = {}

    def is_running(self, *names: str) -> bool:
        """Any of these, or without names any at all."""
        return any(
            thread.is_alive() for name, thread in list(self._threads.items()) if name in names or not names
        )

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
