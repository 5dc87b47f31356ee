"""The socket that frames and status go out on."""

from typing import Any

import zmq

from grrd.wire.endpoints import bind
from grrd.wire.keys import ServerKeys
from grrd.wire.messages import encode

# What a slow link can fall behind by, and a stalled subscriber can hold in memory.
_QUEUED_MESSAGES = 6
_QUEUED_MESSAGES_LOSSLESS = 64
_LINGER_MS = 1000
_LONGEST_RECEIVED = 4096
"""Room for CURVE's handshake. Only subscriptions come in after it."""
_CHANGES_AT_ONCE = 256
_TOPICS = "hdr", "preview", "raw"


class Publisher:
    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        endpoint: str,
        keys: ServerKeys | None = None,
        *,
        lossless: bool = False,
    ) -> None:
        self.socket = context.socket(zmq.XPUB)
        self.socket.sndhwm = _QUEUED_MESSAGES_LOSSLESS if lossless else _QUEUED_MESSAGES
        self.socket.linger, self.socket.maxmsgsize = _LINGER_MS, _LONGEST_RECEIVED
        self.endpoint = bind(self.socket, endpoint, "publish", keys)
        self._prefixes: set[bytes] = set()

    def note_subscriptions(self) -> None:
        """XPUB tells of each prefix's first subscriber, and of its last one's leaving."""
        for _ in range(_CHANGES_AT_ONCE):
            if not self.socket.poll(0):
                return
            change = self.socket.recv()
            if change[:1] == b"\0":
                self._prefixes.discard(change[1:])
            elif change[:1] == b"\1" and any(_matches(change[1:], topic) for topic in _TOPICS):
                self._prefixes.add(change[1:])

    def is_heard(self, topic: str) -> bool:
        return any(_matches(prefix, topic) for prefix in self._prefixes)

    def send(self, topic: str, fields: dict[str, Any]) -> None:
        self.socket.send(encode(topic, fields), copy=False)


def _matches(prefix: bytes, topic: str) -> bool:
    return f"{topic}\0".encode().startswith(prefix)
