"""A stream of frames, for loops and for asyncio."""

import math
import os
import weakref
from collections.abc import AsyncIterator, Iterator
from typing import Literal, get_args

import zmq

from grrd.client.frame import Frame, frame_of
from grrd.errors import GrrdError, InputError
from grrd.wire.endpoints import DEFAULT_PUBLISH, connect
from grrd.wire.keys import read_client_key
from grrd.wire.messages import MAX_MESSAGE_BYTES, decode

Topic = Literal["hdr", "preview", "raw"]

# Raw frames are 12 MB each, so ZeroMQ's own 1000 could fill a machine.
_QUEUED_FRAMES = 256
_QUEUED_RAW_FRAMES = 32


class Subscriber:
    """Get one from `subscribe`. It belongs to one thread at a time."""

    def __init__(self, socket: "zmq.Socket[bytes]", name: str, timeout: float | None) -> None:
        self.dropped = 0
        """The frames missed so far, for whatever cause."""
        self._socket, self._name, self._timeout = socket, name, timeout
        self._last: tuple[str, int] | None = None
        self._close = weakref.finalize(self, socket.close)

    def receive(self, timeout: float | None = None) -> Frame:
        """The next frame, or `TimeoutError`. The timeout defaults to the subscription's."""
        timeout = self._patience(timeout)
        if not self._socket.poll(None if timeout is None else math.ceil(1000 * timeout)):
            raise self._silence(timeout)
        return self._take()

    async def receive_async(self, timeout: float | None = None) -> Frame:
        """The same, for asyncio. Cancelling it loses no frame."""
        import asyncio

        import zmq.asyncio

        timeout, poller = self._patience(timeout), zmq.asyncio.Poller()
        await asyncio.sleep(0)  # With frames waiting, a loop over this would never let other tasks run.
        poller.register(self._socket, zmq.POLLIN)
        if not await poller.poll(-1 if timeout is None else math.ceil(1000 * timeout)):
            raise self._silence(timeout)
        return self._take()

    def close(self) -> None:
        self._close()

    def __iter__(self) -> Iterator[Frame]:
        return self

    def __next__(self) -> Frame:
        if self._socket.closed:
            raise StopIteration
        return self.receive()

    def __aiter__(self) -> AsyncIterator[Frame]:
        return self

    async def __anext__(self) -> Frame:
        if self._socket.closed:
            raise StopAsyncIteration
        return await self.receive_async()

    def __enter__(self) -> "Subscriber":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> "Subscriber":
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def _patience(self, timeout: float | None) -> float | None:
        if self._socket.closed:
            raise GrrdError("the subscriber is closed")
        return _checked_timeout(self._timeout if timeout is None else timeout)

    def _silence(self, timeout: float | None) -> TimeoutError:
        return TimeoutError(f"no {self._name} in {timeout:g} s")

    def _take(self) -> Frame:
        frame = frame_of(decode(self._socket.recv(copy=False).buffer), self._last)
        self._last, self.dropped = (frame.run, frame.seq), self.dropped + frame.dropped
        return frame


def subscribe(
    endpoint: str = DEFAULT_PUBLISH,
    *,
    topic: Topic = "hdr",
    every_frame: bool = False,
    timeout: float | None = None,
    key: str | os.PathLike[str] | None = None,
) -> Subscriber:
    """Frames from a daemon, which may start later or restart.

    Each one is the newest there is, unless `every_frame` has them queue up. After `timeout` seconds
    without one, `TimeoutError` is raised. `key` is a client's file from `grrd keys`.
    """
    if topic not in get_args(Topic):
        raise InputError(f"topic must be one of {', '.join(get_args(Topic))}, not {topic!r}")
    timeout = _checked_timeout(timeout)
    socket = open_subscription(zmq.Context.instance(), endpoint, topic, key, every_frame=every_frame)
    return Subscriber(socket, f"{topic} frame came from {endpoint}", timeout)


def open_subscription(
    context: "zmq.Context[zmq.Socket[bytes]]",
    endpoint: str,
    topic: str,
    key: str | os.PathLike[str] | None,
    *,
    every_frame: bool = False,
) -> "zmq.Socket[bytes]":
    client_key, socket = read_client_key(key) if key else None, context.socket(zmq.SUB)
    socket.conflate, socket.maxmsgsize = not every_frame, MAX_MESSAGE_BYTES
    socket.rcvhwm = _QUEUED_RAW_FRAMES if topic == "raw" else _QUEUED_FRAMES
    socket.subscribe(f"{topic}\0")
    connect(socket, endpoint, client_key)
    return socket


def _checked_timeout(timeout: float | None) -> float | None:
    if timeout is not None and not timeout >= 0:
        raise InputError(f"timeout must be seconds from 0 up, or None, not {timeout}")
    # ZeroMQ counts milliseconds in 32 bits, which is 24 days.
    return None if timeout is None or timeout > 2e6 else timeout
