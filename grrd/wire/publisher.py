"""The socket that frames and status go out on."""

from typing import Any

import zmq

from grrd.wire.endpoints import bind
from grrd.wire.messages import encode

# What a slow link can fall behind by, and a stalled subscriber can hold in memory.
_QUEUED_MESSAGES = 4
_QUEUED_MESSAGES_LOSSLESS = 64
_LINGER_MS = 1000


class Publisher:
    def __init__(
        self, context: "zmq.Context[zmq.Socket[bytes]]", endpoint: str, *, lossless: bool = False
    ) -> None:
        self._socket = context.socket(zmq.PUB)
        self._socket.sndhwm = _QUEUED_MESSAGES_LOSSLESS if lossless else _QUEUED_MESSAGES
        self._socket.linger = _LINGER_MS
        self.endpoint = bind(self._socket, endpoint, "publish")

    def send(self, topic: str, fields: dict[str, Any]) -> None:
        self._socket.send(encode(topic, fields), copy=False)
